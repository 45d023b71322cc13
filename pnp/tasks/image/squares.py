"""Small squares, spread over an image, in which a result is compared with its data. Their cost has a bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.scaling import Units
from pnp.noise.likeness import SIDE

Mapping = Callable[[Tensor, int, int], Tensor]  # of a part of an image, with its top and left in the data

_WINDOW = 4 * SIDE  # pixels a side
_MOST_WINDOWS_A_SIDE = 3


@dataclass(frozen=True)
class Squares:
    shape: tuple[int, ...]  # (H, W), of the data
    units: Units
    reach: int = 0  # pixels that a mapping needs around a square

    @property
    def exist(self) -> bool:
        return min(self.shape) >= SIDE / 2 + 2 * self.reach

    @torch.no_grad()
    def of(self, image: Tensor, mapping: Mapping = lambda part, *_: part) -> np.ndarray:
        """(N, C, h, w), in working units. The (C, H, W) image, and what is made of it, may be finer than the data."""
        factor = image.shape[-1] // self.shape[-1]
        squares = []
        for rows, columns in product(*(_windows(side, _WINDOW + 2 * self.reach) for side in self.shape)):
            part = self.units.inward(image[:, *_enlarged(factor, rows, columns)].cpu()).float()
            mapped = mapping(part, rows.start, columns.start).numpy()
            lengths = [span.stop - span.start for span in (rows, columns)]
            for box in product(*map(self._spans, lengths)):
                squares.append(mapped[:, *_enlarged(mapped.shape[1] // lengths[0], *box)])
        return np.stack(squares)

    def data_and_fit(self, x: Tensor, image: Tensor, measure: Mapping) -> tuple[np.ndarray, np.ndarray]:
        """Of the data `x`, and of what the result predicts of them. In holes, both are the same."""
        fit = self.of(image, measure)
        data = self.of(x)
        data = np.where(np.isfinite(data), data, fit)
        return data, fit.clip(max=data.max())  # the data's highlights may be clipped

    def _spans(self, window: int) -> list[slice]:
        side = window - 2 * self.reach
        length = min(SIDE, side)
        starts = self.reach + np.linspace(0, side - length, math.ceil(side / length)).astype(int)
        return [slice(start, start + length) for start in starts]


def _windows(side: int, length: int) -> list[slice]:
    count = min(math.ceil(side / length / 1.5), _MOST_WINDOWS_A_SIDE)
    length = min(length, side)
    middles = (np.arange(count) + 0.5) * side / count
    return [slice(start, start + length) for start in (middles - length / 2).astype(int).clip(0, side - length)]


def _enlarged(factor: int, *box: slice) -> list[slice]:
    return [slice(factor * span.start, factor * span.stop) for span in box]
