"""The parts of a picture that are restored one by one: its slices or volumes, and perhaps their channels."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from pnp._lockstep import alone, give_way, team_size
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.diagnostics import silenced
from pnp.errors import Cancelled
from pnp.jobs.options import Task
from pnp.jobs.source import Keywords
from pnp.solvers import Result
from pnp.solvers.result import cancelled
from pnp.tasks import load_image_task
from pnp.tasks.image.attempts import Attempt
from pnp.tasks.image.denoise import Denoise
from pnp.tasks.image.masked import Frame, attempt_frame, estimate_frame, restore_frame
from pnp.tasks.image.task import ImageTask

_CANDIDATES = (1 / 6, 1 / 2, 5 / 6)  # of a film's length; of three, one that is blank or flashed is outvoted
_GROUP_RATIO = 6  # of the contrasts of frames that share their estimates
_NO_CONTRAST = 1e-150


class Part(NamedTuple):
    position: int  # among the slices or volumes
    channel: int
    task: ImageTask
    frame: Frame
    estimates: Any = None  # of the film that it belongs to; None if it is to get its own
    neighbours: tuple["Part", ...] = ()  # the slices that help to denoise it
    alone: "Callable[[Part], Attempt] | None" = None  # gives one of those denoised alone, perhaps from memory

    def restore(self) -> Result:
        task = self.task
        if self.neighbours:
            assert isinstance(task, Denoise)
            try:
                task = replace(task, window=tuple(map(self.alone or Part.attempt, (self, *self.neighbours))))
            except Cancelled:
                return cancelled(np.array(self.frame.pixels, float))
        return restore_frame(task, self.frame, self.estimates)

    def attempt(self) -> Attempt:
        return attempt_frame(self.task, self.frame, self.estimates)


class RecentAttempts:
    """Each slice of a stack is denoised alone only once, and is forgotten when the window has passed it."""

    def __init__(self) -> None:
        self._attempts: dict[tuple[int, int], Attempt] = {}
        self._begun: set[tuple[int, int]] = set()  # by a slice in lockstep

    def __call__(self, part: Part) -> Attempt:
        key = (part.position, part.channel)
        while key in self._begun:
            give_way()
        if key not in self._attempts:
            self._begun.add(key)
            try:
                self._attempts[key] = part.attempt()
            finally:
                self._begun.remove(key)
        return self._attempts[key]

    def keep_near(self, position: int, reach: int) -> None:
        reach += team_size() - 1
        self._attempts = {key: each for key, each in self._attempts.items() if abs(key[0] - position) <= reach}


def image_task(entry: Task, keywords: Keywords) -> ImageTask:
    """From the keywords of the task's function."""
    shared = {each.name for each in fields(Choices)}
    choices = Choices(**{name: value for name, value in keywords.items() if name in shared})
    own = {name: value for name, value in keywords.items() if name not in shared}
    return load_image_task(entry.name)(choices=choices, **own)


class FilmEstimates:
    """Frames share those of a typical one, since a film whose frames each had their own would flicker.

    Frames of a far other contrast, as before a signal comes, share others. Which frames those are depends on no order,
    so all ranks agree.
    """

    def __init__(
        self, frames: int, visible_at: Callable[[int], np.ndarray], part_at: Callable[[int], Part], is_preview: bool
    ) -> None:
        self._is_preview = is_preview  # which cannot wait for a whole frame
        self._frames = frames
        self._part_at = part_at
        self._contrast = cache(lambda frame: _contrast(visible_at(frame)))
        self._typical = self._median({int(share * frames) for share in _CANDIDATES})
        self._shared: dict[int, tuple[Any, float | None]] = {}

    def applied_to(self, part: Part, frame: int) -> Part:
        estimates, share = self._at(frame)
        return part._replace(task=replace(part.task, share=share), estimates=estimates)

    def _at(self, frame: int) -> tuple[Any, float | None]:
        group = self._group(frame)
        if group not in self._shared:
            typical = self._typical
            if group:
                typical = self._median([each for each in range(self._frames) if self._group(each) == group])
            with alone():  # or else each frame in lockstep would make them too
                self._shared[group] = _estimates_and_share(self._part_at(typical), self._is_preview)
        return self._shared[group]

    def _group(self, frame: int) -> int:
        return round(math.log(self._contrast(frame) / self._contrast(self._typical), _GROUP_RATIO))

    def _median(self, frames: Iterable[int]) -> int:
        by_contrast = sorted(sorted(frames), key=self._contrast)
        return by_contrast[len(by_contrast) // 2]


def _estimates_and_share(typical: Part, is_preview: bool) -> tuple[Any, float | None]:
    """The referee sees only this frame. There are neither if it is blank."""
    estimates = estimate_frame(typical.task, typical.frame)
    if estimates.is_blank:
        return None, None
    if is_preview or not (typical.task.is_checked and typical.task.is_refereed):
        return estimates, None
    with silenced():
        result = attempt_frame(typical.task.unwatched(), typical.frame, estimates).result
    return estimates, result.settings.get("share_kept", 1.0)


def _contrast(pixels: np.ndarray) -> float:
    """The span of the units that they would get."""
    values = torch.from_numpy(np.asarray(pixels[np.isfinite(pixels)], float))
    units = Units.of(values) if len(values) else None
    return _NO_CONTRAST if units is None or units.flat else units.scale
