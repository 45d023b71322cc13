"""Where the rays of a CT scan run. Lengths are in pixel widths; x points right and y up, from the image's centre."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnp.errors import InputError


class Rays(NamedTuple):
    """The rays that are steep in the image or in its transpose: ray r crosses row i at column offset + slope·i."""

    transposed: bool
    places: np.ndarray  # in the flattened sinogram
    offset: np.ndarray
    slope: np.ndarray
    starts: np.ndarray  # of the runs of neighbouring rays in one view, and the end of the last


@dataclass(frozen=True, eq=False)
class Geometry:
    shape: tuple[int, ...]
    angles: np.ndarray  # radians
    bins: int
    center: float
    pitch: float  # of the bins, on a detector scaled back to pass through the axis
    source: float  # distance from the axis; infinite for a parallel beam

    def __post_init__(self) -> None:
        if len(self.shape) != 2 or min(*self.shape, self.bins) < 1:
            raise InputError(f"CT needs an image shape (H, W) and a bin or more, not {self.shape} and {self.bins}.")
        if self.angles.ndim != 1 or not self.angles.size or not np.isfinite([*self.angles, self.center]).all():
            raise InputError("The angles must be a list of finite degrees, and the centre a finite number of bins.")
        if not self.source > math.hypot(*self.shape) / 2:
            raise InputError(
                f"The source is {self.source:.4g} pixels from the axis, inside the {self.shape} image; "
                "give the distances and the bin size in one unit."
            )

    @property
    def positions(self) -> np.ndarray:
        return (np.arange(self.bins) - self.center) * self.pitch

    def rays(self) -> list[Rays]:
        cos, sin, t = np.cos(self.angles)[:, None], np.sin(self.angles)[:, None], self.positions
        row, column = (self.shape[0] - 1) / 2 - t * sin, (self.shape[1] - 1) / 2 + t * cos
        down, right = -cos - t / self.source * sin, -sin + t / self.source * cos
        steep = abs(down) >= abs(right)
        sets = []
        for transposed, chosen, major, minor, along, across in (
            (False, steep, row, column, down, right),
            (True, ~steep, column, row, right, down),
        ):
            index, slope = np.flatnonzero(chosen), across[chosen] / along[chosen]
            if index.size:
                starts = np.flatnonzero((np.diff(index, prepend=-2) > 1) | (index % self.bins == 0))
                offset = minor[chosen] - slope * major[chosen]
                sets.append(Rays(transposed, index, offset, slope, np.append(starts, index.size)))
        return sets
