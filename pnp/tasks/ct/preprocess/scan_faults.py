"""The values of a sinogram that no object explains. Arrays are (views, bins), of line integrals.

Each test has to pass over real things that look alike: a pore is a dip in every view, a wire
a spike, and a tube about the axis a pair of stripes.
"""

import numpy as np
from scipy import ndimage

from pnp.tasks.ct.preprocess.rays import noise_by_thickness
from pnp.tasks.ct.preprocess.sinogram import (
    GAUSSIAN_MEDIAN,
    bridged,
    is_truncated,
    mirrored,
    running_median,
    some_views,
)

# All the numbers here are judgements.
_WINDOW = 7  # bins; its median passes over faults up to three bins wide
_WIDE_WINDOW = 15
_TRACK_WINDOW = 81  # for a particle that flew along the row
_VIEW_WINDOW = 5

_SURE_SIGMAS = 6  # Gaussian noise all but never gets so far
_LIKELY_SIGMAS = 3  # for the fringe of a spot, and for faint ones in a scan that is full of them
_FULL_OF_SPOTS = 1e-3  # of the rays
_OVER_OUTLINE = 1.2  # times a view's steepest step. No pore or slit is deeper than the outline is steep
_OVER_WIRE = 3  # times the spike that most views have
_CHANGE_QUANTILE = 0.99
_OVER_CHANGE = 2  # times that quantile of the rises over the nearby views
_SUM_WINDOW = 9  # views
_SUM_DEVIATIONS = 2
_UNEVEN_BY_CHANCE = 1.2

_DEAD_VIEWS = 0.05  # a column that fails in this share of the views is not trusted in the rest
_FEWEST_DEAD_VIEWS = 3
_FALTERING_OVER_WIRE = 2
_PASSING_SHARE = 0.6  # of its height; a fault bends its neighbours by half at most
_STRETCHES = 12  # of a scan
_SHORTEST_STRETCH = 8  # views
_VIEWS_FOR_A_MEDIAN = 32
_MIRROR_SHARE = 0.4  # of a stripe's height; with as much at the other side of the axis, it is a circle
_MIRROR_WINDOW = 5  # bins, since no tube is quite centred

_FEWEST_CLIPPED = 10  # rays
_CLIPPED_OVER_OTHERS = 5  # times as many as share any of the next values
_NEXT_VALUES = 5

_THIN_QUANTILE = 0.1
_BLOCKED_EXCESS = 1.5  # over the thickest rays; under a quarter of their photons are left
_ODD_SUM = 0.4  # of the usual sum
_ODD_DEVIATIONS = 8  # median absolute ones
_SUDDEN = 0.25  # of the usual sum, from one view to the next


def clipped(sinogram: np.ndarray) -> np.ndarray:
    """Rays that share the largest value, as those do whose count was raised from zero before the logarithm."""
    at_top = sinogram == sinogram.max()
    if at_top.sum() >= _FEWEST_CLIPPED and not at_top.all():
        _, counts = np.unique(sinogram[~at_top], return_counts=True)
        if len(counts) > _NEXT_VALUES and at_top.sum() > _CLIPPED_OVER_OTHERS * counts[-_NEXT_VALUES:].max():
            return at_top
    return np.zeros_like(at_top)


def often_empty(is_empty: np.ndarray) -> np.ndarray:
    """For each bin, whether it has no reading in many more views than its neighbours, or in all."""
    views = is_empty.sum(0)
    excess = views - running_median(views[None], _WINDOW)[0]
    return (excess >= max(_DEAD_VIEWS * len(is_empty), _FEWEST_DEAD_VIEWS)) | is_empty.all(0)


