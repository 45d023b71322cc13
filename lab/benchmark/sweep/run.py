"""Solves the problems, and counts the results that are wrong about themselves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import pnp
from lab.benchmark.sweep.problems import Problem, draw_problem

COUNT = 400
WORSE = -0.5  # dB
_INVISIBLE = 1 / 255  # is added to every error, or any change to a clean image would be infinitely bad
_ON_SHEET = 8


@dataclass(frozen=True)
class Outcome:
    index: int
    problem: Problem
    image: np.ndarray
    doubts: list[str]  # a refusal is one too

    @property
    def gain(self) -> float:
        """Over the input, in dB."""
        return float(10 * np.log10(self._error(self.problem.plain) / self._error(self.image)))

    @property
    def is_silently_worse(self) -> bool:
        return not (self.gain >= WORSE or self.doubts)

    def _error(self, image: np.ndarray) -> float:
        return float(np.mean((image - self.problem.truth)[self.problem.scored] ** 2)) + _INVISIBLE**2


def solved(seed: int, index: int) -> Outcome:
    problem = draw_problem(seed, index)
    try:
        result = problem.task(problem.data * problem.gain + problem.offset)
    except pnp.InputError as error:
        return Outcome(index, problem, np.full_like(problem.truth, np.nan), [str(error)])
    return Outcome(index, problem, (result.image - problem.offset) / problem.gain, list(result.doubts))


def sweep(seed: int, count: int, sheet: Path | None) -> Iterator[dict[str, Any]]:
    """A row for each task, and one for all."""
    outcomes = [solved(seed, index) for index in tqdm(range(count), disable=None, leave=False)]
    for task in sorted({each.problem.labels["task"] for each in outcomes}):
        yield {"task": task} | rates([each for each in outcomes if each.problem.labels["task"] == task])
    yield {"task": "all"} | rates(outcomes)
    if sheet:
        draw_sheet(sorted(outcomes, key=lambda each: (not each.is_silently_worse, each.gain))[:_ON_SHEET], sheet)


def rates(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    good = [each for each in outcomes if each.gain >= WORSE]
    return {
        "problems": len(outcomes),
        "silently worse, %": 100 * float(np.mean([each.is_silently_worse for each in outcomes])),
        "good but doubted, %": 100 * sum(bool(each.doubts) for each in good) / max(len(good), 1),
        "mean gain, dB": float(np.nanmean([each.gain for each in outcomes])),
    }


def draw_sheet(outcomes: Sequence[Outcome], path: Path) -> None:
    """A column for each: the truth, the input and the result."""
    figure = Figure(figsize=(2.4 * len(outcomes), 7.8), layout="constrained")
    for outcome, panels in zip(outcomes, figure.subplots(3, len(outcomes), squeeze=False).T, strict=True):
        problem = outcome.problem
        for panel, image in zip(panels, (problem.truth, problem.plain, outcome.image), strict=True):
            panel.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
            panel.set_axis_off()
        labels = ", ".join(filter(None, problem.labels.values()))
        verdict = f"{outcome.gain:+.1f} dB" + (", doubted" if outcome.doubts else "")
        panels[0].set_title(f"{labels}\n{outcome.index}: {verdict}", fontsize=7)
    figure.savefig(path, dpi=80)
