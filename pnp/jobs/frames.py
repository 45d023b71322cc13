"""The frames of a time-lapse share one noise level. Were each to find its own, the film would flicker."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pnp.jobs.source import Keywords
from pnp.solvers import Result

_CANDIDATES = (1 / 6, 1 / 2, 5 / 6)  # of the film's length; of three, one that is blank or flashed is outvoted


@dataclass
class _Model:
    """What the restoration of a typical frame found."""

    settings: dict[str, Any]
    doubts: list[str]
    mean: float


class Film:
    """One channel of a time-lapse: its volumes, or its slices at one depth. `read` gives a frame."""

    def __init__(self, task: Callable[..., Result], read: Callable[[int], np.ndarray], frames: int) -> None:
        self._task = task
        self._read = read
        self._frames = frames
        self._model: _Model | None = None

    def restore(self, pixels: np.ndarray, keywords: Keywords) -> Result:
        """One frame, with the noise of a typical one. Which that is depends on no order, so all ranks agree."""
        if self._model is None:
            typical = self._typical_frame()
            trial = self._task(typical, **keywords)
            self._model = _Model(trial.settings, trial.doubts, float(typical.mean()))
        model = self._model

        sigma = model.settings.get("sigma")
        mean = float(pixels.mean())
        if sigma and keywords.get("noise") == "poisson" and min(mean, model.mean) > 0:
            sigma *= math.sqrt(mean / model.mean)  # what stays is the gain, while the dye bleaches
        result = self._task(pixels, **keywords | {"sigma": sigma})
        # A task that is told the noise does not test the kernel against it.
        result.settings = model.settings | result.settings
        result.doubts = list(dict.fromkeys(model.doubts + result.doubts))
        return result

    def _typical_frame(self) -> np.ndarray:
        candidates = {int(share * self._frames) for share in _CANDIDATES}
        by_contrast = sorted(candidates, key=lambda frame: self._read(frame).std(dtype=float))
        return self._read(by_contrast[len(by_contrast) // 2])
