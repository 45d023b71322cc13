"""Pixels that cannot belong to the image: a few hot or dead ones, or many impulses."""

import numpy as np

_AROUND = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]).T


def mend_hot_pixels(planes: np.ndarray, height: float) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The indices of lone pixels that stand more than `height` off their neighbours, and values to put there."""
    suspect = np.zeros(planes.shape, bool)
    if min(planes.shape[1:]) > 2:
        for plane, flags in zip(planes, suspect, strict=True):
            steps = abs(np.diff(plane)) > height
            flags[:, 1:] |= steps
            flags[:, :-1] |= steps
    k, i, j = np.nonzero(suspect)
    rows, columns = (
        n - 1 - abs(n - 1 - abs(p[:, None] + d)) for p, d, n in zip((i, j), _AROUND, planes.shape[1:], strict=True)
    )
    around = planes[k[:, None], rows, columns]
    middle = np.median(around, 1)
    # The second farthest neighbour, so that a pair of hot pixels is found, but a thin line is not.
    spread = np.sort(abs(around - middle[:, None]), 1)[:, -2]
    hot = abs(planes[k, i, j] - middle) > height + 6 * spread
    return (k[hot], i[hot], j[hot]), middle[hot]


def find_impulses(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels are impulses, and the planes with a local median in their place."""
    from scipy.ndimage import median_filter

    middle = median_filter(planes, (1, 5, 5))
    distance = abs(planes - middle)
    spread = median_filter(distance, (1, 5, 5))
    extreme = (planes == planes.min()) | (planes == planes.max())
    impulses = extreme & (distance > 0)
    if impulses.mean() < 0.005:  # not salt and pepper, so impulses may take any value
        impulses = distance > 3 * spread + 3 * np.median(distance) + 0.02
    mended = np.where(impulses, middle, planes)
    return impulses, mended
