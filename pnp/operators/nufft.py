"""Fourier sums between a grid of pixels and arbitrary frequencies: by FINUFFT on the CPU, and in torch elsewhere."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import has_values
from pnp.operators.cache import cached_like
from pnp.operators.gridding import Gridding

# Relative errors.
_SINGLE_TOLERANCE = 1e-6
_ROUGH_TOLERANCE = 1e-3
# For each pixel of the longer side, since rounding the frequencies shifts the outer pixels most.
_SINGLE_ROUNDING_PER_PIXEL = 2.4e-7
_DOUBLE_TOLERANCE_PER_PIXEL = 1e-14
_ROUGH_OVERSAMPLING = 1.25


class _Accuracy(NamedTuple):
    tolerance: float
    dtype: type = np.complex128  # in which FINUFFT works
    oversampling: float = 2.0

    def options(self) -> dict[str, Any]:
        # Left to itself, FINUFFT may take another grid for each direction, and they would not be exact adjoints.
        # It would also print a line at each call that has more threads than there are whole cores.
        return {"eps": self.tolerance, "upsampfac": self.oversampling, "showwarn": 0}


@cache
def has_finufft() -> bool:
    """On macOS it brings an OpenMP of its own, and that aborts the process beside torch's."""
    return sys.platform != "darwin" and find_spec("finufft") is not None


class FourierSums:
    """yⱼ = Σₚ xₚ·exp(−i·ωⱼ·p) and its adjoint, where pixels p count from index ``size // 2``.

    `radians` holds the ωⱼ, as (2, samples). Samples lie along the last axis of y. Sums that are `rough` have errors of
    10⁻³ in single precision, and take a fifth of the time.
    """

    def __init__(self, radians: np.ndarray, shape: tuple[int, ...], rough: bool = False) -> None:
        if max(radians.max(), -radians.min()) > math.pi:
            radians = (radians + math.pi) % (2 * math.pi) - math.pi
        self.radians = np.ascontiguousarray(radians)
        self.shape = shape
        self._rough = rough

    def to_samples(self, x: Tensor) -> Tensor:
        if _suits_finufft(x):
            return _ByFinufft.apply(x, self, False)
        return self.twin(x).to_samples(x)

    def to_pixels(self, y: Tensor) -> Tensor:
        if _suits_finufft(y):
            return _ByFinufft.apply(y, self, True)
        return self.twin(y).to_pixels(y)

    @cached_like
    def twin(self, like: Tensor) -> Gridding:
        return Gridding(self.radians, self.shape, self._accuracy(like.dtype == torch.complex128).tolerance, like)

    def array_to_samples(self, x: np.ndarray) -> np.ndarray:
        if not has_finufft():
            return self.to_samples(torch.from_numpy(x)).numpy()
        import finufft

        accuracy = self._accuracy(x.dtype == np.complex128)
        images: np.ndarray = np.ascontiguousarray(x.reshape(-1, *self.shape), accuracy.dtype)
        down, across = self._points(accuracy)
        y = finufft.nufft2d2(down, across, images, isign=-1, nthreads=torch.get_num_threads(), **accuracy.options())
        return y.reshape(*x.shape[:-2], -1).astype(x.dtype, copy=False)

    def array_to_pixels(self, y: np.ndarray) -> np.ndarray:
        if not has_finufft():
            return self.to_pixels(torch.from_numpy(y)).numpy()
        import finufft

        accuracy = self._accuracy(y.dtype == np.complex128)
        rows: np.ndarray = np.ascontiguousarray(y.reshape(-1, y.shape[-1]), accuracy.dtype)
        down, across = self._points(accuracy)

        def transform(some_rows: np.ndarray) -> np.ndarray:
            return finufft.nufft2d1(down, across, some_rows, self.shape, isign=1, nthreads=1, **accuracy.options())

        # FINUFFT's own threads add to one grid in whichever order they finish, so no two calls would round alike.
        threads = min(torch.get_num_threads(), len(rows))
        if threads == 1:
            x = transform(rows)
        else:
            with ThreadPoolExecutor(threads) as pool:
                x = np.concatenate(list(pool.map(transform, np.array_split(rows, threads))))
        return x.reshape(*y.shape[:-1], *self.shape).astype(y.dtype, copy=False)

    def _points(self, accuracy: _Accuracy) -> np.ndarray:
        return self.radians.astype(np.finfo(accuracy.dtype).dtype, copy=False)

    def _accuracy(self, is_double: bool) -> _Accuracy:
        side = max(self.shape)
        if is_double:
            return _Accuracy(_SINGLE_TOLERANCE if self._rough else _DOUBLE_TOLERANCE_PER_PIXEL * side)
        if not self._rough:  # FINUFFT's error in single precision grows to 10⁻⁴ on a large image
            return _Accuracy(_SINGLE_TOLERANCE)
        fits_single = _SINGLE_ROUNDING_PER_PIXEL * side < _ROUGH_TOLERANCE
        return _Accuracy(_ROUGH_TOLERANCE, np.complex64 if fits_single else np.complex128, _ROUGH_OVERSAMPLING)


def _suits_finufft(values: Tensor) -> bool:
    return values.device.type == "cpu" and has_values(values) and has_finufft()


class _ByFinufft(torch.autograd.Function):
    """Each direction is the other's gradient."""

    @staticmethod
    def forward(context: Any, values: Tensor, sums: FourierSums, to_pixels: bool) -> Tensor:
        context.sums = sums
        context.to_pixels = to_pixels
        array = values.numpy(force=True)
        if to_pixels:
            return torch.from_numpy(sums.array_to_pixels(array))
        return torch.from_numpy(sums.array_to_samples(array))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _ByFinufft.apply(gradient, context.sums, not context.to_pixels), None, None
