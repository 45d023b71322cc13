"""Round blurs, which have too few parameters to hold noise: a disk, a Gaussian, or a disk with a soft rim."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import minimize_scalar
from torch import Tensor

from pnp.tasks.image.blind.kernels import offsets, point, widths, with_side, zoomed
from pnp.tasks.image.blind.likelihood import Likelihood
from pnp.tasks.image.blind.pyramid import RATIO, Level
from pnp.tasks.image.blind.shake import last_price

_RADII = (1.8, 5.4)  # of the disks that are tried at a level
_SEARCHED_LEVELS = (0, 3, 6)  # so radii up to 43
_MOST_SIDE = 400  # of the middle of a level, which is all that is used
_FITTING_WIDTH = 4  # pixels
CHANCE_GAIN = 0.012  # in the spectrum's cost; a kernel gains less by chance
_FAVOUR = 0.004  # in the same: where they fit alike, the round blur is the more exact
_RADIUS_STEP = 1.07  # a factor; by more, the search would step over the disk's zeros
_LARGEST_SHARE = 1 / 12  # of the photograph's side, for the radius
_TAIL = 3  # standard deviations
_ROUNDS = 4
_WIDEST_CHANGE = 1.5  # of the softness in one round, as a factor
_LEAST_SOFTNESS = 0.25  # a narrower Gaussian does nothing


class Round(NamedTuple):
    radius: float  # of the disk; 0 for a Gaussian alone
    softness: float  # the standard deviation of the Gaussian

    def kernel(self) -> Tensor:
        places = offsets(2 * math.ceil(self.radius + _TAIL * self.softness) + 1)
        disk = (self.radius + 0.5 - places[:, None].hypot(places)).clamp(0, 1)
        kernel = torch.from_numpy(ndimage.gaussian_filter(disk.numpy(), self.softness, mode="constant"))
        return kernel / kernel.sum()

    def zoomed(self, factor: float) -> "Round":
        return Round(factor * self.radius, factor * self.softness)

    def width(self) -> float:
        """Its standard deviation along an axis."""
        return math.hypot(self.radius / 2, self.softness)


def likeliest_round(photo: Level, noise: float, rival: Tensor, check: Callable[[], None]) -> Round | None:
    """None if the `rival` kernel explains the photograph's spectrum better."""
    narrowest, _ = widths(rival)
    blurs = [Round(0, max(narrowest, _LEAST_SOFTNESS))]
    for index in _SEARCHED_LEVELS:
        level = photo.smaller(index).middle(_MOST_SIDE)
        if min(level.parts.shape[1:]) * _LARGEST_SHARE > _RADII[0]:
            disk = _likeliest_disk(level.likelihood, check)
            if level.likelihood.spectral_cost(point()) - _cost(level.likelihood, disk) > CHANCE_GAIN:
                blurs.append(disk.zoomed(RATIO**index))
    check()
    blurs = [_with_softness_of_edges(blur, photo, noise) for blur in blurs]

    index = _fitting_level(max(blur.width() for blur in blurs))
    likelihood = photo.smaller(index).middle(_MOST_SIDE).likelihood
    best = min(blurs, key=lambda blur: _cost(likelihood, blur.zoomed(RATIO**-index)))
    if index:
        rival = zoomed(rival, RATIO**-index)
    to_beat = likelihood.spectral_cost(rival) + likelihood.cost_of_entries(rival) + _FAVOUR
    return best if _cost(likelihood, best.zoomed(RATIO**-index)) < to_beat else None


def _cost(likelihood: Likelihood, blur: Round) -> float:
    return likelihood.spectral_cost(blur.kernel())


def _fitting_level(width: float) -> int:
    """At which a blur is a few pixels wide: finer ones hold little of it but noise."""
    return max(0, math.ceil(math.log(width / _FITTING_WIDTH, RATIO)))


def _likeliest_disk(likelihood: Likelihood, check: Callable[[], None]) -> Round:
    """A disk has rings of zeros in its spectrum, which give its radius precisely."""

    def cost(radius: float) -> float:
        check()
        return _cost(likelihood, Round(radius, 0))

    largest = min(_RADII[1], _LARGEST_SHARE * min(likelihood.shape))
    rough = min(np.exp(np.arange(math.log(_RADII[0]), math.log(largest), math.log(_RADIUS_STEP))), key=cost)
    bounds = (rough / _RADIUS_STEP, rough * _RADIUS_STEP)
    return Round(float(minimize_scalar(cost, bounds=bounds, options={"xatol": 0.01 * rough}).x), 0.0)


def _with_softness_of_edges(blur: Round, photo: Level, noise: float) -> Round:
    """A Gaussian has no zeros, and the spectrum cannot tell it from a smooth scene. The edges can."""
    index = _fitting_level(blur.width())
    level = photo.smaller(index).middle(_MOST_SIDE)
    blur = blur.zoomed(RATIO**-index)
    for _ in range(_ROUNDS):
        blur = _softened(blur, level, noise)
    return blur.zoomed(RATIO**index)


def _softened(blur: Round, photo: Level, noise: float) -> Round:
    widest = _WIDEST_CHANGE * max(blur.softness, 1)
    side = len(Round(blur.radius, widest).kernel())
    frame = photo.frame(side)
    equations = frame.equations(frame.strong_edges(blur.kernel(), last_price(noise)), side)

    def unexplained(softness: float) -> float:
        return -float(equations.explained(with_side(Round(blur.radius, softness).kernel(), side)))

    best = minimize_scalar(unexplained, bounds=(_LEAST_SOFTNESS, widest), options={"xatol": 0.02})
    return Round(blur.radius, float(best.x))
