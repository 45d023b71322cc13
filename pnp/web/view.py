"""What the stage is to show of the desk: the input, the result beside it, and previews."""

import asyncio
from functools import partial
from pathlib import Path

from nicegui import run

from pnp.errors import InputError
from pnp.jobs.preview import Window
from pnp.web.command import Command
from pnp.web.controls import Controls
from pnp.web.desk import Choices, Desk, Restoration
from pnp.web.layers import Layer
from pnp.web.looks import LONGEST_SIDE, Looks, covers, windows_for
from pnp.web.masks import uploaded_mask
from pnp.web.report import Report
from pnp.web.stage import ERROR_MAP, Patch, Stage
from pnp.web.words import FINDING_THE_BLUR, NO_BLUR_TO_PREVIEW

_PAUSE_SECONDS = 0.4  # work starts only when the typing or sliding has rested this long


class View:
    """Each step may be cancelled. The next one does only what is still out of date."""

    def __init__(self, desk: Desk, stage: Stage, looks: Looks, controls: Controls, report: Report) -> None:
        self._desk = desk
        self._stage = stage
        self._looks = looks
        self._controls = controls
        self._report = report
        self.is_finding_blur = False  # for a preview, which reads the strength and the view afterwards
        self._input: tuple | None = None  # the task and the input that are on the stage
        self._result: Restoration | None = None  # that is
        self._drawn_for: Command | None = None  # the choices with which the scan or the mask was drawn

    def forget_other_input(self) -> None:
        """At once, so that nothing stays on the screen under another's name."""
        desk = self._desk
        input = desk.subject
        if input != self._input or (self._result and not desk.shown and not desk.task.keeps_format):
            self._stage.clear(input)
            self._drawn_for = None
        self._input = input
        if self._result is not desk.shown or self._stage.before is None:
            self._stage.drop_after()
            self._result = None

    async def refresh(self, *, previews: bool = False) -> None:
        """The input as the choices have it, and the result. A scan's preview needs its slices as they are now."""
        if self._desk.upload is None:
            return
        choices = self._desk.choices()
        result = self._desk.shown
        await self._stage.render()  # in case the last activity was cancelled in the middle of it
        if choices.task.keeps_format:
            await self._show_picture(choices, result)
        elif result and not previews:
            await self._show_reconstruction(result)
        else:
            await self._show_scan(choices.command())

    async def pause(self) -> None:
        if self._stage.before is not None:
            await self._stage.render()
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _show_picture(self, choices: Choices, result: Restoration | None) -> None:
        before = self._stage.before
        if before is None:
            before = await run.io_bound(Layer.of_file, choices.spec, "Before")
            await self._stage.show(before)
        if result and result is not self._result and (after := await self._opened(result)):
            await self._stage.show(before, after, result.choices.strokes)
            self._offer_others(result)
        if self._desk.is_brushed and self._drawn_for != (command := choices.command()):
            await self._stage.show_mask(None)
            if "--mask" in command.flags:
                await self._stage.show_mask(await run.io_bound(uploaded_mask, command, before.picture))
            self._drawn_for = command

    async def _show_reconstruction(self, result: Restoration) -> None:
        if result is self._result:
            return
        command = result.choices.command()
        if result.plain is None and (alone := await self._opened(result)):
            await self._stage.show(alone)  # it stays if the next step is cancelled
            self._drawn_for = None
            path = result.done.output.with_name("plain.tif")
            await self._controls.run("Comparing", partial(self._looks.save_plain, command, path))
            result.plain = path
        if result.plain and (after := await self._opened(result)):
            before = await run.io_bound(Layer.of_file, str(result.plain), self._looks.plain_name(command))
            await self._stage.show(before, after)
            self._drawn_for = command
            self._offer_others(result)

    async def _show_scan(self, command: Command) -> None:
        if self._drawn_for != command:
            plain = await self._controls.run("Opening", partial(self._looks.scan, command))
            await self._stage.show(plain)
            self._drawn_for = command
            self._result = None

    async def _opened(self, result: Restoration) -> Layer | None:
        try:
            return await run.io_bound(Layer.of_file, str(result.done.output), "After")
        except InputError:
            self._report.say("The result is ready, but cannot be shown in this format.", kind="note")
            return None

    def _offer_others(self, result: Restoration) -> None:
        self._result = result
        others: dict[str, Path] = {ERROR_MAP: result.error_map} if result.error_map else {}
        self._stage.offer_others(others | {each.name: each.done.output for each in self._desk.comparable()})

    # Previews.

    async def preview(self, command: Command, *, may_zoom: bool) -> None:
        before = self._stage.before
        if before is None:
            return
        position = self._stage.position
        if command.is_blind and not await self._finds_blur(command, position):
            self._report.say(NO_BLUR_TO_PREVIEW, kind="note")
            return
        strength = self._desk.strength
        made_for = (self._desk.choices(), position)
        windows = [Window(0, 0, before.width, before.height)]
        if command.task.keeps_format:
            windows = await self._windows(command, may_zoom)

        for window in windows:
            patch = self._stage.patch
            if patch is not None and patch.made_for == made_for and covers(patch.window, window):
                continue
            look = partial(self._looks.restored, command, before, position, window, strength)
            image, opacity = await self._controls.run("Preview", look)
            await self._stage.show_patch(Patch(image, opacity, window, f"Preview, strength {strength:g}", made_for))

    async def _finds_blur(self, command: Command, position: int) -> bool:
        if not self._looks.kernels(command, position):
            self.is_finding_blur = True
            try:
                await self._controls.run(FINDING_THE_BLUR, partial(self._looks.find_kernels, command, position))
            finally:
                self.is_finding_blur = False
        return any(kernel.size > 1 for kernel in self._looks.kernels(command, position))

    async def _windows(self, command: Command, may_zoom: bool) -> list[Window]:
        factor = 1
        if command.task.enlarged_by:
            factor = int(command.flags[f"--{command.task.enlarged_by}"][0])
        visible = await self._stage.visible((LONGEST_SIDE // factor) ** 2 if may_zoom else None, least_zoom=factor)
        if visible is None:
            return []
        return windows_for(visible, factor)
