"""Where the images of a scanner's file lie in the patient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnp.diagnostics import note

_TO_RIGHT_AND_FRONT = np.diag([-1.0, -1, 1, 1])  # from ISMRMRD's left and back, which are DICOM's
_SAME_PLACE = 1e-2  # mm
_SAME_DIRECTION = 1e-3
_UNEVEN = (
    "The images are not one stack of even, parallel slices, so the output's position and directions are those of its "
    "first image; choose one stack with --slices."
)


class Place(NamedTuple):
    """Towards the patient's left, back and head."""

    centre: np.ndarray  # of the field of view, in mm
    directions: np.ndarray  # as columns: along the readout, the phase encoding and the slice's normal

    @property
    def is_known(self) -> bool:
        """Simulations and some converters leave zeros."""
        is_orthonormal = np.allclose(self.directions.T @ self.directions, np.eye(3), atol=_SAME_DIRECTION)
        return is_orthonormal and bool(np.isfinite(self.centre).all())

    def moved(self, distance: float) -> "Place":
        """Along its normal."""
        return self._replace(centre=self.centre + distance * self.directions[:, 2])


def affine_of(places: Sequence[Place], shape: Sequence[int], spacing: Sequence[float]) -> np.ndarray | None:
    """As a `Picture` has it, for slices of (H, W) at these `places`. None if the file does not tell."""
    first = places[0]
    if not all(place.is_known for place in places):
        return None
    steps = first.directions * spacing[::-1]
    moves = np.diff([place.centre for place in places], axis=0)
    are_parallel = all(np.allclose(place.directions, first.directions, atol=_SAME_DIRECTION) for place in places)
    if not (are_parallel and np.allclose(moves, moves[:1], atol=_SAME_PLACE)):
        note("uneven-slices", _UNEVEN)
    elif len(moves) and abs(moves[0] @ first.directions[:, 2]) > _SAME_PLACE:  # or else it is a film of one slice
        steps[:, 2] = moves.mean(0)
    affine = np.eye(4)
    affine[:3, :3] = steps
    affine[:3, 3] = first.centre - steps[:, :2] @ [shape[1] // 2, shape[0] // 2]
    return _TO_RIGHT_AND_FRONT @ affine
