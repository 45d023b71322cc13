"""The units of a k-space trajectory, and the image that it calls for."""

import math
from typing import Any

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.limits import MAX_PIXELS, check_size

# Where each convention puts the edge of k-space.
_EDGES = {"runs over ±0.5": 0.5, "runs over ±1": 1.0, "is in radians": math.pi}
_OVERSHOOT = 1.3  # a measured trajectory may pass its nominal edge by this factor
_SLACK = 0.05  # of a cycle; rounding must not add two pixels to the image
_SHORT_REACH = 0.35  # of the edge; no one enlarges an image by more


def in_cycles(points: np.ndarray, size: Any) -> tuple[np.ndarray, tuple[int, int]]:
    """The trajectory, (..., 2), in cycles per field of view, and the image's shape: `size`, or what it resolves."""
    reach = abs(points).reshape(-1, 2).max(0)
    if not reach.any():
        raise InputError("The trajectory is zero throughout; give the samples' places in k-space.")
    convention = next((name for name, edge in _EDGES.items() if reach.max() <= _OVERSHOOT * edge), None)
    if size is None:
        if convention:
            raise InputError(f"The trajectory {convention}, which tells no image size; give --size.")
        side = 2 * math.ceil(reach.max() - _SLACK)
        return points, _shape_of(side)

    shape = _shape_of(size)
    edge = np.array(shape) / 2
    if (reach / edge).max() > _SHORT_REACH:
        return points, shape
    if convention is None:
        note(
            "trajectory-too-narrow",
            "The trajectory reaches only the middle of this size's k-space; it must be in cycles per field of view.",
        )
        return points, shape
    note("trajectory-scaled", f"The trajectory {convention}, so it was scaled to cycles per field of view.")
    return points * edge / _EDGES[convention], shape


def _shape_of(size: Any) -> tuple[int, int]:
    sides = np.ravel(size)
    is_numeric = sides.dtype.kind in "iuf" and len(sides) in (1, 2)
    if not (is_numeric and np.isfinite(sides).all() and (sides >= 1).all() and (sides % 1 == 0).all()):
        raise InputError(f"The size must be a whole number of pixels, or two, not {size}.")
    shape = (int(sides[0]), int(sides[-1]))
    check_size("The image for this trajectory and size", shape, MAX_PIXELS)
    return shape
