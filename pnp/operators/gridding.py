"""The torch twin of FINUFFT: Fourier sums by interpolation in a finer FFT, on any device."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant

_OVERSAMPLING = 2
_SHARPNESS = 2.3  # of the kernel, for each cell of its width: the best at that oversampling
_QUADRATURE_NODES = 64


class _Axis(NamedTuple):
    length: int  # of the finer FFT
    cells: Tensor  # (samples, width): those that each sample reads
    weights: Tensor  # (samples, width)
    scaling: Tensor  # of each pixel, which undoes the kernel's roll-off


class Gridding:
    """Its errors are about `tolerance`, and its two directions are exact adjoints. `like` is complex.

    The kernel is the "exponential of a semicircle" (Barnett, Magland and af Klinteberg 2019).
    """

    def __init__(self, radians: np.ndarray, shape: tuple[int, ...], tolerance: float, like: Tensor) -> None:
        width = math.ceil(-math.log10(tolerance)) + 1
        self._shape = shape
        self._down = _axis(radians[0], shape[0], width, like)
        self._across = _axis(radians[1], shape[1], width, like)
        self._scaling = torch.outer(self._down.scaling, self._across.scaling)

    def to_samples(self, x: Tensor) -> Tensor:
        height, width = self._shape
        padded = F.pad(x * self._scaling, (0, self._across.length - width, 0, self._down.length - height))
        spectrum = torch.fft.fft2(padded.roll((-(height // 2), -(width // 2)), (-2, -1))).flatten(-2)
        y = x.new_zeros(*x.shape[:-2], len(self._down.cells))
        for row, weight in zip(self._down.cells.unbind(1), self._down.weights.unbind(1), strict=True):
            values = spectrum.index_select(-1, self._cells_in(row)).unflatten(-1, self._across.cells.shape)
            y = y + weight * (values * self._across.weights).sum(-1)
        return y

    def to_pixels(self, y: Tensor) -> Tensor:
        height, width = self._shape
        fine_shape = (self._down.length, self._across.length)
        spectrum = y.new_zeros(*y.shape[:-1], math.prod(fine_shape))
        for row, weight in zip(self._down.cells.unbind(1), self._down.weights.unbind(1), strict=True):
            values = (y * weight).unsqueeze(-1) * self._across.weights
            spectrum.index_add_(-1, self._cells_in(row), values.flatten(-2))
        padded = torch.fft.ifft2(spectrum.unflatten(-1, fine_shape), norm="forward")
        x = padded.roll((height // 2, width // 2), (-2, -1)).narrow(-2, 0, height).narrow(-1, 0, width)
        return x * self._scaling

    def _cells_in(self, row: Tensor) -> Tensor:
        """Of the flattened spectrum. One row of the kernel at a time bounds the memory."""
        return (row.long().unsqueeze(1) * self._across.length + self._across.cells).flatten()


def _axis(radians: np.ndarray, pixels: int, width: int, like: Tensor) -> _Axis:
    length = next_fast_len(_OVERSAMPLING * max(pixels, width), real=True)
    places = radians.astype(float)[:, None] * length / (2 * math.pi)
    cells = np.ceil(places - width / 2) + np.arange(width)

    nodes, node_weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    phases = np.outer(np.arange(pixels) - pixels // 2, nodes) * math.pi * width / length
    roll_off = np.cos(phases) @ (node_weights * _kernel(nodes, width)) * width / 2
    return _Axis(
        length=length,
        cells=torch.from_numpy((cells % length).astype(np.int32)).to(like.device),
        weights=constant(_kernel((cells - places) * 2 / width, width), like),
        scaling=constant(1 / roll_off, like),
    )


def _kernel(z: np.ndarray, width: int) -> np.ndarray:
    """On [−1, 1]."""
    return np.exp(_SHARPNESS * width * (np.sqrt(np.maximum(1 - z**2, 0)) - 1))
