"""MRI on any trajectory: the Fourier transform at arbitrary frequencies, with or without coil maps."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError
from pnp.operators.base import Operator
from pnp.operators.cache import cached_like
from pnp.operators.nufft import FourierSums

_COMPENSATION_STEPS = 5  # of Pipe and Menon's iteration; more change a gridded image by under a percent


class NonUniformFourier(Operator):
    """The k-space of an image along a trajectory, such as spokes or spirals.

    Parameters
    ----------
    trajectory : array_like
        (..., samples, 2), in cycles per field of view, first along the index of the image's rows.
        On whole numbers, the data are those of `Fourier`. It is copied.
    shape : (int, int)
        Of the image, in pixels.
    maps : array_like, optional
        The coils' complex sensitivities, (coils, H, W). The output then gains a coil axis, before
        those of the trajectory.
    weights : array_like, optional
        A real factor for each sample, (..., samples). It is copied.

    Notes
    -----
    AᴴA is a convolution, which `normal` applies by FFTs of twice the size, with no interpolation.
    `first_guess` is the gridding reconstruction: the adjoint, after density compensation.
    A tensor given as `maps` may be updated in place, and may require a gradient.

    References
    ----------
    Barnett, Magland and af Klinteberg, "A parallel nonuniform fast Fourier transform library based on
    an 'exponential of semicircle' kernel", 2019.
    Fessler et al., "Toeplitz-based iterative image reconstruction for MRI", 2005.
    Chan, "An optimal circulant preconditioner for Toeplitz systems", 1988.

    Examples
    --------
    >>> A = NonUniformFourier([[0, 0], [0.5, 0], [1, 0]], (2, 2))
    >>> A(torch.ones(2, 2)).abs().round(decimals=3)
    tensor([2.0000, 1.4140, 0.0000])
    """

    exact_adjoint = True

    def __init__(self, trajectory: Any, shape: Sequence[int], maps: Any = None, *, weights: Any = None) -> None:
        self.shape = _checked_shape(shape)
        points = _checked_trajectory(trajectory)
        self._sample_shape = points.shape[:-1]
        self._radians = (2 * math.pi * points.reshape(-1, 2) / self.shape).T
        self._sums = FourierSums(self._radians, self.shape)
        self._weights = _checked_weights(weights, self._sample_shape)
        self.out_shape = self._sample_shape
        self.maps: Tensor | None = None
        if maps is not None:
            self.maps = as_tensor(maps)
            if self.maps.shape[1:] != self.shape:
                raise InputError(f"The coil maps are {tuple(self.maps.shape)}; they must be (coils, *{self.shape}).")
            self.out_shape = (len(self.maps), *self._sample_shape)

    def density(self) -> np.ndarray:
        """How many times over each sample is measured: Σⱼ |⟨aᵢ, aⱼ⟩|², for the rows a of one coil's matrix.

        Returns
        -------
        ndarray
            (..., samples). It is 1 for a sample with no neighbour, and on a Cartesian grid.

        Examples
        --------
        >>> NonUniformFourier([[0, 0], [0, 0], [2, 1]], (8, 8)).density().round(2)
        array([2., 2., 1.], dtype=float32)
        """
        return self._overlap(np.ones_like(self._weights)).reshape(self._sample_shape)

    def first_guess(self, y: Tensor) -> Tensor:
        compensation = self._compensation_like(self.check_data(y))
        return self.adjoint(y * compensation)

    def normal(self, x: Tensor) -> Tensor:
        x = _as_complex(x)
        if self.maps is None:
            return self._convolved(x)
        # One coil at a time stays in a CPU's cache.
        coils_at_once = 1 if x.device.type == "cpu" else len(self.maps)
        total = torch.zeros_like(x)
        for maps in self.maps.to(x).split(coils_at_once):
            total = total + (self._convolved(x.unsqueeze(-3) * maps) * maps.conj()).sum(-3)
        return total

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        if not like.is_complex():
            return None
        spectrum = self._nearest_circulant(like)
        if self.maps is None:
            return spectrum
        # The coils see into the gaps between the samples, so those must not be boosted.
        filled = spectrum.clamp_min(float(np.square(self._weights).max()))
        return filled * self.maps.to(like).abs().square().sum(0).amax()

    def _forward(self, x: Tensor) -> Tensor:
        x = _as_complex(x)
        if self.maps is not None:
            x = x.unsqueeze(-3) * self.maps.to(x)
        y = self._sums.to_samples(x) * self._factors_like(x)
        return y.unflatten(-1, self._sample_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        y = _as_complex(y).flatten(-len(self._sample_shape))
        x = self._sums.to_pixels(y * self._factors_like(y))
        if self.maps is None:
            return x
        return (x * self.maps.to(x).conj()).sum(-3)

    def _convolved(self, x: Tensor) -> Tensor:
        """One coil's AᴴA. Each axis is padded only for its own FFT, so that rows of zeros are not transformed."""
        response = self._embedded_response(x)
        height, width = self.shape
        columns = torch.fft.fft(x, response.shape[0]).mT
        spectrum = torch.fft.fft(columns, response.shape[1])
        rows = torch.fft.ifft(spectrum * response).narrow(-1, 0, height).mT
        return torch.fft.ifft(rows).narrow(-1, 0, width)

    @cached_like
    def _factors_like(self, like: Tensor) -> Tensor:
        return _real_like(self._weights / math.sqrt(math.prod(self.shape)), like)

    @cached_like
    def _compensation_like(self, like: Tensor) -> Tensor:
        """The area of k-space that each sample stands for (Pipe and Menon 1999), with the weights taken out."""
        counts = self._weights != 0
        areas = counts.astype(float)
        for _ in range(_COMPENSATION_STEPS):
            areas[counts] /= self._overlap(areas)[counts]
        areas[counts] /= self._weights[counts] ** 2
        return _real_like(areas.reshape(self._sample_shape), like)

    @cached_like
    def _embedded_response(self, like: Tensor) -> Tensor:
        """The eigenvalues of the circulant in whose corner AᴴA lies, transposed."""
        response = np.ascontiguousarray(fft.fft2(fft.ifftshift(self._spread(like))).real.T)
        return _real_like(response, like).to(like.dtype)  # complex once, and not in every product

    @cached_like
    def _nearest_circulant(self, like: Tensor) -> Tensor:
        """Its eigenvalues: each lag counts as often as it occurs in the image, and wraps around."""
        spread = self._spread(like) * self._triangle
        rows, columns = (_lags(count) % side for count, side in zip(spread.shape, self.shape, strict=True))
        wrapped = np.zeros(self.shape, spread.dtype)
        np.add.at(wrapped, (rows[:, None], columns), spread)
        return _real_like(fft.fft2(wrapped).real.clip(0), like)

    @cached_like
    def _spread(self, like: Tensor) -> np.ndarray:
        """The point spread function of AᴴA, at every lag between two pixels."""
        dtype = np.complex128 if like.dtype == torch.complex128 else np.complex64
        return self._lag_sums.array_to_pixels((self._weights**2).astype(dtype)) / math.prod(self.shape)

    def _overlap(self, amounts: np.ndarray) -> np.ndarray:
        """Σⱼ |⟨aᵢ, aⱼ⟩|²·amountⱼ, which is a convolution with Fejér's kernel."""
        spread = self._lag_sums.array_to_pixels(amounts.astype(np.complex64))
        return self._lag_sums.array_to_samples(spread * self._triangle).real / math.prod(self.shape)

    @cached_property
    def _lag_sums(self) -> FourierSums:
        return FourierSums(self._radians, tuple(fft.next_fast_len(2 * side, real=True) for side in self.shape))

    @cached_property
    def _triangle(self) -> np.ndarray:
        """The share of the pixels that have a partner at each lag."""
        pairs = zip(self._lag_sums.shape, self.shape, strict=True)
        down, across = ((1 - abs(_lags(count)) / side).clip(0) for count, side in pairs)
        return np.outer(down, across).astype(np.float32)


