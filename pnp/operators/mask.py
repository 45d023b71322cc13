"""Operators that drop pixels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import as_tensor, constant
from pnp.errors import InputError
from pnp.operators.base import Identity, Operator, cached_like


class Selection(Operator):
    """Keeps some entries as they are and drops the rest."""

    exact_adjoint = True
    _norm = 1.0

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())

    def _factors(self) -> tuple[Operator, Operator]:
        return self, Identity(self.shape)


class Mask(Selection):
    """Keeps the pixels where `observed` is true, and zeroes the others. Leading axes broadcast."""

    def __init__(self, observed: Any) -> None:
        self.observed = as_tensor(observed) != 0
        if self.observed.ndim < 2:
            raise InputError(f"A mask needs two axes or more, not the shape {tuple(self.observed.shape)}.")
        self.shape = self.out_shape = tuple(self.observed.shape[-2:])

    @cached_like
    def normal_diagonal(self, like: Tensor) -> Tensor:
        return constant(self.observed, like)

    def _forward(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)

    normal, first_guess = _forward, _adjoint


class Window(Selection):
    """The part of a scene of `shape` that has the size `frame` and begins at `start`."""

    _coisometry = True

    def __init__(self, shape: Sequence[int], frame: Sequence[int], start: Sequence[int]) -> None:
        self.shape, self.out_shape = tuple(shape), tuple(frame)
        sides = zip(shape, frame, start, strict=True)
        self._margins = [margin for size, n, s in reversed(list(sides)) for margin in (s, size - n - s)]

    def _forward(self, x: Tensor) -> Tensor:
        return F.pad(x, [-margin for margin in self._margins])

    def _adjoint(self, y: Tensor) -> Tensor:
        return F.pad(y, self._margins)

    @cached_like
    def normal_diagonal(self, like: Tensor) -> Tensor:
        return self._adjoint(like.real.new_ones(self.out_shape))

    def normal(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)

    def first_guess(self, y: Tensor) -> Tensor:
        """Each edge fades into the opposite one, so that the scene wraps around without a jump."""
        for k in range(len(self.shape)):
            axis, (before, after) = -1 - k, self._margins[2 * k : 2 * k + 2]
            ramp = constant(torch.arange(1, before + after + 1), y) / (before + after + 1)
            first, last = y.narrow(axis, 0, 1), y.narrow(axis, -1, 1)
            bridge = last + (first - last) * ramp.view(-1, *(1,) * k)
            y = torch.cat([bridge.narrow(axis, after, before), y, bridge.narrow(axis, 0, after)], axis)
        return y
