"""The axis of a stack of slices, which may lean: it then meets each row of the detector at another bin."""

import math
from typing import NamedTuple

import numpy as np

MOST_TILT = 10  # degrees; an axis that is found to lean more is the search's own error

_LEAST_ERROR = 0.1  # bins, of one row's axis
_STANDARD_ERRORS = 4


class AxisLine(NamedTuple):
    center: float  # the bin at the `row`
    row: float
    tilt: float = 0.0  # degrees, by which it leans to higher bins as the rows go on

    def at(self, row: float) -> float:
        return self.center + (row - self.row) * math.tan(math.radians(self.tilt))

    def offsets(self, bins: int) -> np.ndarray:
        """For each bin, how many rows further on a slice lies there, since it is square to the axis.

        Whole rows keep each reading's own noise, flat field and faults.
        """
        return np.rint((self.center - np.arange(bins)) * math.tan(math.radians(self.tilt))).astype(int)


def line_through(axes: dict[int, float]) -> AxisLine | None:
    """From the axes of some rows. None unless they clearly lean."""
    if len(axes) < 2:
        return None
    rows = np.array(list(axes), float)
    centers = np.array(list(axes.values()))
    heights = rows - rows.mean()
    slope = heights @ centers / (heights @ heights)
    misses = centers - centers.mean() - slope * heights
    error = max(math.sqrt(misses @ misses / max(len(rows) - 2, 1)), _LEAST_ERROR)
    tilt = math.degrees(math.atan(slope))
    if abs(slope) * np.linalg.norm(heights) < _STANDARD_ERRORS * error or abs(tilt) > MOST_TILT:
        return None
    return AxisLine(float(centers.mean()), float(rows.mean()), tilt)
