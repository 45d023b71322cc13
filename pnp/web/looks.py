"""Previews and plain reconstructions. Whatever is given a `Work` runs in the worker."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.jobs.listener import Watch
from pnp.jobs.preview import FoundKernels, Preview, Window
from pnp.web.command import Command, Reader
from pnp.web.layers import Layer
from pnp.web.tab import Tab
from pnp.web.work import Work

# Of a preview, in the result's pixels.
_FIRST_SIDE = 256  # little enough to deblur in a second or two
LONGEST_SIDE = 1280  # about what a window shows at full size

_BEAR_ON_THE_BLUR = ("--refocus", "--gamma", "--all-data", "--channels", "--noise")  # photon noise settles the gamma


class Looks:
    """Keeps a tab's input open for as long as its command stays the same."""

    def __init__(self, tab: Tab, read_command: Reader) -> None:
        self._tab = tab
        self._read_command = read_command
        self._command: Command | None = None
        self._preview: Preview | None = None
        self._kernels: dict[tuple, FoundKernels] = {}

    def close(self) -> None:
        if self._preview is not None:
            self._preview.close()
        self._preview = None

    def scan(self, command: Command, work: Work) -> Layer:
        """The middle slice, with no prior. A cone's takes as long as all of them, so its sinogram stands in."""
        preview = self._opened(command, work.watch)
        middle = preview.slices // 2
        if preview.is_volume:
            return Layer.of_grey(preview.view(middle, work.watch), "Input")
        return Layer.of_grey(preview.plain(middle, work.watch), self.plain_name(command))

    def save_plain(self, command: Command, path: Path, work: Work) -> None:
        """All slices."""
        self._opened(command, work.watch).save_plain(path, work.watch)

    @staticmethod
    def plain_name(command: Command) -> str:
        return "Back-projection" if "fbp" in command.task.extra_solvers else "Plain inverse"

    def find_kernels(self, command: Command, position: int, work: Work) -> None:
        self._opened(command, work.watch).find_kernels(position, work.watch)

    def kernels(self, command: Command, position: int) -> list[np.ndarray]:
        """Those that have been found for a slice: one, or one for each channel."""
        found = self._found_by(command).copy()  # the worker may be adding to it
        return [kernel for (index, _), kernel in found.items() if index == position]

    def keep_kernel(self, command: Command, position: int, kernel: np.ndarray) -> None:
        """One that the whole job found, for all channels."""
        self._found_by(command)[position, 0] = kernel

    def _found_by(self, command: Command) -> FoundKernels:
        if not command.is_blind:
            return {}
        choices = [str(command.flags.get(flag)) for flag in _BEAR_ON_THE_BLUR]
        return self._kernels.setdefault((command.input, *choices), {})

    def restored(
        self, command: Command, shown: Layer, position: int, window: Window, strength: float, work: Work
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`window` of the slice at `position` in the layer that is `shown`; and its opacity, at the input's size."""
        preview = self._opened(command, work.watch)
        if command.task.keeps_format:
            image = preview.of_picture(position, window, strength, work.watch)
            opacity = shown.opacity(position, preview.alpha)
            if opacity is not None:
                opacity = opacity[window.top : window.bottom, window.left : window.right]
            return image, opacity
        if preview.is_volume:
            raise InputError("This scan's slices are reconstructed together, so it has no preview; press Restore.")
        if shown.slices == 1:
            position = preview.slices // 2
        return preview.of_scan(position, strength, work.watch), None

    def _opened(self, command: Command, watch: Watch) -> Preview:
        command = replace(command.without("--strength"), maps_errors=False)  # each look gives its own strength
        if self._preview is None or command != self._command:
            self.close()
            request = self._read_command(command.words(self._tab.new_folder()))
            self._preview = Preview(request, watch, self._found_by(command))
            self._command = command
        return self._preview


def windows_for(visible: Window, factor: int) -> list[Window]:
    """The middle of the view, which is quick, and then all of it. The result is `factor` times as large."""
    first = _middle_of(visible, _FIRST_SIDE // factor)
    whole = _middle_of(visible, LONGEST_SIDE // factor)
    if whole.width * whole.height < 2 * first.width * first.height:
        return [whole]
    return [first, whole]


def _middle_of(window: Window, side: int) -> Window:
    """At most `side` pixels wide and high."""
    left = window.left + max(window.width - side, 0) // 2
    top = window.top + max(window.height - side, 0) // 2
    return Window(left, top, min(left + side, window.right), min(top + side, window.bottom))


def covers(outer: Window, inner: Window) -> bool:
    is_wide_enough = outer.left <= inner.left and inner.right <= outer.right
    return is_wide_enough and outer.top <= inner.top and inner.bottom <= outer.bottom
