"""The one validator: restore without some of the data, and see which candidate predicts those best.

A field supplies the splits and the loss. `search.py` walks along a row of candidates, such as weights.
"""

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.options import Choices
from pnp.automatic.solve import solve
from pnp.errors import Cancelled

Candidate = TypeVar("Candidate", bound=Hashable)
Loss = Callable[[Any, Tensor], Tensor]  # of what was left out and an image: a vector, whose mean counts


def squared_residuals(left_out: Measurement, image: Tensor) -> Tensor:
    return left_out.residual(image).square()


class Validation(Generic[Candidate]):
    """How well each candidate predicts. One is restored when it is first asked about, and only once."""

    def __init__(self, restore: Callable[[Candidate, Any], Tensor], splits: Sequence[Split], loss: Loss) -> None:
        self._restore = restore
        self._splits = splits
        self._loss = loss
        self._images: dict[Candidate, Tensor] = {}
        self._losses: dict[Candidate, Tensor] = {}

    def losses(self, candidate: Candidate) -> Tensor:
        """At each value that was left out, over all splits."""
        if candidate not in self._losses:
            self._try(candidate)
        return self._losses[candidate]

    def image(self, candidate: Candidate) -> Tensor:
        """From what the first split kept."""
        if candidate not in self._images:
            self._try(candidate)
        return self._images[candidate]

    def error(self, candidate: Candidate) -> float:
        return float(self.losses(candidate).mean())

    def leads(self, one: Candidate, other: Candidate, standard_errors: float) -> bool:
        """Whether `one` predicts better than the `other`, by so many standard errors of their difference."""
        return self.lead(one, other) > standard_errors

    def lead(self, one: Candidate, other: Candidate) -> float:
        """By how many."""
        gains = self.losses(other) - self.losses(one)
        standard_error = float(gains.std(correction=0)) / math.sqrt(len(gains))
        return float(gains.mean()) / max(standard_error, sys.float_info.min)

    @torch.no_grad()
    def _try(self, candidate: Candidate) -> None:
        images = [self._restore(candidate, split.kept) for split in self._splits]
        losses = [self._loss(split.left_out, image) for split, image in zip(self._splits, images, strict=True)]
        self._images[candidate] = images[0]
        self._losses[candidate] = torch.cat(losses)


def cross_validate(
    candidates: Callable[[Candidate, Any], Tensor], splits: Sequence[Split], loss: Loss = squared_residuals
) -> Validation[Candidate]:
    """``candidates(which, kept)`` gives one candidate's image from what a split has kept."""
    return Validation(candidates, splits, loss)


@dataclass
class TrialSolver:
    """Solves for a candidate. The user's callback can cancel that, but is told of no iterations."""

    choices: Choices
    calls: int = 0  # as a `Result` counts them, over all runs so far

    def __call__(self, measurement: Measurement, prior: object, strength: float = 1.0) -> Tensor:
        """By the default solver, since the user's may be slow or take no weight."""
        callback = self.choices.trial_callback()
        choices = Choices(prior=prior, strength=strength, iterations=self.choices.iterations, callback=callback)
        result = solve(measurement, choices)
        self.calls += result.calls
        if result.stop_reason == "cancelled":
            raise Cancelled
        return result.image
