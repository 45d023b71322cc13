"""A scanner's errors: photon noise, and the far smoother ones of beam hardening, scatter and drift.

Least squares would explain a smooth error with streaks and cracks, and a weight high enough to
prevent that smears faint objects away. So the data and the operator both pass a filter that
makes the errors white again.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.operators import Operator, Radon
from pnp.operators.spectral import frequencies
from pnp.tasks.ct.geometry import turn
from pnp.tasks.ct.preprocess import sinogram

# Inconsistency is the white noise that would make the views' sums differ as they do.
# Drift and beam hardening are smooth, and do less harm than white noise that changes the sums as much.
_INCONSISTENCY_SHARE = 0.75
_BY_CHANCE = 1.5  # times the noise; up to this, the scan is as good as its noise
_FILTERED_ABOVE = 4  # times the noise; less is met by a higher weight, which keeps what sparse views say of the coarse
_HIGHEST_KNEE = 0.25  # cycles a bin; the filter is then nearly that of back-projection
_TRUNCATED_KNEE = 0.05  # the sums of a truncated object say nothing, and what lies outside is a smooth error too
_SEEN_BLUR = 0.7  # pixels; finer differences are mostly the noise of the views that judge
# No scanner, and no projector, is exact: this share of the data's spread, and this level, stand for that.
_MODEL_ERROR = 1e-3
_LEAST_SIGMA = 1e-4


class Errors(NamedTuple):
    """Of one sinogram, in its own units."""

    white: float  # σ, at a ray of weight 1
    least: float  # that, or the error of any model
    inconsistency: float | None  # None if the scan cannot show it
    bins: int
    coarseness: float = 1.0  # of the noise

    @property
    def is_just_noise(self) -> bool:
        return self.inconsistency is not None and self.inconsistency <= _BY_CHANCE * self.least

    @property
    def as_white(self) -> float:
        """The σ that stands for all errors, where they are not filtered."""
        return max(self.least, _INCONSISTENCY_SHARE * (self.inconsistency or 0))

    @property
    def knee(self) -> float:
        """Below this frequency, smooth errors outweigh the noise: their power is taken as σ²·knee/f."""
        if self.inconsistency is None:
            return _TRUNCATED_KNEE
        excess = (self.inconsistency / self.least) ** 2 - _FILTERED_ABOVE**2
        return min(max(excess, 0) * _lowest_frequency(self.bins), _HIGHEST_KNEE)


def measure_errors(A: Radon, data: np.ndarray, weights: np.ndarray | None = None, is_truncated: bool = False) -> Errors:
    white = sinogram.noise(data, weights)
    least = max(white, _MODEL_ERROR * float(data.std()) + _LEAST_SIGMA)
    geometry = A.geometry
    in_turn = np.argsort(geometry.angles)
    coarseness = sinogram.coarseness(data[in_turn], None if weights is None else weights[in_turn])
    if is_truncated:
        return Errors(white, least, None, data.shape[1], coarseness)
    degrees = np.rad2deg(geometry.angles)
    if math.isfinite(geometry.source) and turn.is_full_turn(degrees):
        # Only parallel rays have equal sums, so the fan's are sorted into those.
        fan_angles = np.arctan(geometry.positions / geometry.source)
        data = turn.at_angles(data, degrees, degrees[:, None] + np.rad2deg(fan_angles)) * np.cos(fan_angles) ** 3
    return Errors(white, least, sinogram.inconsistency(data, geometry.angles), data.shape[1], coarseness)


class Whitened(Operator):
    """A scan, and then along each view a filter of power 1/(1 + knee/f)."""

    exact_adjoint = True

    def __init__(self, scan: Radon, knee: float) -> None:
        self.scan = scan
        self.knee = knee
        self.shape = scan.shape
        self.out_shape = scan.out_shape

    def __call__(self, x: Tensor) -> Tensor:
        return self.filtered(self.scan(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.scan.adjoint(self.filtered(y))

    def filtered(self, y: Tensor) -> Tensor:
        return along_views(y, lambda frequency: self._power(frequency).sqrt())

    def normal_spectrum(self, like: Tensor) -> Tensor:
        down, across = frequencies(self.shape, like)
        return self.scan.normal_spectrum(like) * self._power(down.hypot(across))

    def _power(self, frequency: Tensor) -> Tensor:
        frequency = (frequency**2 + _lowest_frequency(self.out_shape[1]) ** 2).sqrt()
        return 1 / (1 + self.knee / frequency)


class AsInTheImage(Whitened):
    """A scan under the ramp filter's root, so that a residual is as large as the image's visible error."""

    def __init__(self, scan: Radon) -> None:
        super().__init__(scan, math.inf)

    def _power(self, frequency: Tensor) -> Tensor:
        return frequency * gaussian_gain(frequency, _SEEN_BLUR) ** 2


def gaussian_gain(frequency: Tensor, width: float) -> Tensor:
    return torch.exp(-2 * (math.pi * width * frequency) ** 2)


def along_views(y: Tensor, gain: Callable[[Tensor], Tensor]) -> Tensor:
    """Each view, filtered. It is continued by its mirror image, so its ends draw no edge and the map is symmetric."""
    bins = y.shape[-1]
    frequency = torch.fft.rfftfreq(2 * bins, dtype=y.dtype, device=y.device)
    spectrum = torch.fft.rfft(torch.cat([y, y.flip(-1)], -1))
    return torch.fft.irfft(spectrum * gain(frequency))[..., :bins]


def smoothed(image: Tensor, width: float) -> Tensor:
    """By a Gaussian."""
    for _ in range(2):
        image = along_views(image, partial(gaussian_gain, width=width)).mT
    return image.contiguous()


def _lowest_frequency(bins: int) -> float:
    return 1 / (2 * bins)
