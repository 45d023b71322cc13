"""A sinogram as a measurement: its noise, weight and schedule, and the views to check them on."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.arrays import planes
from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.noise import Noise
from pnp.automatic.rules.base import Rule, Schedule
from pnp.automatic.units import Units
from pnp.estimate import sinogram
from pnp.operators import Radon
from pnp.priors import Box


@dataclass
class Tuned:
    tv_weight: float = 0.7  # times σ·√views, the noise in the back-projection that it has to outweigh
    cnn_weight: float = 0.52  # times σ²
    first_sigma: float = 0.16  # high enough to remove streaks
    last_sigma: float = 0.16  # times a power of σ/√views, the noise that reaches the image
    last_sigma_exponent: float = 0.6


TUNED = Tuned()

_BLOCK = 4  # pixels a side
_STEPS = 20  # streaks take longer to remove than ringing
_FIRST_OVER_LAST = 3  # at least, under strong noise
_TOL = 5e-4  # a smaller change cannot be seen beside a scan's noise
_CG_STEPS = 3  # the ramp filter is a good preconditioner
# Drift and beam hardening are smooth, and do less harm than white noise that changes the views' sums as much.
_INCONSISTENCY_SHARE = 0.75
# No scanner, and no projector, is exact: this share of the data's spread, and this level, stand for that.
_MODEL_ERROR = 1e-3
_LEAST_SIGMA = 1e-4

_LEAVE_OUT_EVERY = 8  # views; with more left out, the trial would be of a much sparser scan
_LARGEST_TRIAL_SIDE = 256  # a larger scan is binned for its trials

_SUSPECTS = "check the angles, the axis (center) and the beam's geometry, and that the data are -log(counts / flat)"


def units_of(back_projection: Tensor) -> Units:
    """From the means of small blocks, since the back-projection's own pixels are mostly streaks and noise."""
    block = min(_BLOCK, *back_projection.shape[-2:])
    return Units.of(F.avg_pool2d(back_projection, block), keep_zero=True)


def describe(A: Radon, y: Tensor, sigma: float | None, first_guess: Tensor, bound: Box | None) -> Measurement:
    """`y` is one (1, views, bins) slice. Its noise is measured unless `sigma` is given."""
    if sigma is None:
        noise = _noise(planes(y)[0], A.geometry.angles)
    else:
        noise = Noise(sigma)
    measurement = Measurement(
        operator=A,
        data=y,
        noise=noise,
        rule=_rule(noise.sigma, views=A.out_shape[0]),
        bound=bound,
        first_guess=first_guess,
        suspects=_SUSPECTS,
    )
    return replace(measurement, splits=partial(_by_views, A, measurement))


def _noise(data: np.ndarray, angles: np.ndarray) -> Noise:
    white = sinogram.noise(data)
    inconsistency = _INCONSISTENCY_SHARE * sinogram.inconsistency(data, angles)
    model_error = _MODEL_ERROR * float(data.std()) + _LEAST_SIGMA
    return Noise(max(white, inconsistency, model_error), floor=white)


def _rule(sigma: float, views: int) -> Rule:
    last = TUNED.last_sigma * (sigma / views**0.5) ** TUNED.last_sigma_exponent
    first = max(TUNED.first_sigma, _FIRST_OVER_LAST * last)
    return Rule(
        tv_weight=TUNED.tv_weight * sigma * views**0.5,
        cnn_weight=TUNED.cnn_weight * sigma**2,
        schedule=Schedule(first, last, _STEPS),
        convex_solver="ncs",
        tol=_TOL,
        cg_steps=_CG_STEPS,
    )


def _by_views(A: Radon, whole: Measurement) -> list[Split]:
    """Whole views are left out: a single ray is too easily told from its neighbours."""
    views, bins = A.out_shape
    if views < _LEAVE_OUT_EVERY:
        return []
    factor = min(bins, math.ceil(max(A.shape) / _LARGEST_TRIAL_SIDE))
    binned = A.coarser(factor)
    y = F.avg_pool1d(whole.data.detach(), factor) / factor
    # A wider pixel divides the line integrals by the factor, and the mean over its bins has less noise.
    sigma = whole.sigma / factor**1.5

    left_out = np.arange(views) % _LEAVE_OUT_EVERY == _LEAVE_OUT_EVERY // 2
    is_kept = torch.from_numpy(~left_out)
    A_kept = with_views(binned, ~left_out)
    y_kept = y[:, is_kept]
    kept = describe(A_kept, y_kept, sigma, A_kept.fbp(y_kept), whole.bound)
    return [Split(kept, Measurement(with_views(binned, left_out), y[:, ~is_kept]))]


def with_views(A: Radon, chosen: np.ndarray) -> Radon:
    """The same scan, with only the views at which `chosen` is true."""
    geometry = A.geometry
    distance = geometry.source if math.isfinite(geometry.source) else None
    return Radon(
        A.shape,
        np.rad2deg(geometry.angles[chosen]),
        geometry.bins,
        geometry.center,
        source_distance=distance,
        detector_distance=distance,  # the pitch is that of a detector through the axis
        bin_size=geometry.pitch,
    )
