"""A grid of kernels over an image's frame, and the blur of any part of that image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant
from pnp.operators import Operator, VaryingBlur
from pnp.operators.mask import Window

Box = tuple[slice, slice]

# The unrolled network's data step filters each share of the data by its own kernel. So a coarse grid, whose
# neighbours may be unlike, gets kernels in between, which leaves the blur as it is.
_FINE_ENOUGH = 9  # kernels a side
_LEAST_SPACING = 32  # pixels; nor are they closer than twice their own side, which would be slow
_CROP_SIDES = (128, 384)  # pixels
_CROPS_A_SIDE = 3


@dataclass(frozen=True, eq=False)
class KernelGrid:
    kernels: np.ndarray  # (rows, columns, h, w)
    frame: tuple[int, ...]  # the outermost kernels are at its corners
    corner: tuple[int, int] = (0, 0)  # of the part that is worked on

    @classmethod
    def over(cls, kernels: np.ndarray, frame: Sequence[int]) -> "KernelGrid":
        counts = []
        for count, side in zip(kernels.shape[:2], frame, strict=True):
            gaps = min(_FINE_ENOUGH - 1, side // max(_LEAST_SPACING, 2 * max(kernels.shape[2:])))
            counts.append(1 + (count - 1) * max(gaps // max(count - 1, 1), 1))
        return cls(resampled(kernels, counts), tuple(frame))

    def from_corner(self, top: int | None, left: int | None) -> "KernelGrid":
        return replace(self, corner=(self.corner[0] + (top or 0), self.corner[1] + (left or 0)))

    def blur(self, rows: np.ndarray, columns: np.ndarray) -> VaryingBlur:
        """Of a periodic scene, whose pixels are at these rows and columns of the part."""
        return VaryingBlur.of_part(self.kernels, self.frame, rows + self.corner[0], columns + self.corner[1])

    def behind(self, window: Operator, rows: np.ndarray, columns: np.ndarray) -> Operator:
        """Of a scene that is seen through `window`, at these rows and columns. Its margins have their edge's blur."""
        if not isinstance(window, Window):
            return self.blur(rows, columns)
        rows, columns = (
            np.pad(seen, (start, side - start - len(seen)), "edge")
            for seen, start, side in zip((rows, columns), window.start, window.shape, strict=True)
        )
        return window @ self.blur(rows, columns)

    def crops(self, shape: Sequence[int]) -> list[tuple[Box, np.ndarray]]:
        """A few, each with the kernel at its middle, in which to measure the noise and the kernels' error."""
        spans = []
        for side in shape:
            length = min(int(np.clip(side // _CROPS_A_SIDE, *_CROP_SIDES)), side)
            starts = np.unique(np.linspace(0, side - length, min(math.ceil(side / length), _CROPS_A_SIDE)).astype(int))
            spans.append([slice(start, start + length) for start in starts])
        crops = [((rows, columns), self.at_middle(rows, columns)) for rows, columns in product(*spans)]
        least_power = min((kernel**2).sum() for _, kernel in crops)
        # A sharp part shows nothing of a kernel's error.
        return [(box, kernel) for box, kernel in crops if (kernel**2).sum() <= max(least_power, 0.5)]

    def blurred_shares(self, like: Tensor) -> Tensor:
        """For each pixel of the part: 0 among kernels that are single points, and 1 among others."""
        blurs = np.count_nonzero(self.kernels, axis=(2, 3)) > 1
        down, across = (self._shares(axis, np.arange(side)) for axis, side in enumerate(like.shape[-2:]))
        return torch.mm(constant(down @ blurs, like), constant(across.T, like)).clamp(0, 1)

    def at_middle(self, *spans: slice) -> np.ndarray:
        down, across = (self._shares(axis, np.mean([span.start, span.stop])) for axis, span in enumerate(spans))
        return np.einsum("r,c,rchw->hw", down, across, self.kernels, optimize=True)

    def _shares(self, axis: int, pixels: np.ndarray) -> np.ndarray:
        count = self.kernels.shape[axis]
        return _tents(np.interp(pixels + self.corner[axis], (0, max(self.frame[axis] - 1, 1)), (0, count - 1)), count)


def resampled(kernels: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """The same blur, as a grid of so many rows and columns."""
    for axis, count in enumerate(counts):
        given = kernels.shape[axis]
        if count != given:
            shares = _tents(np.linspace(0, given - 1, count), given)
            kernels = np.moveaxis(np.tensordot(shares, kernels, (1, axis)), 0, axis)
    return kernels


def _tents(places: np.ndarray, count: int) -> np.ndarray:
    """The share of each of `count` kernels, along a new last axis, at fractional indices."""
    return (1 - abs(np.subtract.outer(places, np.arange(count)))).clip(0)
