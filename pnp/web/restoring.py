"""From a tab's choices to a result in its list."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
from nicegui import run

from pnp import io, jobs
from pnp.diagnostics import silenced
from pnp.errors import InputError
from pnp.jobs.options import as_list
from pnp.web.command import Command, Reader, as_typed
from pnp.web.controls import Controls
from pnp.web.desk import Choices, Desk, Restoration
from pnp.web.layers import Layer
from pnp.web.masks import Drawing
from pnp.web.tab import Tab, discard
from pnp.web.words import FINDING_THE_BLUR

_ASPECT_DECIMALS = 6


class Restorer:
    def __init__(self, tab: Tab, desk: Desk, read_command: Reader, controls: Controls) -> None:
        self._tab = tab
        self._desk = desk
        self._read_command = read_command
        self._controls = controls
        self._drawing = Drawing(tab)

    async def command(self, choices: Choices) -> Command:
        """With the mask that was drawn, if any."""
        command = choices.command()
        if not choices.strokes:
            return command
        return await self._drawing.applied(command, choices.strokes)

    async def restore(self, choices: Choices, which: str = "") -> Restoration:
        """`which` tells it from the other inputs, as in " 2 of 5"."""
        folder = self._tab.new_folder()
        try:
            result = await self._restore_into(folder, choices, which)
        except BaseException:
            discard(folder)
            raise
        self._desk.keep(result)
        await run.io_bound(_look_at, result)
        return result

    async def _restore_into(self, folder: Path, choices: Choices, which: str) -> Restoration:
        command = await self.command(choices)
        if choices.strength != 1:
            command = command.with_flag("--strength", f"{choices.strength:g}")
        words = command.words(folder, self._desk.is_taken)
        request = self._read_command(words)
        first = f"{FINDING_THE_BLUR}{which}" if command.is_blind else None
        report = await self._controls.run(f"Restoring{which}", lambda work: jobs.run(request, work, work.stop), first)
        done = report.outcomes[0]
        if isinstance(done, jobs.Failed):
            raise InputError(done.message)
        assert isinstance(done, jobs.Done)

        needed = {}
        if choices.strokes and self._drawing.file:  # the next stroke replaces the original
            needed["mask"] = Path(shutil.copy(self._drawing.file, folder))
        if choices.input == choices.upload.stack:
            needed["stack"] = choices.input
        error_map = Path(request.uncertainty) if request.uncertainty else None
        return Restoration(choices, done, as_typed(words, self._tab), needed, _kernel_of(done, request), error_map)


def _look_at(result: Restoration) -> None:
    """One that cannot be shown can still be downloaded."""
    with suppress(InputError):
        layer = Layer.of_file(str(result.done.output), "")
        try:
            result.thumbnail = layer.thumbnail()
            result.frame = (round(layer.width / layer.height, _ASPECT_DECIMALS), layer.slices)
        finally:
            layer.close()


def _kernel_of(done: jobs.Done, request: jobs.Request) -> np.ndarray | None:
    """The one that was used; or else the one that was given, if a file or a formula has it whole."""
    if done.kernel is not None:
        return done.kernel if done.kernel.size > 1 else None
    given = as_list(request.options.get("kernel"))
    if len(given) != 1:
        return None
    with suppress(InputError), silenced():
        return io.read_kernel(given[0])
    return None
