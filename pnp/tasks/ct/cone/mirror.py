"""The line about which an image is its own mirror image. The mean view of a full turn is so about the axis."""

import math

import numpy as np

# Slopes across the line are compared, since air that is not level would move the line of the values themselves.
from pnp.tasks.ct.geometry.lean import MOST_TILT

_COARSEST_PARTS = 64  # the first smoothing is this part of the width, so that a leaning line is still in reach
_FINEST_SMOOTHING = 1.5  # bins, against noise and the detector's fixed pattern
_SMOOTHING_STEP = 3
_LEAST_ENERGY = 0.02  # of the whole image's; an overlap with less mirrors itself by chance
_LEAST_LIKENESS = 0.4  # a correlation; noise reaches half of this
_SURE_DEVIATIONS = 5  # a tilt that fits better than none by fewer standard errors is chance
_LEAST_GAIN = 2e-5  # of the slopes' energy for each square degree; the grid alone gives a ball a tenth of this
_LEAST_POINTS = 16


def mirror_line(
    image: np.ndarray, center: float | None, tilt: float | None, start: float | None = None
) -> tuple[float, float] | None:
    """Its column at the middle row, and its lean in degrees. Whichever is given stays. None if there is no line.

    `start` is a column that is known to be near it.
    """
    smoothings = [max(image.shape[1] / _COARSEST_PARTS, _FINEST_SMOOTHING)]
    while smoothings[-1] > _FINEST_SMOOTHING:
        smoothings.append(max(smoothings[-1] / _SMOOTHING_STEP, _FINEST_SMOOTHING))
    moves_center = center is None
    if center is None:
        center = _upright_line(image, smoothings[0]) if start is None else start
    if center is None:
        return None

    line = np.array([center, tilt or 0.0])
    for smoothing in smoothings:
        pairs = _MirroredPairs(image, smoothing, line)
        if len(pairs) < _LEAST_POINTS or not np.ptp(image):
            return float(line[0]), float(line[1])
        line, cost = _refined(pairs, line, [moves_center, tilt is None])
    if tilt is None:
        # A round object mirrors itself about any line through its middle.
        upright, upright_cost = _refined(pairs, np.array([center, 0.0]), [moves_center, False])
        chance = _SURE_DEVIATIONS**2 * cost / len(pairs)
        unseen = _LEAST_GAIN * line[1] ** 2 * float((pairs.slopes(*line) ** 2).sum())
        if upright_cost <= cost + chance + unseen or abs(line[1]) > MOST_TILT:
            line = upright
    return float(line[0]), float(line[1])


def _upright_line(image: np.ndarray, smoothing: float) -> float | None:
    """To half a bin. Mirroring takes column i to 2·center − i, so a convolution tries every center at once."""
    from scipy.ndimage import gaussian_filter
    from scipy.signal import fftconvolve

    slopes = gaussian_filter(image.astype(float), smoothing, order=(0, 1), mode="nearest")
    energies = (slopes**2).sum(0)
    if not energies.any():
        return None
    agreement = -fftconvolve(slopes, slopes, axes=1).sum(0)
    overlap_energies = np.convolve(energies, np.ones(len(energies)))
    likeness = agreement / (overlap_energies + _LEAST_ENERGY * energies.sum())
    if likeness.max() < _LEAST_LIKENESS:
        return None
    return float(likeness.argmax()) / 2


class _MirroredPairs:
    """Points on both sides of a line, which move with it. They lie so far apart that their errors hardly agree."""

    def __init__(self, image: np.ndarray, smoothing: float, line: np.ndarray) -> None:
        from scipy.ndimage import gaussian_filter, spline_filter

        rows, columns = image.shape
        self._middle_row = (rows - 1) / 2
        self._splines = []
        for order in ((1, 0), (0, 1)):
            slopes = gaussian_filter(image.astype(float), smoothing, order, mode="nearest")
            self._splines.append(spline_filter(slopes, mode="nearest"))

        spacing = 2 * smoothing
        along, across = np.meshgrid(np.arange(0, rows, spacing), np.arange(smoothing, columns, spacing))
        self._along = along.ravel() - self._middle_row
        self._across = np.outer([-1, 1], across)
        row, column = self._places(*line)
        is_inside = (abs(row - self._middle_row) <= rows / 2) & (spacing < column) & (column < columns - 1 - spacing)
        self._along = self._along[is_inside.all(0)]
        self._across = self._across[:, is_inside.all(0)]

    def __len__(self) -> int:
        return len(self._along)

    def slopes(self, center: float, tilt: float) -> np.ndarray:
        """Across the line: (2, pairs). Those of a mirrored pair add up to 0."""
        from scipy.ndimage import map_coordinates

        places = self._places(center, tilt)
        down, right = (map_coordinates(spline, places, mode="nearest", prefilter=False) for spline in self._splines)
        return right * math.cos(math.radians(tilt)) - down * math.sin(math.radians(tilt))

    def _places(self, center: float, tilt: float) -> np.ndarray:
        cos = math.cos(math.radians(tilt))
        sin = math.sin(math.radians(tilt))
        row = self._middle_row + self._along * cos - self._across * sin
        column = center + self._across * cos + self._along * sin
        return np.stack([row, column])


def _refined(pairs: _MirroredPairs, line: np.ndarray, is_free: list[bool]) -> tuple[np.ndarray, float]:
    """The free ones of (center, tilt) by least squares, and the sum of the squares."""
    from scipy.optimize import least_squares

    line = line.copy()

    def mismatch(values: np.ndarray) -> np.ndarray:
        line[is_free] = values
        return pairs.slopes(*line).sum(0)

    best = line[is_free]
    if any(is_free):
        best = least_squares(mismatch, best, xtol=1e-6, gtol=None).x
    cost = float((mismatch(best) ** 2).sum())
    return line, cost
