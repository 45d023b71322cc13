"""Choices made by trial: leave some measurements out, and keep what predicts them best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.automatic import baseline
from pnp.automatic.engine import solve
from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.noise import Noise
from pnp.automatic.options import Choices
from pnp.automatic.rules import general
from pnp.automatic.search import best_octave
from pnp.operators.krylov import noise_like
from pnp.solvers import Result
from pnp.solvers.loop import Progress

_FOLDS = 10  # a trial leaves out one part in this many
# Few measurements make a noisy judge, but also cheap trials: small data get more parts left out in turn.
_ENOUGH_LEFT_OUT = 1500
_MOST_TRIED_FOLDS = 5
_FEWEST_MEASUREMENTS = 2 * _FOLDS  # so that a trial has some to be judged on
_PROBES = 12  # random images; with so many, chance makes no measurement look dominant
_DOMINANT_POWER = 3  # times the median
_OCTAVES_AROUND_GIVEN_SIGMA = 3  # a given σ fixes the weight only up to a factor that depends on the operator


class Cancelled(Exception):
    """The callback ended a trial, whose `result` this holds."""

    def __init__(self, result: Result) -> None:
        self.result = result


class Misses(NamedTuple):
    """The squared errors of a trial's images, one for each real number that was left out."""

    squares: Tensor

    def error(self) -> float:
        return float(self.squares.mean())


@dataclass
class Trials:
    """Reconstructions from parts of the data, each judged on the rest."""

    splits: list[Split]
    choices: Choices
    calls: int = 0  # as a `Result` counts them, over all trials so far

    @torch.no_grad()
    def judge(self, restore: Callable[[Measurement], Tensor]) -> Misses:
        residuals = [split.left_out.residual(restore(split.kept)) for split in self.splits]
        return Misses(torch.cat(residuals).square())

    def solve(self, measurement: Measurement, prior: object, strength: float = 1.0) -> Tensor:
        """By the default solver, since the user's may be slow or take no weight."""
        choices = Choices(prior=prior, strength=strength, iterations=self.choices.iterations, callback=self._report)
        result = solve(measurement, choices)
        self.calls += result.calls
        if result.stop_reason == "cancelled":
            raise Cancelled(result)
        return result.image

    def _report(self, progress: Progress) -> bool | None:
        """The user's callback can cancel a trial, but should not count its iterations."""
        if self.choices.callback is None:
            return None
        return self.choices.callback(progress._replace(iteration=0))


class Verdict(NamedTuple):
    """What the trials showed: mean squared errors at the values that were left out."""

    ours: float
    smooth: float  # of the baseline
    constant: float  # of an image of one level
    calls: int  # that the trials took


def random_splits(measurement: Measurement) -> list[Split]:
    """The data in equal parts at random, some of which are left out in turn."""
    data = measurement.data
    may_go = measurement.has_say() & ~_dominant(measurement)
    count = int(may_go.sum())
    if count < _FEWEST_MEASUREMENTS:
        return []
    order = torch.randperm(data.numel(), generator=torch.Generator().manual_seed(0))
    fold_of = (order % _FOLDS).view(data.shape).to(data.device)
    folds = min(math.ceil(_FOLDS * _ENOUGH_LEFT_OUT / count), _MOST_TRIED_FOLDS)

    def part(chosen: Tensor) -> Measurement:
        trust = chosen if measurement.trust is None else chosen * measurement.trust
        return replace(measurement, data=data.detach(), trust=trust)

    splits = []
    for fold in range(folds):
        goes = may_go & (fold_of == fold)
        kept = part(~goes)
        left_out = part(goes)
        if left_out.count():
            # The whole data's first guess would give away what is left out.
            splits.append(Split(replace(kept, first_guess=_smooth(kept, sigma=0)), left_out))
    return splits


@torch.no_grad()
def _dominant(measurement: Measurement) -> Tensor:
    """The measurements that any photograph would make far stronger than most, such as low frequencies.

    Nothing else predicts them, so their errors would drown all others, and say nothing of the noise.
    They are told from the operator alone: told from the data, they would take the noise's peaks with them.
    """
    A = measurement.operator
    like = A.adjoint(measurement.data)
    powers = [A(_like_a_photograph(like, seed)).abs().square() for seed in range(_PROBES)]
    power = torch.stack(powers).mean(0)
    counted = power[measurement.has_say()]
    if not len(counted):
        return power > 0
    return power > _DOMINANT_POWER * counted.median()


def _like_a_photograph(like: Tensor, seed: int) -> Tensor:
    """Random planes whose amplitude falls as 1/frequency."""
    rows, columns = (torch.fft.fftfreq(side, device=like.device) for side in like.shape[-2:])
    frequency = torch.hypot(rows[:, None], columns).clamp_min(1 / max(like.shape[-2:]))
    image = torch.fft.ifft2(torch.fft.fft2(noise_like(like, seed)) / frequency)
    return image if like.is_complex() else image.real


def with_rule_by_trial(measurement: Measurement, choices: Choices) -> tuple[Measurement, Verdict | None]:
    """The measurement with the general rule at the level that predicts best, and with its noise."""
    splits = random_splits(measurement)
    given = measurement.noise
    if not splits:  # too few data to judge anything by
        noise = given or Noise(general.LOWEST_LEVEL)
        return replace(measurement, noise=noise, rule=general.rule(noise.sigma)), None

    trials = Trials(splits, choices)
    if given is None:
        # No prediction is better than the noise, so the search comes from above. Far below the right
        # weight all predictions are alike, and it could not tell which way to go.
        start = trials.judge(lambda kept: _smooth(kept, sigma=0)).error() ** 0.5
    else:
        start = given.sigma * general.LEVEL_PER_SIGMA
    start = min(max(start, general.LOWEST_LEVEL), general.HIGHEST_LEVEL)

    def level_at(octave: float) -> float:
        return start * 2 ** (octave / 2)  # the weight goes as the level's square

    @cache
    def misses(octave: int) -> Misses:
        level = level_at(octave)
        tried = partial(replace, noise=Noise(level), rule=general.trial_rule(level))
        return trials.judge(lambda kept: trials.solve(tried(kept), choices.prior))

    lowest = math.ceil(2 * math.log2(general.LOWEST_LEVEL / start))
    highest = math.floor(2 * math.log2(general.HIGHEST_LEVEL / start))
    if given is not None:
        lowest = max(lowest, -_OCTAVES_AROUND_GIVEN_SIGMA)
        highest = min(highest, _OCTAVES_AROUND_GIVEN_SIGMA)
    octave = best_octave(lambda k: misses(k).error(), lowest, highest)

    noise = given or Noise(level_at(octave) / general.LEVEL_PER_SIGMA)
    verdict = Verdict(
        ours=misses(round(octave)).error(),
        smooth=trials.judge(lambda kept: _smooth(kept, noise.sigma)).error(),
        constant=trials.judge(lambda kept: baseline.constant_image(*kept.weighted())).error(),
        calls=trials.calls,
    )

    chosen = partial(replace, noise=noise, rule=general.rule(level_at(octave)))
    ready_splits = [Split(chosen(split.kept), split.left_out) for split in splits]
    return replace(chosen(measurement), splits=lambda: ready_splits), verdict


def _smooth(measurement: Measurement, sigma: float) -> Tensor:
    return baseline.smooth_image(*measurement.weighted(), baseline.penalty_for(sigma))
