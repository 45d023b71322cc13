"""Where the rays of a CT scan run. Lengths are in pixel widths; x points right and y up, from the image's centre."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnp.errors import InputError


class Rays(NamedTuple):
    """The rays that are steep in the image or in its transpose: ray r crosses row i at column offset + slope·i.

    Attributes
    ----------
    transposed : bool
        Whether rows and columns are those of the transposed image.
    places : ndarray
        Each ray's index in the flattened sinogram.
    offset : ndarray
        The column at which each ray crosses row 0.
    slope : ndarray
        In columns per row, between −1 and 1.
    starts : ndarray
        Where each run of neighbouring rays in one view begins, and where the last ends.
    """

    transposed: bool
    places: np.ndarray
    offset: np.ndarray
    slope: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class Geometry:
    """A parallel or fan beam scan of one slice.

    Parameters
    ----------
    shape : tuple of int
        Of the image, (H, W) in pixels.
    angles : ndarray
        Of the views, in radians.
    bins : int
        How many the detector has.
    center : float
        The bin to which the rotation axis projects.
    pitch : float
        The width of a bin in pixels, on a detector scaled back to pass through the axis.
    source : float
        The distance from the source to the axis in pixels; infinite for a parallel beam.
    """

    shape: tuple[int, ...]
    angles: np.ndarray
    bins: int
    center: float
    pitch: float
    source: float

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
        """The distance of each bin from the axis, in pixels."""
        return (np.arange(self.bins) - self.center) * self.pitch

    def misses_image(self) -> np.ndarray:
        """Find the rays that pass by the image.

        Returns
        -------
        ndarray
            (views, bins): true where a ray touches no pixel.
        """
        fan_angles = np.arctan(self.positions / self.source)
        normals = self.angles[:, None] - (fan_angles if math.isfinite(self.source) else 0)
        height, width = self.shape
        reach = (width + 1) / 2 * abs(np.cos(normals)) + (height + 1) / 2 * abs(np.sin(normals))
        return abs(self.positions * np.cos(fan_angles)) >= reach

    def rays(self) -> list[Rays]:
        """Sort the rays by whether they cross the rows or the columns more steeply.

        Returns
        -------
        list of Rays
            One set for the image and one for its transpose, less any that is empty.
        """
        cos = np.cos(self.angles)[:, None]
        sin = np.sin(self.angles)[:, None]
        # The point where each ray meets the detector through the axis, and its direction there.
        row = (self.shape[0] - 1) / 2 - self.positions * sin
        column = (self.shape[1] - 1) / 2 + self.positions * cos
        fan_slope = self.positions / self.source
        down = -cos - fan_slope * sin
        right = -sin + fan_slope * cos

        steep = abs(down) >= abs(right)
        sets = []
        if steep.any():
            sets.append(self._chosen_rays(steep, row, column, down, right, transposed=False))
        if not steep.all():
            sets.append(self._chosen_rays(~steep, column, row, right, down, transposed=True))
        return sets

    def _chosen_rays(
        self,
        chosen: np.ndarray,
        row: np.ndarray,
        column: np.ndarray,
        down: np.ndarray,
        right: np.ndarray,
        transposed: bool,
    ) -> Rays:
        places = np.flatnonzero(chosen)
        slope = right[chosen] / down[chosen]
        offset = column[chosen] - slope * row[chosen]
        follows_a_gap = np.diff(places, prepend=-2) > 1
        begins_a_view = places % self.bins == 0
        starts = np.flatnonzero(follows_a_gap | begins_a_view)
        return Rays(transposed, places, offset, slope, np.append(starts, places.size))
