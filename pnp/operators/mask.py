"""Operators that drop pixels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import as_tensor, constant
from pnp.errors import InputError
from pnp.operators.base import Identity, Operator
from pnp.operators.cache import cached_like, derived_from


class Selection(Operator):
    """The base class of operators that keep some entries as they are and drop the rest."""

    exact_adjoint = True

    def norm(self, like: Tensor | None = None) -> float:
        return 1.0

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())

    def _factors(self) -> tuple[Operator, Operator]:
        return self, Identity(self.shape)


class Mask(Selection):
    """Keeps the observed pixels, and zeroes the others.

    Parameters
    ----------
    observed : array_like
        (..., H, W): true, or not zero, where a pixel was measured. Leading axes broadcast against the image's.
        A tensor may be updated in place.

    Examples
    --------
    >>> Mask([[True, False]])(torch.tensor([[3.0, 4.0]]))
    tensor([[3., 0.]])
    """

    def __init__(self, observed: Any) -> None:
        self.observed = as_tensor(observed)
        if self.observed.ndim < 2:
            raise InputError(f"A mask needs two axes or more, not the shape {tuple(self.observed.shape)}.")
        if not isinstance(observed, Tensor):  # our own copy, so it may as well be small
            self.observed = self.observed != 0
        self.shape = tuple(self.observed.shape[-2:])
        self.out_shape = self.shape

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y)

    def normal(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)

    @derived_from("observed")
    def normal_diagonal(self, like: Tensor) -> Tensor:
        return constant(self.observed != 0, like)

    def _forward(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)


class Window(Selection):
    """Crops a scene to the frame that was measured. After a periodic operator, it makes the boundary open.

    Parameters
    ----------
    shape : sequence of int
        Of the scene, in pixels.
    frame : sequence of int
        The shape of the part that is kept.
    start : sequence of int
        The index in the scene of the frame's first pixel.
    """

    _coisometry = True

    def __init__(self, shape: Sequence[int], frame: Sequence[int], start: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.out_shape = tuple(frame)
        self.start = tuple(start)
        self._margins: list[tuple[int, int]] = []  # before and after the frame, last axis first as `F.pad` takes them
        for size, kept, before in zip(shape, frame, start, strict=True):
            self._margins.insert(0, (before, size - kept - before))
        self._padding = [margin for pair in self._margins for margin in pair]

    def first_guess(self, y: Tensor) -> Tensor:
        # Each edge fades into the opposite one, so that the scene wraps around without a jump.
        for later_axes, (before, after) in enumerate(self._margins):
            axis = -1 - later_axes
            gap = before + after
            ramp = constant(torch.arange(1, gap + 1), y) / (gap + 1)
            ramp = ramp.view(gap, *[1] * later_axes)
            first = y.narrow(axis, 0, 1)
            last = y.narrow(axis, -1, 1)
            bridge = last + (first - last) * ramp
            y = torch.cat([bridge.narrow(axis, after, before), y, bridge.narrow(axis, 0, after)], axis)
        return y

    def normal(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)

    @cached_like
    def normal_diagonal(self, like: Tensor) -> Tensor:
        return self._adjoint(like.real.new_ones(self.out_shape))

    def _bands(self) -> list[list[int]]:
        """For each axis, the indices from the frame's end, round the scene, to its start."""
        margins = zip(self.shape, reversed(self._margins), strict=True)
        return [[index % size for index in range(-after, before)] for size, (before, after) in margins]

    def _forward(self, x: Tensor) -> Tensor:
        return F.pad(x, [-margin for margin in self._padding])

    def _adjoint(self, y: Tensor) -> Tensor:
        return F.pad(y, self._padding)
