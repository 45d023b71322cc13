"""The network against TV, which wins on objects made of flat parts, such as phantoms and castings."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from torch import Tensor

from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.search import best_octave
from pnp.automatic.validation import Misses, Trials

# Trials take several times as long as the run itself, so only an image that looks flat gets them.
_OBJECT_LEVEL = 0.05  # above this, a pixel is not background, which is flat in any scan
_FLAT_SLOPE = 0.01  # from pixel to pixel
_FLAT_SHARE = 0.5  # of the object's pixels

# The weight may fall far, because an object with sharp edges makes its noise measure high.
_LOWEST_OCTAVE = -8
_HIGHEST_OCTAVE = 4
_STANDARD_ERRORS = 2  # by which TV has to win


class Outcome(NamedTuple):
    winner: Measurement | None  # with a rule for TV, if that won
    error_ratio: float  # TV's mean squared error at the values left out, over the network's


def is_open(measurement: Measurement, choices: Choices) -> bool:
    """A user who names a prior, a solver or a number of iterations means the usual prior's run."""
    if measurement.splits is None or measurement.rule is None or measurement.rule.prior != "cnn":
        return False
    return choices.prior is None and choices.solver is None and choices.iterations is None


def flat_share(image: Tensor) -> float:
    image = image.detach()
    corner = image[..., :-1, :-1]
    down = image[..., 1:, :-1] - corner
    across = image[..., :-1, 1:] - corner
    is_flat = down.abs().hypot(across.abs()) < _FLAT_SLOPE
    in_object = corner.abs() > _OBJECT_LEVEL
    return float((is_flat & in_object).sum() / in_object.sum().clamp_min(1))


def hold(measurement: Measurement, image: Tensor, choices: Choices) -> Outcome | None:
    """Try both priors on the measurement's splits, if the network's `image` suggests that TV could win."""
    assert measurement.splits is not None and measurement.rule is not None
    if flat_share(image) < _FLAT_SHARE:
        return None
    trials = Trials(measurement.splits(), choices)
    if not trials.splits:
        return None

    @cache
    def tv_misses(octave: int) -> Misses:
        return trials.judge(lambda kept: trials.solve(kept, "tv", strength=2.0**octave))

    octave = best_octave(lambda k: tv_misses(k).error(), _LOWEST_OCTAVE, _HIGHEST_OCTAVE)
    tv = tv_misses(round(octave))
    network = trials.judge(lambda kept: trials.solve(kept, "cnn"))
    if not network.error() > 0:
        return None

    error_ratio = tv.error() / network.error()
    gains = network.left_out - tv.left_out
    standard_error = float(gains.std(correction=0)) / math.sqrt(len(gains))
    if float(gains.mean()) <= _STANDARD_ERRORS * standard_error:
        return Outcome(None, error_ratio)
    rule = replace(measurement.rule, prior="tv", tv_weight=measurement.rule.tv_weight * 2**octave)
    return Outcome(replace(measurement, rule=rule), error_ratio)
