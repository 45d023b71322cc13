"""The TV half of an ADMM iteration in two passes.

Images are (items, channels, depth, height, width). Differences add an axis of directions after the channels: down and
across for an image, whose depth is 1, and all three for a volume. The inner loops run along a row and have no tests,
so that the compiler vectorises them.
"""

import numpy as np

from pnp.native import Part, serial, tasks_of, threaded, uncounted

_DEPTH = 0
_HEIGHT = 1
_WIDTH = 2
_AXES = 3


@threaded
def shrink_differences(
    part: Part,
    x: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
    thresholds: np.ndarray,
    gains: np.ndarray,
    keep: float,
    periodic: bool,
    new_z: np.ndarray,
    new_u: np.ndarray,
) -> None:
    """With v = gains·∇x + keep·z + u, set new_z to the isotropic shrinkage of v, and new_u to v − new_z.

    Parameters
    ----------
    x : ndarray
        The images.
    z, u : ndarray
        The copy of their differences, and its scaled multiplier.
    thresholds : ndarray
        One for each item, in the units of the differences.
    gains : ndarray
        For each direction, the relaxation over the spacing of the pixels.
    keep : float
        1 less the relaxation.
    periodic : bool
        Whether the differences that wrap around are shrunk too.
    new_z, new_u : ndarray
        Receive the results.

    Examples
    --------
    >>> x = np.array([0.0, 3.0]).reshape(1, 1, 1, 1, 2)
    >>> z, u, new_z, new_u = np.zeros((4, 1, 1, 2, 1, 1, 2))
    >>> shrink_differences(x, z, u, np.ones(1), np.ones(2), 0.0, True, new_z, new_u)
    >>> new_z[0, 0, 1].ravel().round(6)
    array([ 2., -2.])
    """
    items, channels, directions, depth, height, width = z.shape
    x, z, u, new_z, new_u = uncounted((x, z, u, new_z, new_u))
    squares = np.empty(width, thresholds.dtype)
    for task in tasks_of(part, items * depth * height):
        item = task // (depth * height)
        plane = task // height % depth
        row = task % height

        # Build v in new_u, and move the part that is not to be shrunk to new_z.
        squares[:] = 0
        for channel in range(channels):
            for direction in range(directions):
                axis = direction + _AXES - directions
                line = (item, channel, direction, plane, row)
                v = new_u[line]
                free = new_z[line]
                multiplier = u[line]
                for j in range(width):
                    v[j] = multiplier[j]
                    free[j] = 0
                _add_relaxed_difference(x[item, channel], axis, plane, row, gains[direction], keep, z[line], v)
                if not periodic:  # a difference that wraps around costs nothing
                    for j in range(_first_wrapping_column(axis, plane, row, depth, height, width), width):
                        free[j] = v[j]
                        v[j] = 0
                for j in range(width):
                    squares[j] += v[j].real * v[j].real + v[j].imag * v[j].imag

        # Shrinkage takes the share min(1, threshold / |v|) away.
        threshold = thresholds[item]
        least = threshold * threshold + np.finfo(thresholds.dtype).tiny
        share = squares  # reuses the memory
        for j in range(width):
            share[j] = threshold / np.sqrt(max(squares[j], least))

        for channel in range(channels):
            for direction in range(directions):
                v = new_u[item, channel, direction, plane, row]
                shrunk = new_z[item, channel, direction, plane, row]
                for j in range(width):
                    shrunk[j] += v[j] - v[j] * share[j]
                    v[j] *= share[j]


@threaded
def pull(part: Part, z: np.ndarray, u: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Set out = ∇ᴴ(z − u).

    Parameters
    ----------
    z, u : ndarray
        The copy of the differences, and its scaled multiplier.
    gains : ndarray
        For each direction, 1 over the spacing of the pixels.
    out : ndarray
        Receives the images.

    Examples
    --------
    >>> z = np.array([0.0, 0.0, 1.0, 0.0]).reshape(1, 1, 2, 1, 1, 2)
    >>> out = np.empty((1, 1, 1, 1, 2))
    >>> pull(z, np.zeros_like(z), np.ones(2), out)
    >>> out.ravel()
    array([-1.,  1.])
    """
    items, channels, directions, depth, height, width = z.shape
    across = directions - 1
    for task in tasks_of(part, items * channels * depth * height):
        planes_before = task // height
        item = planes_before // (channels * depth)
        channel = planes_before // depth % channels
        plane = planes_before % depth
        row = task % height
        result = out[item, channel, plane, row]

        z_here = z[item, channel, across, plane, row]
        u_here = u[item, channel, across, plane, row]
        gain = gains[across]
        result[0] = gain * (z_here[width - 1] - u_here[width - 1] - z_here[0] + u_here[0])
        for j in range(width - 1):
            result[j + 1] = gain * (z_here[j] - u_here[j] - z_here[j + 1] + u_here[j + 1])

        for direction in range(across):
            if direction + _AXES - directions == _DEPTH:
                behind = (item, channel, direction, (plane - 1) % depth, row)
            else:
                behind = (item, channel, direction, plane, (row - 1) % height)
            z_behind = z[behind]
            u_behind = u[behind]
            z_here = z[item, channel, direction, plane, row]
            u_here = u[item, channel, direction, plane, row]
            gain = gains[direction]
            for j in range(width):
                result[j] += gain * (z_behind[j] - u_behind[j] - z_here[j] + u_here[j])


@serial
def _add_relaxed_difference(
    x: np.ndarray, axis: int, plane: int, row: int, gain: float, keep: float, z: np.ndarray, v: np.ndarray
) -> None:
    """v += gain·(the forward difference along `axis` of one row of the volume x) + keep·z."""
    depth, height, width = x.shape
    here = x[plane, row]
    if axis == _WIDTH:
        last = width - 1
        for j in range(last):
            v[j] += gain * (here[j + 1] - here[j]) + keep * z[j]
        v[last] += gain * (here[0] - here[last]) + keep * z[last]
        return
    ahead = x[plane, (row + 1) % height]
    if axis == _DEPTH:
        ahead = x[(plane + 1) % depth, row]
    for j in range(width):
        v[j] += gain * (ahead[j] - here[j]) + keep * z[j]


@serial
def _first_wrapping_column(axis: int, plane: int, row: int, depth: int, height: int, width: int) -> int:
    """From which column on a row's differences along `axis` wrap around; `width` if none does."""
    if axis == _WIDTH:
        return width - 1
    if axis == _HEIGHT and row == height - 1:
        return 0
    if axis == _DEPTH and plane == depth - 1:
        return 0
    return width
