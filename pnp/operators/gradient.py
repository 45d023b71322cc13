"""Periodic forward differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnp.operators.base import Operator, cached_like
from pnp.operators.inverse import frequencies


class Gradient(Operator):
    """(..., *shape) -> (..., len(shape), *shape): the difference along each axis, over that axis's `spacing`."""

    circulant = exact_adjoint = True

    def __init__(self, shape: Sequence[int], spacing: Sequence[float] | None = None) -> None:
        self.shape, self.out_shape = tuple(shape), (len(shape), *shape)
        self.spacing = tuple(spacing or (1.0,) * len(shape))
        self._axes = list(zip(range(-len(shape), 0), self.spacing, strict=True))
        self._norm = math.hypot(*(2 * math.sin(math.pi * (shape[a] // 2) / shape[a]) / h for a, h in self._axes))

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([_over(x.roll(-1, axis) - x, h) for axis, h in self._axes], -len(self.out_shape))

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = y.unbind(-len(self.out_shape))
        first, *others = (_over(d.roll(1, axis) - d, h) for d, (axis, h) in zip(parts, self._axes, strict=True))
        return sum(others, first)

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        axes = zip(frequencies(self.shape, like), self.spacing, strict=True)
        return torch.stack([(2 / h * torch.sin(math.pi * f)) ** 2 for f, h in axes]).sum(0)


def _over(difference: Tensor, spacing: float) -> Tensor:
    return difference if spacing == 1 else difference / spacing
