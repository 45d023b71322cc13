"""A spline under tension through scattered samples of a plane: kriging with a Matérn covariance (Stein 1999).

Its smoothness, reach, grain and noise are the likeliest for the samples. At a smoothness of 1 and a long reach it is
the biharmonic fill. Points are (samples, 2), as row and column.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slower parts only when they are used
from scipy import linalg, special
from scipy.spatial import KDTree
from scipy.spatial.distance import squareform

# The search starts at the first of each, and stays between the other two.
_SMOOTHNESS = (1.5, 0.4, 4.0)  # from a rough fractal to a field with three derivatives
_REACH_IN_GAPS = (8.0, 0.5, 300.0)
_NOISE = (1e-6, 1e-11, 1.0)  # the least keeps the solve stable
_STRETCH = (1.0, 0.4, 2.5)
_USUAL_GRAIN = 0.1  # the logarithm of a stretch; a prior, so that a few samples invent none
_FIRST_STEPS = (0.5, 1.0, 4.0, 0.2, 0.2)  # in their logarithms
_TOLERANCE = 0.2  # in those, and in the log likelihood
_MOST_TRIES = 200
_PATCHES_A_SIDE = 2
_PATCH_SAMPLES = 250

# A dense solve takes the cube of its samples, so the plane is filled in blocks, each from the samples around it.
_USUAL_SAMPLES = 600
_FEWEST_SAMPLES = 100
_MOST_SAMPLES = 2000
_MARGIN = 1 / 2  # of a block's side, for its samples
_OVERLAP = 1 / 8  # of a block's side, over which it fades into the next

Block = tuple[range, range]
Window = tuple[slice, ...]


class Spline(NamedTuple):
    smoothness: float  # Matérn's ν
    reach: float  # in pixels; values further apart have little in common
    noise: float  # its variance, over the field's
    # Ridges and valleys run one way. These stretch distances down the columns, and down a diagonal.
    stretch: float = 1.0
    diagonal_stretch: float = 1.0

    def covariance(self, offsets: np.ndarray) -> np.ndarray:
        """Of two values that are `offsets` apart: (..., 2)."""
        upright, diagonal = np.log([self.stretch, self.diagonal_stretch])
        distance = np.linalg.norm(offsets @ linalg.expm([[upright, diagonal], [diagonal, -upright]]), axis=-1)
        order = self.smoothness
        scaled = np.maximum(distance, 1e-9) * math.sqrt(2 * order) / self.reach
        return 2 ** (1 - order) / special.gamma(order) * scaled**order * special.kv(order, scaled)

    def fill(self, plane: np.ndarray, known: np.ndarray, filled: np.ndarray) -> Iterator[None]:
        """Writes its values at all pixels into `filled`. It yields after each block, so that a caller may stop."""
        weights = np.zeros(plane.shape)
        for block in _blocks((range(len(plane)), range(plane.shape[1])), known):
            around = _surroundings(block, known)
            window = _widened(block, _OVERLAP, plane.shape)
            pairs = zip(window, around, strict=True)
            inner = tuple(slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)
            values = self._through(plane[around], known[around])[inner]
            weight = np.outer(*(_fade(span, wide) for span, wide in zip(block, window, strict=True)))
            weights[window] += weight
            filled[window] += weight / weights[window] * (values - filled[window])
            yield

    def _through(self, plane: np.ndarray, known: np.ndarray) -> np.ndarray:
        """A level, plus one copy of the covariance about each sample."""
        points = np.argwhere(known)
        points = points[:: math.ceil(len(points) / _MOST_SAMPLES)]
        fit = _Samples(points, plane).fit(self)
        spikes = np.zeros(plane.shape)
        spikes[tuple(points.T)] = fit.heights
        rows, columns = plane.shape
        lower_half = self.covariance(np.moveaxis(np.mgrid[:rows, 1 - columns : columns], 0, -1))
        bump = np.vstack([lower_half[:0:-1, ::-1], lower_half])
        return fit.level + scipy.signal.fftconvolve(bump, spikes, "valid")


class _Fit(NamedTuple):
    level: float
    heights: np.ndarray
    cost: float  # the negative log likelihood, at the likeliest level and variance


class _Samples:
    def __init__(self, points: np.ndarray, plane: np.ndarray) -> None:
        self._values = plane[tuple(points.T)]
        # On a grid many pairs have the same offset, and the covariance is slow.
        places = points @ [1, 1j]
        first, second = np.triu_indices(len(points), 1)
        offsets, self._pairs = np.unique(places[second] - places[first], return_inverse=True)
        self._offsets = np.stack([offsets.real, offsets.imag], axis=-1)

    def fit(self, spline: Spline) -> _Fit:
        count = len(self._values)
        matrix = squareform(spline.covariance(self._offsets)[self._pairs])
        np.fill_diagonal(matrix, spline.covariance(np.zeros(2)) + spline.noise)
        factor = linalg.cho_factor(matrix)
        shares = linalg.cho_solve(factor, np.ones(count))
        level = shares @ self._values / shares.sum()
        heights = linalg.cho_solve(factor, self._values - level)
        variance = max(heights @ (self._values - level) / count, np.finfo(float).tiny)
        return _Fit(level, heights, count / 2 * math.log(variance) + np.log(factor[0].diagonal()).sum())


def best_spline(plane: np.ndarray, known: np.ndarray) -> Spline:
    """The likeliest for the samples in a few patches."""
    points = np.argwhere(known)
    patches = [_Samples(points[np.sort(patch)], plane) for patch in _patches(points)]
    gap = known.mean() ** -0.5
    start, lowest, highest = np.log([_SMOOTHNESS, gap * np.array(_REACH_IN_GAPS), _NOISE, _STRETCH, _STRETCH]).T

    def cost(logarithms: np.ndarray) -> float:
        spline = Spline(*np.exp(logarithms))
        grain = np.log([spline.stretch, spline.diagonal_stretch]) / _USUAL_GRAIN
        return sum(patch.fit(spline).cost for patch in patches) + float(grain @ grain) / 2

    simplex = np.vstack([start, start + np.diag(_FIRST_STEPS)])
    options = {"initial_simplex": simplex, "xatol": _TOLERANCE, "fatol": _TOLERANCE, "maxfev": _MOST_TRIES}
    best = scipy.optimize.minimize(
        cost, start, method="Nelder-Mead", bounds=scipy.optimize.Bounds(lowest, highest), options=options
    )
    return Spline(*np.exp(best.x).tolist())


def _patches(points: np.ndarray) -> list[np.ndarray]:
    """The indices of the samples in each."""
    if len(points) <= 2 * _PATCH_SAMPLES:
        return [np.arange(len(points))]
    shares = (np.arange(_PATCHES_A_SIDE) + 1 / 2) / _PATCHES_A_SIDE
    middles = list(product(*np.quantile(points, shares, axis=0).T))
    return list(KDTree(points).query(middles, _PATCH_SAMPLES)[1])


def _blocks(block: Block, known: np.ndarray) -> Iterator[Block]:
    rows, columns = block
    if _count_around(block, known) <= _USUAL_SAMPLES:
        yield block
        return
    if len(rows) > len(columns):
        halves = [(half, columns) for half in _halves(rows)]
    else:
        halves = [(rows, half) for half in _halves(columns)]
    for half in halves:
        yield from _blocks(half, known)


def _halves(span: range) -> list[range]:
    return [span[: len(span) // 2], span[len(span) // 2 :]]


def _count_around(block: Block, known: np.ndarray) -> int:
    return int(known[_widened(block, _MARGIN, known.shape)].sum())


def _surroundings(block: Block, known: np.ndarray) -> Window:
    """In a void, the margin grows until it holds enough samples, on every side that has any."""
    margin = _MARGIN
    while True:
        window = _widened(block, margin, known.shape)
        points = np.argwhere(known[window]) + [span.start for span in window]
        if known[window].shape == known.shape or _surround(points, block, window, known.shape):
            return window
        margin *= 2


def _surround(points: np.ndarray, block: Block, window: Window, shape: tuple[int, ...]) -> bool:
    if len(points) < _FEWEST_SAMPLES:
        return False
    for span, wide, side, places in zip(block, window, shape, points.T, strict=True):
        lacks_before = places.min() > span.start and wide.start > 0
        lacks_after = places.max() < span[-1] and wide.stop < side
        if lacks_before or lacks_after:
            return False
    return True


def _widened(block: Block, share: float, shape: tuple[int, ...]) -> Window:
    margin = math.ceil(share * max(map(len, block)))
    pairs = zip(block, shape, strict=True)
    return tuple(slice(max(span.start - margin, 0), min(span.stop + margin, side)) for span, side in pairs)


def _fade(span: range, wide: slice) -> np.ndarray:
    """1 within the span, and falling towards 0 beyond it."""
    return np.interp(range(wide.start, wide.stop), [wide.start - 1, span.start, span[-1], wide.stop], [0, 1, 1, 0]) ** 2
