"""Parallel beams by the Fourier slice theorem: a view's spectrum is a line through that of the image."""

import math

import numpy as np
import torch
from torch import Tensor

from pnp.operators.blur import fast_size
from pnp.operators.cache import cached_like
from pnp.operators.geometry import Geometry
from pnp.operators.nufft import FourierSums

_GUARD = 16  # bins between a view and its periodic copy, over which the ringing of a pixel's shadow dies down
_FEWEST_VIEWS = 200  # with fewer, to follow each ray through the pixels costs little more than the image's FFT
_LONGEST_PERIOD = 4  # times the bins; only a detector that sees a small part of the image needs more


def suits_fourier_slices(geometry: Geometry) -> bool:
    """Whether the beam is parallel, and the Fourier plane is the quicker way."""
    if math.isfinite(geometry.source) or len(geometry.angles) < _FEWEST_VIEWS:
        return False
    return _period(geometry) <= _LONGEST_PERIOD * geometry.bins


class FourierSlices:
    """Each pixel adds its value to each view, spread as a tent about its place there, in N² log N.

    `widths` are the tents' half widths in bins, one for each view. Nothing finer than the bins is kept.
    """

    def __init__(self, geometry: Geometry, widths: np.ndarray) -> None:
        self._geometry = geometry
        self._widths = widths
        self._period = _period(geometry)
        self._frequencies = np.fft.rfftfreq(self._period)
        # The bins by which a pixel's shadow moves with its row, and with its column.
        self._steps = np.stack([-np.sin(geometry.angles), np.cos(geometry.angles)]) / geometry.pitch
        radians = self._steps[..., None] * (2 * math.pi * self._frequencies)
        self._sums = FourierSums(radians.reshape(2, -1), geometry.shape, rough=True)

    def forward(self, x: Tensor) -> Tensor:
        """From real images, (..., H, W), to (..., views, bins)."""
        samples = self._sums.to_samples(x.to(x.dtype.to_complex()))
        spectra = samples.unflatten(-1, (len(self._widths), -1)) * self._factors(samples)
        return torch.fft.irfft(spectra, self._period).narrow(-1, 0, self._geometry.bins)

    def adjoint(self, y: Tensor) -> Tensor:
        spectra = torch.fft.rfft(y, self._period, norm="forward")
        # A frequency also stands for its negative, unless that is itself.
        spectra.narrow(-1, 1, (self._period - 1) // 2).mul_(2)
        samples = spectra * self._factors(spectra).conj()
        return self._sums.to_pixels(samples.flatten(-2)).real.contiguous()

    @cached_like
    def _factors(self, like: Tensor) -> Tensor:
        """The tent's spectrum, moved to where the pixel falls from which the Fourier sums count."""
        origin = np.array([side // 2 - (side - 1) / 2 for side in self._geometry.shape])
        places = torch.from_numpy(self._geometry.center + origin @ self._steps)
        frequencies = torch.from_numpy(self._frequencies)
        precision = like.dtype.to_real()
        turns = torch.outer(places, frequencies).frac_().to(precision)
        tents = torch.outer(torch.from_numpy(self._widths).to(precision), frequencies.to(precision)).sinc_() ** 2
        phases = -2 * math.pi * turns
        return torch.complex(tents * phases.cos(), tents * phases.sin()).to(like.device)


def _period(geometry: Geometry) -> int:
    """In bins: so long that no periodic copy of the image's shadow falls on the detector."""
    shadow = math.hypot(*geometry.shape) / 2 / geometry.pitch
    longer_side = max(geometry.center, geometry.bins - 1 - geometry.center)
    return fast_size(max(geometry.bins, math.ceil(shadow + longer_side)) + _GUARD)
