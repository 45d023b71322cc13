"""The part of an image that a mask, padding or saturation has set to one value. It says nothing of the noise."""

import numpy as np
from scipy import ndimage

_LEAST_SIDE = 7  # pixels; noise leaves no constant square this large
_LEAST_SHARE = 0.01  # of the pixels
_MOST_ELSEWHERE = 0.2  # of the other pixels; a value that is commoner there is the ground of a drawing, or no photon
_MOST_VALUES = 2**14


def masked_region(planes: np.ndarray) -> np.ndarray | None:
    """True where (planes, H, W) is masked; None if it is nowhere."""
    values, counts = np.unique(planes.flat[:: planes.size // _MOST_VALUES | 1], return_counts=True)
    if counts.max() < _LEAST_SHARE * counts.sum() or min(planes.shape[1:]) < _LEAST_SIDE:
        return None
    has_value = planes == values[counts.argmax()]
    # A cheap first sieve: every such square has a run in one of these rows.
    if not ndimage.minimum_filter1d(has_value[:, ::_LEAST_SIDE], _LEAST_SIDE).any():
        return None
    square = (1, _LEAST_SIDE, _LEAST_SIDE)
    cores = ndimage.minimum_filter(has_value, square)
    if not cores.any():
        return None
    # Further than the square reaches, for the corners of a round outline.
    masked = has_value & ndimage.maximum_filter(cores, (1, 2 * _LEAST_SIDE - 1, 2 * _LEAST_SIDE - 1))
    elsewhere = has_value & ~ndimage.maximum_filter(cores, square)
    if masked.all() or elsewhere.sum() > _MOST_ELSEWHERE * (~masked).sum():
        return None
    return masked


def without_mask(planes: np.ndarray) -> np.ndarray:
    """With NaN where they are masked."""
    masked = masked_region(planes)
    return planes if masked is None else np.where(masked, np.nan, planes)