class Spikes:
    """How far each value stands from its neighbours, and how far noise and the object could take it."""

    def __init__(self, sinogram: np.ndarray) -> None:
        self._sinogram = sinogram
        self._smooth = running_median(sinogram, _WINDOW)
        self._height = sinogram - self._smooth
        self._sigma = np.interp(self._smooth, *noise_by_thickness(sinogram))
        self._outline = _outline(self._smooth)
        self._sure = np.maximum(_SURE_SIGMAS * self._sigma, self._outline)

    def dead_columns(self, center: float | None) -> np.ndarray:
        """For each bin, whether it is stuck, or far off in many views."""
        views = len(self._sinogram)
        enough = max(_DEAD_VIEWS * views, _FEWEST_DEAD_VIEWS)
        height = np.where(self._gentle_ends(), 0, self._height)
        views_off = (abs(height) > self._sure).sum(0)
        suspect = views_off >= enough
        if suspect.any() and not suspect.all():
            # A wire lingers in a column where it turns back, but it is as high in the others.
            wire = np.median(self._height[:, ~suspect].max(1))
            # One close to the axis lingers in all its columns, and shows in nearly every view.
            passing = self._height[:, views_off < views / 2].max(1, initial=0)
            wire = max(wire, np.quantile(passing, _THIN_QUANTILE))
            is_off = (height > np.maximum(self._sure, _OVER_WIRE * wire)) | (height < -self._sure)
            suspect &= is_off.sum(0) >= enough
        if center is not None:
            suspect &= ~is_circle(self._height.mean(0), center)
        return suspect | self._stuck() | self._faltering(center)

    def spots(self) -> np.ndarray:
        """Zingers and bright spots, and lone readings that are far too dark. They last for a view or two."""
        in_time = self._sinogram - running_median(self._sinogram.T, _VIEW_WINDOW).T
        depth = np.minimum(-self._height, -in_time)
        bright = depth > self._sure
        likely = _LIKELY_SIGMAS * self._sigma
        if bright.mean() > _FULL_OF_SPOTS:
            bright = self._if_no_worse(depth > np.maximum(likely, self._outline / 2), bright)
        if bright.any():  # then there may be wider ones too, which pull the narrow median down with them
            wide = running_median(self._sinogram, _WIDE_WINDOW)
            depth = np.minimum(wide - self._sinogram, -in_time)
            is_wide = depth > np.maximum(_SURE_SIGMAS * self._sigma, _outline(wide))
            bright = self._if_no_worse(bright | is_wide, bright)
        fringe = ndimage.maximum_filter1d(bright, 3) & (depth > likely)

        wire = np.median(self._height.max(1))
        dark = np.minimum(self._height, in_time) > np.maximum(self._sure, _OVER_WIRE * wire)
        spots = bright | fringe | dark | self._tracks(in_time)
        spots[self._is_harmed_by(spots)] = False
        return spots

    def _if_no_worse(self, more: np.ndarray, spots: np.ndarray) -> np.ndarray:
        """`more` spots, unless bridging them makes the views' sums less even, as a lattice's gaps do."""
        if np.array_equal(more, spots):
            return spots
        with_more, without = (abs(sums - predicted).mean() for sums, predicted in map(self._sums, (more, spots)))
        return more if with_more <= _UNEVEN_BY_CHANCE * without else spots

    def _sums(self, spots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each view once the `spots` are bridged, and as its neighbours predict that."""
        sums = bridged(self._sinogram, spots).sum(1, dtype=float)
        return sums, running_median(sums[None], _SUM_WINDOW)[0]

    def _is_harmed_by(self, spots: np.ndarray) -> np.ndarray:
        """For each view, whether the others predict its sum clearly worse once the `spots` are bridged.

        A fault adds to its view's sum. Along a lattice's rows, or a sheet's edge, the matter has only moved aside.
        """
        if not spots.any():
            return np.zeros(len(spots), bool)
        before = self._sinogram.sum(1, dtype=float)
        after, predicted = self._sums(spots)
        chance = np.median(abs(np.diff(after))) / GAUSSIAN_MEDIAN / 2**0.5
        return abs(after - predicted) > abs(before - predicted) + _SUM_DEVIATIONS * chance

    def _tracks(self, in_time: np.ndarray) -> np.ndarray:
        """Bright runs too long for the medians of `spots`. `in_time` is each value's height over the nearby views."""
        tracks = np.zeros(in_time.shape, bool)
        # A track's own ends are steep, so the usual outline stands for that of its view.
        sure = np.maximum(_SURE_SIGMAS * self._sigma, np.median(self._outline))
        # Between sparse views, the object itself changes much, and as often upwards.
        sure = np.maximum(sure, _OVER_CHANGE * np.quantile(some_views(in_time), _CHANGE_QUANTILE))
        is_deep = -in_time > sure
        for view in np.flatnonzero(is_deep.sum(1) > _WINDOW):
            around = ndimage.median_filter(self._sinogram[view], _TRACK_WINDOW, mode="mirror")
            is_dip = is_deep[view] & (around - self._sinogram[view] > sure[view] / 2)
            is_low = -in_time[view] > _LIKELY_SIGMAS * self._sigma[view]
            for (run,) in ndimage.find_objects(ndimage.label(is_low)[0]):
                tracks[view, run] = is_dip[run].sum() > _WINDOW
        return tracks

    def _gentle_ends(self) -> np.ndarray:
        """The outer bins of views that end with no jump. Mirrored there, a mere slope looks like a spike."""
        half = _WINDOW // 2
        gentle = np.zeros(self._sinogram.shape, bool)
        steps = abs(np.diff(self._sinogram))
        for end in (slice(None, half), slice(-half, None)):
            gentle[:, end] = steps[:, end].max(1, keepdims=True, initial=0) <= self._sure[:, end]
        return gentle

    def _faltering(self, center: float | None) -> np.ndarray:
        """Single columns that leave their neighbours for a stretch of the scan, if only by a little."""
        views, bins = self._sinogram.shape
        stretch = max(_SHORTEST_STRETCH, views // _STRETCHES)
        if views < 2 * stretch or bins < _WINDOW:
            return np.zeros(bins, bool)
        bends = np.pad(-np.diff(self._sinogram, n=2) / 2, ((0, 0), (1, 1)))
        starts = range(0, views - stretch + 1, stretch // 2)
        stride = stretch // _VIEWS_FOR_A_MEDIAN + 1
        lasting = np.stack([np.median(bends[start : start + stretch : stride], axis=0) for start in starts])
        sigma = np.stack([self._sigma[start : start + stretch].mean(0) for start in starts])

        def beside(distance: int) -> np.ndarray:
            return np.stack([np.roll(lasting, distance, 1), np.roll(lasting, -distance, 1)])

        # A lone value bends its two neighbours the other way, by half as much, and the next ones not at all.
        size = abs(lasting)
        is_lone = (-np.sign(lasting) * beside(1)).min(0) > size / 4
        is_lone &= abs(beside(2)).max(0) < size / 4
        is_off = is_lone & (size > _LIKELY_SIGMAS * sigma)
        wire = np.median(bends[:, ~is_off.any(0)].max(1, initial=0))
        is_off &= size > _FALTERING_OVER_WIRE * wire
        faltering = is_off.any(0)
        for column in np.flatnonzero(faltering):
            # A wire that lingers in a column has come through the next one.
            worst = lasting[size[:, column].argmax(), column]
            neighbours = np.sign(worst) * bends[:, [column - 1, column + 1]]
            faltering[column] = running_median(neighbours.T, 3).max() < _PASSING_SHARE * abs(worst)
        if center is not None:
            faltering &= ~is_circle(size.max(0), center)
        return faltering

    def _stuck(self) -> np.ndarray:
        """Bands of any width that never change, between columns that do and that lie at another level."""
        stuck = np.zeros(self._sinogram.shape[1], bool)
        is_constant = np.ptp(self._sinogram, axis=0) == 0
        for (band,) in ndimage.find_objects(ndimage.label(is_constant)[0]):
            if band.start == 0 or band.stop == len(stuck):
                continue
            steps = self._sinogram[:, [band.start, band.stop - 1]] - self._sinogram[:, [band.start - 1, band.stop]]
            stuck[band] = np.median(abs(steps), axis=0).min() > _SURE_SIGMAS * np.median(self._sigma)
        return stuck


def _outline(smooth: np.ndarray) -> np.ndarray:
    """For each view, as a column: the depth that no real dip reaches."""
    steepest = abs(np.diff(smooth)).max(1, keepdims=True, initial=0)
    return _OVER_OUTLINE * np.maximum(steepest, np.median(steepest))


def is_circle(profile: np.ndarray, center: float) -> np.ndarray:
    """For each bin of a profile that all views share, whether it has its like at the other side of the axis."""
    opposite = mirrored(profile, center)
    highest = ndimage.maximum_filter1d(opposite, _MIRROR_WINDOW)
    lowest = ndimage.minimum_filter1d(opposite, _MIRROR_WINDOW)
    like_it = np.where(profile > 0, highest, -lowest)
    return like_it > _MIRROR_SHARE * abs(profile)


def unlit_views(sinogram: np.ndarray) -> np.ndarray:
    """For each view, whether the beam was blocked, or the frame is blank."""
    thin, thick = np.quantile(sinogram, [_THIN_QUANTILE, 1 - _THIN_QUANTILE], axis=1)
    is_blocked = thin > np.median(thick) + max(_BLOCKED_EXCESS, np.median(thick - thin))
    is_blank = np.ptp(sinogram, axis=1) == 0
    return is_blocked | (is_blank & (is_blank.mean() < 0.5))


def odd_views(sinogram: np.ndarray) -> np.ndarray:
    """For each view, whether something else came into the beam, or the object left it. Air must be near zero."""
    sums = sinogram.sum(1)
    usual = np.median(sums)
    deviation = abs(sums - usual)
    is_odd = deviation > max(_ODD_SUM * usual, _ODD_DEVIATIONS * np.median(deviation))
    odd = np.zeros(len(sums), bool)
    if usual <= 0 or not is_odd.any() or is_truncated(sinogram[~is_odd]):  # a truncated object has no usual sum
        return odd
    # Beam hardening can change the sums as much, but only gradually.
    for (run,) in ndimage.find_objects(ndimage.label(is_odd)[0]):
        with_neighbours = sums[max(run.start - 1, 0) : run.stop + 1]
        odd[run] = abs(np.diff(with_neighbours)).max() > _SUDDEN * usual
    return odd
