"""K-space as a measurement: its noise, weight and schedule, and the samples to check them on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.rule import Rule, Schedule, last_sigma
from pnp.noise.models import Noise
from pnp.operators import Fourier, NonUniformFourier, Operator
from pnp.operators.fourier import SoftSense
from pnp.tasks.mri.coils import calibration_region, has_centre
from pnp.tasks.mri.kspace_noise import kspace_noise


@dataclass
class Tuned:
    tv_slope: float = 0.1  # TV's weight is σ²/(σ + this): noise power over the size of the gradient
    cnn_weight: float = 0.5  # times σ²
    first_sigma: float = 0.16  # high enough to remove aliasing
    first_sigma_on_trajectory: float = 0.06  # its aliasing is fine streaks, and no ghosts
    last_sigma: float = 0.022  # under noise of 0.01 in the image
    least_last_sigma: float = 4 / 255  # lower, the network takes what aliasing is left for detail


TUNED = Tuned()

_NOISE_IN_IMAGE = 0.8  # of k-space's, since only part of it is sampled
LEAST_SIGMA = 1e-3  # no scan has less, so a simulated one without noise gets a usable weight
_FIRST_OVER_LAST = 2  # at least, so that the schedule still falls under strong noise
_STEPS_WITH_COILS = 20  # the coils unfold most of the aliasing
_STEPS_WITH_ONE_COIL = 48  # with no coils to unfold the aliasing, the prior has it all to do
_STEPS_ON_TRAJECTORY = 12  # the schedule starts lower
_TOL = 5e-4  # a smaller change cannot be seen beside a scan's noise
_CG_STEPS = 3  # each solve starts from the last one's result
_CG_STEPS_ON_TRAJECTORY = 5  # the gaps between the samples are filled only slowly
_CG_STEPS_WITH_NO_CENTRE = 10  # the first image is then all aliasing, of the coarsest shapes too
_LEFT_OUT_SHARE = 0.06  # small, since a sparse scan fails suddenly as samples are taken away
_USUAL_FLAWS = 0.03  # of the signal: what off-resonance and gradient delays leave in a sound scan on a trajectory
_STRETCH = 16  # samples
_CENTRE_RADIUS = 12  # cycles per field of view; the maps were fitted to the samples within it

_SUSPECTS = "check that k-space is centred, that the mask and the coil maps are its own, and that nothing moved"
_TRAJECTORY_SUSPECTS = (
    "check the trajectory's order, units and gradient delays, the coil maps, and that nothing is far off resonance"
)


class Samples(NamedTuple):
    """Samples on a trajectory, weighted so that no part of k-space counts much more than once."""

    points: np.ndarray  # (samples, 2)
    weights: np.ndarray
    maps: Tensor

    def operator(self) -> NonUniformFourier:
        return NonUniformFourier(self.points, self.maps.shape[1:], self.maps, weights=self.weights)


def coil_gain(maps: Tensor) -> float:
    """The largest root sum of squares over the coils."""
    return float(maps.detach().abs().square().sum(-3).max().sqrt())


def describe(A: Fourier | SoftSense, y: Tensor, sampled: Tensor, sigma: float | None) -> Measurement:
    """`y` is (1, H, W), or (1, coils, H, W). Its noise is measured unless `sigma` is given."""
    if sigma is None:
        sigma = max(kspace_noise(y.detach().flatten(0, -3), sampled).sigma, LEAST_SIGMA)
    measurement = Measurement(
        operator=A,
        data=y,
        noise=Noise(sigma),
        rule=rule_for(A, sigma),
        sampled=sampled,
        channels=1,
        suspects=_SUSPECTS,
    )
    return replace(measurement, splits=partial(_by_samples, A, sampled, measurement))


def describe_trajectory(scan: Samples, y: Tensor, sigma: float, first_guess: Tensor) -> Measurement:
    """`y` is (1, coils, samples), and has been weighted."""
    A = scan.operator()
    measurement = Measurement(
        operator=A,
        data=y,
        noise=Noise(sigma, floor=max(sigma, _USUAL_FLAWS * float(y.detach().abs().square().mean().sqrt()))),
        rule=rule_for(A, sigma),
        first_guess=first_guess,
        suspects=_TRAJECTORY_SUSPECTS,
    )
    return replace(measurement, splits=partial(_by_stretches, scan, measurement))


def rule_for(A: Operator, level: float) -> Rule:
    """The weights and the schedule for noise of `level`."""
    assert isinstance(A, Fourier | SoftSense | NonUniformFourier)
    if A.maps is None or A.maps.shape[-3] == 1:
        return _rule(level, _STEPS_WITH_ONE_COIL, _CG_STEPS, TUNED.first_sigma)
    if isinstance(A, NonUniformFourier):
        return _rule(level, _STEPS_ON_TRAJECTORY, _CG_STEPS_ON_TRAJECTORY, TUNED.first_sigma_on_trajectory)
    cg_steps = _CG_STEPS if has_centre(A.sampled.reshape(-1, *A.shape).all(0)) else _CG_STEPS_WITH_NO_CENTRE
    rule = _rule(level, _STEPS_WITH_COILS, cg_steps, TUNED.first_sigma)
    if isinstance(A, SoftSense):
        return rule
    return replace(rule, convex_solver="salsa")  # it splits the mask off, and then needs no CG


def _rule(sigma: float, steps: int, cg_steps: int, first: float) -> Rule:
    last = max(last_sigma(_NOISE_IN_IMAGE * sigma, TUNED.last_sigma), TUNED.least_last_sigma)
    return Rule(
        tv_weight=sigma**2 / (sigma + TUNED.tv_slope),
        cnn_weight=TUNED.cnn_weight * sigma**2,
        schedule=Schedule(max(first, _FIRST_OVER_LAST * last), last, steps),
        convex_solver="admm",
        tol=_TOL,
        cg_steps=cg_steps,
    )


def _by_samples(A: Fourier | SoftSense, sampled: Tensor, whole: Measurement) -> list[Split]:
    """The centre stays in: its few, huge samples would decide alone, and no scan lacks them."""
    draws = torch.rand(sampled.shape, generator=torch.Generator().manual_seed(0)).to(sampled.device)
    left_out = sampled & (draws < _LEFT_OUT_SHARE)
    left_out[calibration_region(sampled)] = False
    if not left_out.any():
        return []

    def part(mask: Tensor) -> Measurement:
        operator = Fourier(mask, A.real, A.maps) if isinstance(A, Fourier) else SoftSense(mask, A.maps)
        return replace(whole, operator=operator, data=whole.data.detach() * mask, sampled=mask)

    return [Split(part(sampled & ~left_out), part(left_out))]


def _by_stretches(scan: Samples, whole: Measurement) -> list[Split]:
    """Neighbours on an oversampled readout all but repeat each other, so they are left out together."""
    stretches = np.arange(len(scan.points)) // _STRETCH
    draws = np.random.default_rng(0).random(stretches[-1] + 1)
    left_out = (draws[stretches] < _LEFT_OUT_SHARE) & (np.hypot(*scan.points.T) > _CENTRE_RADIUS)
    if not left_out.any() or left_out.all():
        return []

    def part(chosen: np.ndarray) -> Measurement:
        operator = scan._replace(points=scan.points[chosen], weights=scan.weights[chosen]).operator()
        data = whole.data.detach()[..., chosen]
        return replace(whole, operator=operator, data=data, first_guess=operator.adjoint(data))

    return [Split(part(~left_out), part(left_out))]
