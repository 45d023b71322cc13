"""Cartesian k-space as a measurement: its noise, weight and schedule, and the samples to check them on."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.noise import Noise
from pnp.automatic.rules.base import Rule, Schedule, last_sigma
from pnp.estimate.coils import calibration_region, kspace_noise
from pnp.operators import Fourier


@dataclass
class Tuned:
    tv_slope: float = 0.1  # TV's weight is σ²/(σ + this): noise power over the size of the gradient
    cnn_weight: float = 0.5  # times σ²
    first_sigma: float = 0.16  # high enough to remove aliasing
    last_sigma: float = 0.022  # under noise of 0.01 in the image
    least_last_sigma: float = 4 / 255  # lower, the network takes what aliasing is left for detail


TUNED = Tuned()

_NOISE_IN_IMAGE = 0.8  # of k-space's, since only part of it is sampled
_LEAST_SIGMA = 1e-3  # no scan has less, so a simulated one without noise gets a usable weight
_FIRST_OVER_LAST = 2  # at least, so that the schedule still falls under strong noise
_STEPS_WITH_COILS = 20  # the coils unfold most of the aliasing
_STEPS_WITH_ONE_COIL = 48  # with no coils to unfold the aliasing, the prior has it all to do
_TOL = 5e-4  # a smaller change cannot be seen beside a scan's noise
_CG_STEPS = 3  # each solve starts from the last one's result
_LEFT_OUT_SHARE = 0.06  # small, since a sparse scan fails suddenly as samples are taken away

_SUSPECTS = "check that k-space is centred, that the mask and the coil maps are its own, and that nothing folds over"


def coil_gain(maps: Tensor) -> float:
    """The largest root sum of squares over the coils."""
    return float(maps.detach().abs().square().sum(0).max().sqrt())


def describe(A: Fourier, y: Tensor, sampled: Tensor, sigma: float | None) -> Measurement:
    """`y` is (1, H, W), or (1, coils, H, W). Its noise is measured unless `sigma` is given."""
    if sigma is None:
        sigma = max(kspace_noise(y.detach().flatten(0, -3), sampled), _LEAST_SIGMA)
    measurement = Measurement(
        operator=A,
        data=y,
        noise=Noise(sigma),
        rule=_rule(sigma, has_coils=A.maps is not None),
        sampled=sampled,
        suspects=_SUSPECTS,
    )
    return replace(measurement, splits=partial(_by_samples, A, sampled, measurement))


def _rule(sigma: float, has_coils: bool) -> Rule:
    last = max(last_sigma(_NOISE_IN_IMAGE * sigma, TUNED.last_sigma), TUNED.least_last_sigma)
    steps = _STEPS_WITH_COILS if has_coils else _STEPS_WITH_ONE_COIL
    return Rule(
        tv_weight=sigma**2 / (sigma + TUNED.tv_slope),
        cnn_weight=TUNED.cnn_weight * sigma**2,
        schedule=Schedule(max(TUNED.first_sigma, _FIRST_OVER_LAST * last), last, steps),
        convex_solver="salsa" if has_coils else "admm",
        tol=_TOL,
        cg_steps=_CG_STEPS,
    )


def _by_samples(A: Fourier, sampled: Tensor, whole: Measurement) -> list[Split]:
    """The centre stays in: its few, huge samples would decide alone, and no scan lacks them."""
    draws = torch.rand(sampled.shape, generator=torch.Generator().manual_seed(0)).to(sampled.device)
    left_out = sampled & (draws < _LEFT_OUT_SHARE)
    left_out[calibration_region(sampled)] = False
    if not left_out.any():
        return []

    def part(mask: Tensor) -> Measurement:
        operator = Fourier(mask, A.real, A.maps)
        return replace(whole, operator=operator, data=whole.data.detach() * mask, sampled=mask)

    return [Split(part(sampled & ~left_out), part(left_out))]