def _lags(count: int) -> np.ndarray:
    return np.arange(count) - count // 2


def _as_complex(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.complex64))


def _real_like(values: np.ndarray, like: Tensor) -> Tensor:
    return as_tensor(values).to(like.device, like.dtype.to_real())


def _checked_shape(shape: Any) -> tuple[int, ...]:
    if np.shape(shape) != (2,) or not all(side >= 1 and side == int(side) for side in shape):
        raise InputError(f"The image's shape must be two whole numbers, (H, W), not {shape}.")
    return tuple(int(side) for side in shape)


def _checked_trajectory(trajectory: Any) -> np.ndarray:
    points = as_tensor(trajectory).numpy(force=True)
    if points.dtype.kind == "c" or points.ndim < 2 or points.shape[-1] != 2 or not points.size:
        raise InputError(f"A trajectory is real and (..., samples, 2), but this is {points.dtype} and {points.shape}.")
    if not np.isfinite(points).all():
        raise InputError("The trajectory holds NaN or infinite values; leave those samples out.")
    return points.astype(float)


def _checked_weights(weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    if weights is None:
        return np.ones(math.prod(shape))
    factors = as_tensor(weights).numpy(force=True)
    if factors.shape != shape or factors.dtype.kind == "c" or not np.isfinite(factors).all():
        raise InputError(f"The weights must be real, finite and {shape}, but are {factors.dtype} and {factors.shape}.")
    return factors.astype(float).ravel()
