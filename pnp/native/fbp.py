"""The back-projection of filtered views, for parallel and fan beams: each pixel interpolates each view."""

import math

import numpy as np

from pnp.native import Part, serial, tasks_of, threaded
from pnp.native.lanes import LANES, floor, gather_either_way, lane_numbers, load, maximum, minimum, store

_ROWS_A_TASK = 8  # they and one view stay in a thread's cache


@threaded
def smear(
    part: Part,
    image: np.ndarray,
    width: int,
    views: np.ndarray,
    bins: int,
    angles: np.ndarray,
    curvature: float,
    pitch: float,
    center: float,
) -> None:
    """Add to each pixel what it reads from each view, times the square of its magnification.

    Parameters
    ----------
    image : ndarray
        Its rows are filled up to a multiple of `LANES`; changed in place.
    width : int
        Of the image without that.
    views : ndarray
        Each has a zero before its bins, and `OVERREAD` after them. Beyond its ends a view goes on as it ends.
    bins : int
        In each view.
    angles : ndarray
        Of the views, in radians.
    curvature : float
        1 over the distance from the source to the axis, in pixels; 0 for a parallel beam.
    pitch, center : float
        The width of a bin at the axis in pixels, and the bin to which the axis projects.
    """
    for task in tasks_of(part, math.ceil(len(image) / _ROWS_A_TASK)):
        _smear_rows(image, width, views, bins, angles, curvature, pitch, center, task * _ROWS_A_TASK)


@serial
def _smear_rows(
    image: np.ndarray,
    width: int,
    views: np.ndarray,
    bins: int,
    angles: np.ndarray,
    curvature: float,
    pitch: float,
    center: float,
    top: int,
) -> None:
    height, row_length = image.shape
    lanes = lane_numbers(image)
    middle = (width - 1) / 2
    for view in range(len(views)):
        cos = math.cos(angles[view])
        sin = math.sin(angles[view])
        first_bin = view * views.shape[1] + 1
        for row in range(top, min(top + _ROWS_A_TASK, height)):
            up = (height - 1) / 2 - row
            for column in range(0, width, LANES):
                right = minimum(lanes + (column - middle), middle)  # the filling might lie behind the source
                magnification = 1 / (right * (-sin * curvature) + (1 + up * cos * curvature))
                position = (right * (cos / pitch) + up * sin / pitch) * magnification + center
                position = minimum(maximum(position, 0), bins - 1)
                left = floor(position)
                before = gather_either_way(views, first_bin, left)
                after = gather_either_way(views, first_bin + 1, left)
                value = before + (position - left) * (after - before)
                at = row * row_length + column
                store(image, at, load(image, at) + value * (magnification * magnification))
