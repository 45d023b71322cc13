"""Stripes: the offset that a thermal or CMOS sensor adds to each whole column, or to each whole row.

A stripe steps away from its neighbours by the same amount from the top of the frame to the bottom, and the steps are
random. An upright edge of the scene is a rare large step, and a grating is a peak in their spectrum; both are kept.
"""

import math

import numpy as np
from scipy import fft, ndimage
from scipy.special import ndtri

_LEAST_SIDE = 48  # pixels; fewer columns show no distribution, and fewer rows no agreement
_MOST_ROWS = 512  # more would add only time
_CHANCE = 6  # over √columns: the log ratio of spreads that chance hardly gives, since its deviation is about 2
_LEAST_AGREEMENT = 0.3  # added to that, for the likeness that a scene's own upright parts give
_EDGE_DEVIATIONS = 5  # a step beyond this many of the stripes' own is the scene's
_WILD_DEVIATIONS = 3
_MOST_EDGES = 0.1  # of the steps; more are a bar code's
_LINE_PITCH = 31  # rows
_MOST_FLICKER = 0.25  # of the stripes' strength, within so many rows
_MOST_WAVES = 3  # times the level of the random part
_LEAST_KURTOSIS = 2.0  # a Gaussian has 3, and the two levels of a bar code have 1
_FAINTEST = 0.01  # of the plane's spread
_FLAT_WINDOW = (7, 5)
_SHADING_WIDTH = 4  # pixels
_SMOOTHED_FREQUENCIES = 8
_THIRDS = 5
_GAIN_WINDOW = (9, 31)  # pixels along the stripes and across them
_GAIN_BANDS = 12
_GAIN_SPREAD = 0.5  # how far the stripes' strength is expected to vary from place to place
_MEDIAN_DEVIATION = float(ndtri(0.75))


def find_stripes(plane: np.ndarray) -> np.ndarray | None:
    """What the stripes of both directions add to each pixel; None if there are none."""
    if min(plane.shape) < _LEAST_SIDE:
        return None
    columns = _drifting_stripes(plane)
    rows = _drifting_stripes((plane if columns is None else plane - columns).T)
    if rows is None:
        return columns
    return rows.T if columns is None else columns + rows.T


def _drifting_stripes(plane: np.ndarray) -> np.ndarray | None:
    """Those of the columns. They may change on the way down, so overlapping thirds are searched for what is left."""
    whole = _Steps(plane)
    if not whole.agree():
        return None
    plane = plane / whole.level  # so that no square overflows
    stripes = _Steps(plane).stripes()
    if stripes is None:
        return None
    third = len(plane) // 3
    if third < _LEAST_SIDE:
        return stripes * whole.level
    rest = plane - stripes
    starts = np.linspace(0, len(plane) - third, _THIRDS).astype(int)
    for start, is_this in zip(starts, np.eye(_THIRDS), strict=True):
        rows = np.arange(start, start + third)
        if (more := _Steps(rest[rows]).stripes()) is not None:
            stripes[rows] += more * np.interp(rows, starts + third / 2, is_this)[:, None]
    return stripes * whole.level


class _Steps:
    """From each column of a plane to the next."""

    def __init__(self, plane: np.ndarray) -> None:
        self.plane = plane
        self.rows = np.arange(0, len(plane), math.ceil(len(plane) / _MOST_ROWS))
        # Rows that are mostly clipped or masked show no stripes.
        varies = np.mean(np.diff(plane[self.rows]) != 0, 1) > 0.5
        if varies.sum() >= _LEAST_SIDE:
            self.rows = self.rows[varies]
        self.steps = np.diff(plane[self.rows])
        top, bottom = (_middle_mean(half) for half in np.array_split(self.steps, 2))
        self.usual = (top + bottom) / 2
        self.errors = (top - bottom) / 2
        shared = min(_white_variances(self.usual) - _white_variances(self.errors))
        self.level = min(_spread(self.usual) / 2**0.5, math.sqrt(max(shared, 0)))  # of the stripes

    def agree(self) -> bool:
        """Whether the top half and the bottom half have the same random steps."""
        error = _spread(self.errors)
        least_ratio = math.exp(_LEAST_AGREEMENT + _CHANCE / len(self.usual) ** 0.5)
        if not (_spread(self.usual) > least_ratio * error and self.level > error / 2):
            return False
        # Stripes fade slowly down the frame, if at all. Lines of print that repeat come and go.
        steps = np.diff(self.plane[:: math.ceil(len(self.plane) / _MOST_ROWS)])
        limit = _EDGE_DEVIATIONS * _spread(self.usual)
        pattern = self.usual.clip(-limit, limit)
        strengths = steps.clip(-2 * limit, 2 * limit) @ pattern / (pattern @ pattern)
        chance = _spread(steps[::4] - self.usual) / np.linalg.norm(pattern)
        return bool(np.std(strengths - ndimage.uniform_filter1d(strengths, _LINE_PITCH)) < _MOST_FLICKER + 2 * chance)

    def stripes(self) -> np.ndarray | None:
        sample = self.plane[self.rows]
        if not self.level > _FAINTEST * _spread(sample[:, ::4]):
            return None
        is_stripe = abs(self.usual) < _EDGE_DEVIATIONS * _spread(self.usual)
        if is_stripe.mean() < 1 - _MOST_EDGES:
            return None
        usual = is_stripe * np.median(self.steps, 0)  # which dense edges move less than they do the middle half
        if not usual.any():  # most of each column is masked
            return None
        strengths = _strengths(self.plane, usual)
        offsets = _offsets(is_stripe * self.steps, usual, strengths[self.rows, 1:], self.level)
        # Amplifiers may take turns, but waves far above the random part are a grating, and two levels a bar code.
        alike = np.concatenate([each - each.mean() for each in (offsets[::2], offsets[1::2])])
        if alike.std() > _MOST_WAVES * self.level or np.mean(alike**4) < _LEAST_KURTOSIS * alike.var() ** 2:
            return None
        return strengths * offsets.astype(sample.dtype)


