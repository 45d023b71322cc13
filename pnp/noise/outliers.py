"""Pixels that cannot belong to the image: a few hot or dead ones, or many impulses."""

import numpy as np

NEIGHBOUR_ROWS = np.array([-1, -1, -1, 0, 0, 1, 1, 1])
NEIGHBOUR_COLUMNS = np.array([-1, 0, 1, -1, 1, -1, 0, 1])

# All the numbers here are judgements.
HOT_SPREADS = 6  # a hot pixel stands this far outside its neighbours' spread, so texture is safe
IMPULSE_WINDOW = (1, 5, 5)  # within a plane; its median holds while under half are impulses
LEAST_SALT_AND_PEPPER = 0.005  # of the pixels; with fewer at the extremes, any value may be wrong
IMPULSE_SPREADS = 3  # times the local spread, and as many times that of the whole image
LEAST_IMPULSE = 0.02  # of white; it guards smooth, clean areas, where both spreads are 0


def mend_hot_pixels(planes: np.ndarray, height: float) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The indices of lone pixels more than `height` off their neighbours, and values to put there."""
    plane, row, column = np.nonzero(_beside_a_step(planes, height))
    neighbours = planes[plane[:, None], *neighbours_of(row, column, planes.shape[1:])]
    median = np.median(neighbours, axis=1)
    # The second farthest neighbour, so that a pair of hot pixels is found, but a thin line is not.
    spread = np.sort(abs(neighbours - median[:, None]), axis=1)[:, -2]
    hot = abs(planes[plane, row, column] - median) > height + HOT_SPREADS * spread
    return (plane[hot], row[hot], column[hot]), median[hot]


def neighbours_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the eight around each of some pixels."""
    return _mirrored(rows[:, None] + NEIGHBOUR_ROWS, shape[0]), _mirrored(
        columns[:, None] + NEIGHBOUR_COLUMNS, shape[1]
    )


def _beside_a_step(planes: np.ndarray, height: float) -> np.ndarray:
    """A cheap first sieve, which goes a plane at a time to spare memory."""
    suspect = np.zeros(planes.shape, bool)
    if min(planes.shape[1:]) < 3:
        return suspect
    for plane, flags in zip(planes, suspect, strict=True):
        steps = abs(np.diff(plane)) > height
        flags[:, 1:] |= steps
        flags[:, :-1] |= steps
    return suspect


def _mirrored(indices: np.ndarray, size: int) -> np.ndarray:
    """Indices just past either end are reflected back inside."""
    last = size - 1
    return last - abs(last - abs(indices))


def find_impulses(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels are impulses, and the planes with a local median in their place. White is 1."""
    from scipy.ndimage import median_filter

    median = median_filter(planes, IMPULSE_WINDOW)
    distance = abs(planes - median)
    extreme = (planes == planes.min()) | (planes == planes.max())
    impulses = extreme & (distance > 0)
    if impulses.mean() < LEAST_SALT_AND_PEPPER:
        local_limit = IMPULSE_SPREADS * median_filter(distance, IMPULSE_WINDOW)
        overall_limit = IMPULSE_SPREADS * np.median(distance)
        impulses = distance > local_limit + overall_limit + LEAST_IMPULSE
    return impulses, np.where(impulses, median, planes)
