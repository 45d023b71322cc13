"""Specks: a few small clusters of pixels that lie far outside the range of all the others.

A speck is a plateau with a cliff all round, as a hot pixel or a saturated grain of dust is. A star fades into its
ground, and a line or an object is larger.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pnp.noise.outliers import HOT_SPREADS, neighbours_of

WIDEST = 5  # pixels a side
_BULK = (0.01, 0.99)  # quantiles
_MOST_VALUES = 2**16  # enough for those
_MOST_SHARE = 0.002  # of the pixels, beside one cluster of the widest; more are photons, or the noise's own tail
_PLATEAU = 0.5  # a cluster's least height over its greatest


class Specks(NamedTuple):
    places: tuple[np.ndarray, ...]  # plane, row and column
    ground: np.ndarray  # the level around each pixel's cluster
    is_lone: np.ndarray


def find_specks(planes: np.ndarray, widest: int = WIDEST) -> Specks | None:
    """In (planes, H, W), where holes are NaN."""
    sample = planes.flat[:: planes.size // _MOST_VALUES | 1]
    sample = sample[np.isfinite(sample)]
    if min(planes.shape[1:]) < 3 or not len(sample):
        return None
    low, high = np.quantile(sample, _BULK)
    margin = (high - low) / 2
    parts = [_clusters(number, plane, low - margin, high + margin, widest) for number, plane in enumerate(planes)]
    if not any(parts):
        return None
    *index, ground, sizes, is_speck = map(np.concatenate, zip(*filter(None, parts), strict=True))

    # Beside real objects that are as extreme, a small one is more likely real too, and does no harm.
    values = planes[*index]
    low = values[~is_speck].min(initial=low)
    high = values[~is_speck].max(initial=high)
    is_speck &= abs(values - (low + high) / 2) > high - low
    if not 0 < is_speck.sum() <= _MOST_SHARE * planes.size + WIDEST**2 * len(planes):
        return None
    return Specks(tuple(axis[is_speck] for axis in index), ground[is_speck], sizes[is_speck] == 1)


def _clusters(number: int, plane: np.ndarray, low: float, high: float, widest: int) -> tuple[np.ndarray, ...]:
    """For each pixel beyond `low` and `high`: its index, its cluster's ground and size, and whether that is a speck."""
    is_extreme = ((plane < low) | (plane > high)) & np.isfinite(plane)
    if not is_extreme.any():
        return ()
    rows, columns = np.nonzero(is_extreme)
    around = neighbours_of(rows, columns, plane.shape)
    is_hole = ~np.isfinite(plane[around])
    linked = is_extreme.copy()
    linked[around[0][is_hole], around[1][is_hole]] = True  # an object may go on under a hole
    _, labels = np.unique(ndimage.label(linked, np.ones((3, 3)))[0][rows, columns], return_inverse=True)

    def least(values: np.ndarray) -> np.ndarray:
        """Of each pixel's cluster."""
        minima = np.full(labels.max() + 1, np.inf)
        np.minimum.at(minima, labels, values)
        return minima[labels]

    def most(values: np.ndarray) -> np.ndarray:
        return -least(-values)

    is_rim = ~(is_extreme[around] | is_hole)
    rim = plane[around].astype(float)
    has_rim = most(is_rim.any(1) * 1.0) > 0
    rim_low = np.where(has_rim, least(rim.min(1, where=is_rim, initial=np.inf)), low)
    rim_high = np.where(has_rim, most(rim.max(1, where=is_rim, initial=-np.inf)), low)
    ground = (rim_low + rim_high) / 2
    heights = abs(plane[rows, columns] - ground)
    sizes = np.bincount(labels)[labels]

    is_small = np.maximum(most(rows) - least(rows), most(columns) - least(columns)) < widest
    # A hole within a small object is to be filled with it. A pair of pixels is too little to be one.
    is_whole = (sizes <= 2) | (most(is_hole.any(1) * 1.0) == 0)
    is_plateau = least(heights) > _PLATEAU * most(heights)
    has_cliff = least(heights) > (high - low) / 2 + HOT_SPREADS * (rim_high - rim_low)
    is_speck = is_small & is_whole & is_plateau & has_cliff
    return np.full_like(rows, number), rows, columns, ground, sizes, is_speck
