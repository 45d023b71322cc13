"""The level of the air beside the object, which should be zero. Sinograms are (views, bins)."""

from typing import NamedTuple

import numpy as np

from pnp.tasks.ct.preprocess.sinogram import THICKEST_QUANTILE, noise, some_views

# All the numbers here are judgements.
_NARROWEST_PARTS = 40  # the air is at least one of this many parts of the detector, and two bins
_WIDEST_PARTS = 8
_FEWEST_BINS = 16
_FEWEST_VIEWS = 8
_CLEAR_QUANTILE = 0.8  # of the views, in which a bin must be clear to count as air
_THINNEST_QUANTILE = 0.05
_SIGMAS = 3
_UNEVEN_AIR = 0.02  # of the object's contrast: no flat field is better
_MOST_SLOPE = 0.03  # of its level, over half the detector. The side of a wide object is steeper
_LONGER = 3
_CLEAREST_ROWS = 0.1  # the quantile; fewer may be faulty
_UNEVEN_ROWS = 0.04  # of the contrast: a beam with no flat field may be brighter in some rows
_LEAST_DRIFT = 2  # times the error of its own measurement
_LEAST_DRIFT_SHARE = 1e-3  # of the object's contrast


class Air(NamedTuple):
    level: np.ndarray  # for each bin, in all views
    drift: np.ndarray  # for each view, about that level; all zero if it does not stand out from the noise
    contrast: float  # of the thickest rays over the air
    error: float  # of the level

    def level_stands_out(self, share: float) -> bool:
        """From its own error, and from this share of the contrast."""
        return bool(abs(self.level).max() > max(share * self.contrast, _SIGMAS * self.error))


class _Side(NamedTuple):
    levels: np.ndarray  # in each view
    width: int  # in bins


def find_air(sinogram: np.ndarray) -> Air | None:
    """None if the object covers both ends of the detector."""
    views, bins = sinogram.shape
    if bins < _FEWEST_BINS or views < _FEWEST_VIEWS:
        return None
    sigma = noise(sinogram)
    narrowest = max(2, bins // _NARROWEST_PARTS)
    ends = np.stack([sinogram[:, :narrowest].mean(1), sinogram[:, -narrowest:].mean(1)])
    above_ends = some_views(sinogram - ends.min(0)[:, None])
    contrast = float(np.quantile(above_ends, THICKEST_QUANTILE))
    tolerance = _SIGMAS * sigma / narrowest**0.5 + _UNEVEN_AIR * contrast
    if contrast <= tolerance + _SIGMAS * sigma:
        contrast = tolerance = _SIGMAS * sigma  # there is no object, and all is air

    if np.quantile(above_ends, _THINNEST_QUANTILE) < -tolerance - _SIGMAS * sigma:  # nothing is thinner than air
        return None

    sides = {}
    for end, inwards in enumerate((sinogram, sinogram[:, ::-1])):
        is_lowest = np.median(ends[end] - ends.min(0)) <= 2 * tolerance
        side = _flat_side(inwards, narrowest, sigma, contrast)
        if is_lowest and side is not None:
            sides[end] = side
    if not sides:
        return None

    drift = _drift(list(sides.values()), sinogram.mean(1), sigma, tolerance)
    sides = {end: side for end, side in sides.items() if _is_steady(side, drift, sigma, contrast)}
    if not sides:
        return None
    places = [end * (bins - 1) + (1 - 2 * end) * (side.width - 1) / 2 for end, side in sides.items()]
    level = np.interp(np.arange(bins), places, [np.median(side.levels) for side in sides.values()])
    if drift.std() < _LEAST_DRIFT_SHARE * contrast:
        drift = np.zeros(views)
    error = sigma / np.sqrt(views * min(side.width for side in sides.values()))
    return Air(level, drift, contrast, float(error))


def matter_in(air: Air, stack: np.ndarray) -> float:
    """How much of a level that was found in the mean of some rows is matter. `stack` is (rows, views, bins).

    A plate or a bath that fills some rows from end to end looks like air there, but other rows are thinner.
    """
    narrowest = max(2, stack.shape[2] // _NARROWEST_PARTS)
    ends = (np.s_[:narrowest], np.s_[-narrowest:])
    above_air = [np.median(stack[..., end].mean(2), axis=1) - air.level[end].mean() for end in ends]
    excess = -float(np.quantile(np.minimum(*above_air), _CLEAREST_ROWS))
    if excess > _UNEVEN_ROWS * air.contrast + _SIGMAS * air.error * len(stack) ** 0.5:
        return excess
    return 0.0


def _flat_side(inwards: np.ndarray, narrowest: int, sigma: float, contrast: float) -> _Side | None:
    """The bins from the detector's end, which is first here, up to the object. None if they slope as matter does."""
    views, bins = inwards.shape
    outer = inwards[:, :narrowest].mean(1)
    # A level as high as the object's own is more likely a wider object, so it must stay flat for longer.
    distance = narrowest
    if np.median(outer) > contrast / 2:
        distance = _LONGER * narrowest
    rises = inwards[:, distance : distance + narrowest].mean(1) - outer
    rise = np.median(rises)
    if np.median(abs(rises - rise)) > sigma + _UNEVEN_AIR * contrast / 4:  # the detail of an object passes by
        return None
    slope_allowed = _MOST_SLOPE * abs(np.median(outer)) * distance / (bins / 2)
    if rise > slope_allowed + sigma * max(1 / 2, _SIGMAS * (2 / narrowest / views) ** 0.5):
        return None

    widest = max(narrowest, bins // _WIDEST_PARTS)
    excess = np.quantile(inwards[:, :widest] - outer[:, None], _CLEAR_QUANTILE, axis=0)
    is_matter = excess > _SIGMAS * sigma
    width = max(narrowest, int(np.argmax(np.append(is_matter, True))))
    return _Side(inwards[:, :width].mean(1), width)


def _is_steady(side: _Side, drift: np.ndarray, sigma: float, contrast: float) -> bool:
    """Whether, but for the flux, it is at one level in most views."""
    rest = side.levels - drift
    return bool(np.median(abs(rest - np.median(rest))) <= sigma / side.width**0.5 + _UNEVEN_AIR * contrast / 2)


def _drift(sides: list[_Side], view_means: np.ndarray, sigma: float, tolerance: float) -> np.ndarray:
    swings = np.stack([side.levels - np.median(side.levels) for side in sides])
    # Where the object reaches one end, the other still shows the flux.
    weights = np.array([[side.width] for side in sides]) * (swings < swings.min(0) + tolerance)
    drift = (weights * swings).sum(0) / weights.sum(0)
    error = sigma / np.sqrt(sum(side.width for side in sides))
    if drift.std() <= _LEAST_DRIFT * error:
        return np.zeros_like(drift)
    drift *= 1 - error**2 / drift.var()

    # A change of flux moves the whole view. Matter that passes the ends leaves the view's sum alone, or lowers it.
    follows = np.cov(view_means, drift)[0, 1] / drift.var(ddof=1)
    if not 1 / 2 < follows < 2:
        return np.zeros_like(drift)
    return drift