def _middle_mean(steps: np.ndarray) -> np.ndarray:
    """Of each column, without its highest and its lowest quarter."""
    ordered = np.sort(steps.T.copy())
    quarter = len(steps) // 4
    return ordered[:, quarter:-quarter].mean(1, dtype=float)


def _offsets(steps: np.ndarray, usual: np.ndarray, strengths: np.ndarray, level: float) -> np.ndarray:
    """A Wiener filter of the columns' levels. How the quarters of the frame disagree shows the scene's part in them."""
    misses = steps - strengths * usual
    roughness = ndimage.uniform_filter(misses**2, _FLAT_WINDOW).clip(0)
    weights = (1 + roughness / (np.median(roughness) + (_FAINTEST * level) ** 2)) ** -2  # the flat parts count
    # Among print no part is flat, but most single steps are.
    weights /= 1 + (misses / (_WILD_DEVIATIONS * _spread(misses) + _FAINTEST * level)) ** 4
    sums = [
        np.stack([quarter.sum(0, float) for quarter in np.array_split(terms, 4)])
        for terms in (weights * strengths * steps, weights * strengths**2 + _FAINTEST**2)
    ]
    pulls, masses = sums
    whole = pulls.sum(0) / masses.sum(0)
    departures = (pulls - masses * whole) / masses.sum(0)

    spectrum = _spectrum_of_levels(whole)
    frequencies = np.arange(1.0, len(spectrum) + 1)
    disagreement = 4 / 3 * np.sum(_spectrum_of_levels(departures) ** 2, 0)
    scene = ndimage.gaussian_filter1d(disagreement * frequencies**2, _SMOOTHED_FREQUENCIES) / frequencies**2
    # Far more power than the stripes have is shading that all quarters share, or else amplifiers that take turns.
    excess = (ndimage.gaussian_filter1d(spectrum**2, 2) - 2 * level**2).clip(0)
    is_broad = frequencies < len(spectrum) / _SHADING_WIDTH
    scene = np.maximum(scene, excess * is_broad)
    stripes = level**2 + excess * ~is_broad
    return fft.idct(spectrum * stripes / (stripes + scene), norm="ortho")


def _spectrum_of_levels(steps: np.ndarray) -> np.ndarray:
    levels = np.insert(steps, 0, 0, axis=-1).cumsum(-1)
    return fft.dct(levels - levels.mean(-1, keepdims=True), norm="ortho")


def _spread(values: np.ndarray) -> float:
    return float(np.median(abs(values - np.median(values)))) / _MEDIAN_DEVIATION


def _white_variances(steps: np.ndarray) -> np.ndarray:
    """Of offsets with these steps, by the medians of the two halves of their spectrum, which its peaks do not move."""
    taper = np.hanning(len(steps))
    power = abs(np.fft.rfft((steps - steps.mean()) * taper)[1:]) ** 2 / np.sum(taper**2)
    response = 2 * np.sin(np.pi * np.fft.rfftfreq(len(steps))[1:])
    return np.array([np.median(half) for half in np.array_split(power / response**2, 2)]) / np.log(2)


def _strengths(plane: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """How much of the `usual` steps each pixel has. A tone curve, clipping or a mask makes that differ from 1."""
    pattern = np.pad(np.diff(usual), 1).astype(plane.dtype)
    seen = np.pad(np.diff(plane, 2), ((0, 0), (1, 1)))
    misses = seen - pattern
    variance = _spread(misses[::4]) ** 2 + 2 * pattern.var()
    weights = 1 / (variance + misses**2 / 4)  # an edge of the scene has little say
    pulls = weights * pattern * misses
    masses = weights * pattern**2
    sureness = _GAIN_SPREAD**-2

    # First by brightness, which can follow an outline, and then by place.
    brightness = ndimage.gaussian_filter1d(plane, _SHADING_WIDTH / 2)
    darkest, brightest = np.quantile(brightness[::4, ::4], (0.002, 0.998))
    edges = np.linspace(darkest, brightest, _GAIN_BANDS + 1)
    bands = np.searchsorted(edges[1:-1], brightness).ravel()
    pull, mass = (np.bincount(bands, terms.ravel(), _GAIN_BANDS) for terms in (pulls, masses))
    by_brightness = np.interp(brightness, (edges[1:] + edges[:-1]) / 2, pull / (mass + sureness)).astype(plane.dtype)
    pull, mass = (ndimage.uniform_filter(terms, _GAIN_WINDOW) for terms in (pulls - masses * by_brightness, masses))
    by_place = pull / (mass + sureness / math.prod(_GAIN_WINDOW))
    is_constant = ndimage.maximum_filter1d(abs(seen), 3) == 0
    return np.where(is_constant, 0, 1 + by_brightness + by_place).clip(0)
