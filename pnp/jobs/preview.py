"""A quick look before the whole job: one slice, or a part of one, with the settings of the whole."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnp import io
from pnp.diagnostics import silenced
from pnp.jobs.batch import _shared_keywords
from pnp.jobs.listener import Steps, Watch
from pnp.jobs.parts import Part
from pnp.jobs.plan import plan
from pnp.jobs.request import Request
from pnp.jobs.source import Source
from pnp.solvers import Result
from pnp.tasks.image.blind.search import Blind
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.inpaint import Inpaint
from pnp.tasks.image.masked import estimate_frame
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.texture import has_wide_hole
from pnp.tasks.image.upscale import Upscale

FoundKernels = dict[tuple[int, int], np.ndarray]  # by slice and channel

_PRIOR_REACH = 32  # pixels of margin; the kernel's side comes on top
_GRID = 16  # a part begins on a multiple of this, so JPEG's blocks and a network's pooling stay in place


class Window(NamedTuple):
    """In the input's pixels. `right` and `bottom` are just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top


class Preview:
    """A request's one input, kept open, so that what was measured for one look serves the next.

    It writes no result, and drops the warnings, which the whole job will give. The search for a kernel
    takes longer than all else, so it is left out for those in `kernels`, to which new ones are added.
    """

    def __init__(self, request: Request, watch: Watch, kernels: FoundKernels | None = None) -> None:
        job = replace(plan(request)[0], stand_in=self._restore_window)
        self._task = job.task
        self._estimates: dict[tuple[int, int], Any] = {}  # by slice and channel
        self._kernels = {} if kernels is None else kernels
        self._window: Window | None = None  # None while the whole is only measured
        self._files = ExitStack()
        with _quietly(watch):
            self._shared = _shared_keywords(request.method)
            self._source: Source = self._files.enter_context(job.task.opener()(job))

    def close(self) -> None:
        self._files.close()

    @property
    def slices(self) -> int:
        """How many parts of the input are restored one by one."""
        return len(self._source.indices)

    @property
    def is_volume(self) -> bool:
        """Whether a scan's slices can only be reconstructed all together."""
        return self._source.depth is not None

    @property
    def alpha(self) -> Any:
        """The result's, if it has one of the input's size."""
        return self._source.like.alpha if self._source.like else None

    def find_kernels(self, position: int, watch: Watch) -> None:
        """Measure a slice that is to be deblurred with no kernel, and restore none of it."""
        self._window = None
        self._restore(position, 1.0, watch, self._source.size)

    def of_picture(self, position: int, window: Window, strength: float, watch: Watch) -> np.ndarray:
        """`window` of the picture's slice at `position`, which counts through time and depth."""
        picture = self._source.like
        assert picture is not None
        depth = int(np.prod(picture.stack_shape)) // self.slices  # above 1 under a 3-D kernel
        self._window = window
        image = self._restore(position // depth, strength, watch, window.width * window.height)
        if image.shape[: -len(picture.slice_shape)]:
            return image[position % depth]
        return image

    def of_scan(self, position: int, strength: float, watch: Watch) -> np.ndarray:
        """Every measurement of a scan's slice bears on all of it, so it has no windows."""
        return self._restore(position, strength, watch, self._source.size)

    def plain(self, position: int, watch: Watch) -> np.ndarray:
        """A scan's slice or volume with no prior: its back-projection, or else the opener's view of it."""
        if "fbp" not in self._task.extra_solvers:
            return self.view(position, watch)
        with _quietly(watch):
            keywords = {"solver": "fbp", "device": self._shared["device"], "callback": Steps(watch, 1)}
            return self._source.restore(self._source.indices[position], keywords).image

    def view(self, position: int, watch: Watch) -> np.ndarray:
        """The input itself, as far as it can be shown."""
        with _quietly(watch):
            return self._source.view(self._source.indices[position])

    def save_plain(self, path: Path, watch: Watch) -> None:
        """All of a scan's slices with no prior, as one stack."""

        def planes() -> Iterator[np.ndarray]:
            for position in range(self.slices):
                image = self.plain(position, watch).astype(np.float32)
                yield from image.reshape(-1, *image.shape[-2:])

        io.write_stack(path, planes(), self.slices * (self._source.depth or 1))

    def _restore(self, position: int, strength: float, watch: Watch, size: int) -> np.ndarray:
        keywords = self._shared | {"strength": strength, "callback": Steps(watch, size)}
        with _quietly(watch):
            image = self._source.restore(self._source.indices[position], keywords).image
        watch.check()
        return image

    def _restore_window(self, part: Part) -> Result:
        """Stands in for the restoration of the whole part."""
        estimates = part.estimates or self._estimates_of(part)
        if self._window is None:
            return Result.direct(np.zeros((1, 1)))
        task = part.task
        depth_axes = (slice(None),) * (task.axes - 2)
        sides = part.frame.pixels.shape[len(depth_axes) :][:2]
        outer = _with_margin(self._window, _PRIOR_REACH + _kernel_side(task, estimates), sides)
        if isinstance(task, Inpaint) and _may_copy_texture(task, outer):
            outer = Window(0, 0, sides[1], sides[0])  # its texture may come from anywhere
        rows, columns = _box(outer)

        def cropped(each: Part) -> Part:
            box = (*depth_axes, rows, columns)
            alpha = None if each.frame.alpha is None else each.frame.alpha[box]
            frame = each.frame._replace(pixels=np.ascontiguousarray(each.frame.pixels[box]), alpha=alpha)
            return Part(each.position, each.channel, task, frame, each.estimates or self._estimates_of(each))

        if isinstance(task, Inpaint):
            task = replace(task, missing=task.missing[rows, columns])
        if isinstance(task, Deblur) and (outer.height, outer.width) != sides:
            task = replace(task, boundary="open")  # a part of a periodic image does not wrap around
        task = task.from_corner(outer.top, outer.left)
        result = cropped(part)._replace(neighbours=tuple(map(cropped, part.neighbours))).restore()

        factor = result.image.shape[len(depth_axes)] // outer.height
        kept_rows = slice(factor * (self._window.top - outer.top), factor * (self._window.bottom - outer.top))
        kept_columns = slice(factor * (self._window.left - outer.left), factor * (self._window.right - outer.left))
        result.image = result.image[*depth_axes, kept_rows, kept_columns]
        return result

    def _estimates_of(self, part: Part) -> Any:
        """Of the whole part, so that a window looks as it will in the result."""
        key = (part.position, part.channel)
        if key not in self._estimates:
            task = part.task
            if isinstance(task, Deblur) and key in self._kernels:
                task = replace(task, found=Blind(self._kernels[key], report={}, doubts=[]))
            estimates = estimate_frame(task, part.frame)
            if isinstance(task, Deblur) and estimates.found:
                self._kernels[key] = estimates.found.kernel
            self._estimates[key] = estimates
        return self._estimates[key]


def _kernel_side(task: ImageTask, estimates: Any) -> int:
    if isinstance(task, Deblur):
        return max(estimates.optics.kernel.shape[-2:])
    if isinstance(task, Upscale) and task.psf is not None:
        return max(task.psf.shape)
    return 1


def _may_copy_texture(task: Inpaint, window: Window) -> bool:
    return task.fill == "texture" or (task.fill == "auto" and has_wide_hole(task.missing[_box(window)]))


def _box(window: Window) -> tuple[slice, slice]:
    return slice(window.top, window.bottom), slice(window.left, window.right)


def _with_margin(window: Window, margin: int, frame: tuple[int, ...]) -> Window:
    height, width = frame
    return Window(
        left=max(window.left - margin, 0) // _GRID * _GRID,
        top=max(window.top - margin, 0) // _GRID * _GRID,
        right=min(window.right + margin, width),
        bottom=min(window.bottom + margin, height),
    )


@contextmanager
def _quietly(watch: Watch) -> Iterator[None]:
    watch.check()
    with silenced(), watch.inside_networks():
        yield
