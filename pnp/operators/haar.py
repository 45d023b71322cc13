"""The undecimated Haar frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.base import Isometry, Operator


class Haar(Isometry):
    """(..., H, W) -> (..., 3·levels + 1, H, W): periodic Parseval analysis, finest bands first, the average last."""

    def __init__(self, shape: Sequence[int], levels: int = 3) -> None:
        if levels < 1:
            raise InputError(f"A Haar frame needs one level or more, not {levels}.")
        self.shape, self.levels = tuple(shape), levels
        self.out_shape = (*self.shape[:-2], 3 * levels + 1, *self.shape[-2:])

    def _forward(self, x: Tensor) -> Tensor:
        bands = []
        for level in range(self.levels):
            low, high = _split(x / 4, 2**level, -2)
            x, across = _split(low, 2**level, -1)
            bands += [across, *_split(high, 2**level, -1)]
        return torch.stack([*bands, x], -3)

    def _adjoint(self, y: Tensor) -> Tensor:
        *bands, x = y.unbind(-3)
        for level in reversed(range(self.levels)):
            across, down, diagonal = bands[3 * level : 3 * level + 3]
            x = _merge(_merge(x, across, 2**level, -1), _merge(down, diagonal, 2**level, -1), 2**level, -2) / 4
        return x


class Synthesis(Operator):
    """The adjoint of a Parseval frame: coefficients to image."""

    _coisometry = exact_adjoint = True
    _norm = 1.0

    def __init__(self, frame: Isometry) -> None:
        self.frame, self.shape, self.out_shape = frame, frame.out_shape, frame.shape

    def _forward(self, x: Tensor) -> Tensor:
        return self.frame._adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.frame._forward(y)

    first_guess = _adjoint


def _split(x: Tensor, shift: int, axis: int) -> tuple[Tensor, Tensor]:
    neighbour = x.roll(-shift, axis)
    return x + neighbour, x - neighbour


def _merge(low: Tensor, high: Tensor, shift: int, axis: int) -> Tensor:
    return low + high + (low - high).roll(shift, axis)
