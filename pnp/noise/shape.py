"""The shape of the noise's distribution: how far it is from a Gaussian's, and a map that makes it one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

CHANCE = 4  # standard errors
_BANDS = 6  # of brightness, with equally many pixels
_FEWEST_IN_BAND = 400
_FLAT_SHARE = 0.4  # of the pixels
_SKEWNESS_KEPT = 0.94  # by a pixel less the mean of 5×5
_LEVEL_WINDOW = 15  # pixels
_WIDEST_REACH = 2  # pixels
_INDEPENDENT = 0.015  # a correlation up to which a pixel gives away nothing of another
_MOST_VALUES = 2**16  # of a band; enough for its quantiles
_SCORES = np.linspace(-4, 4, 81)  # of a Gaussian, at which a distribution is tabulated
_CORE = abs(_SCORES) <= 2
_LEAST_SLOPE = 0.05  # of the mean one; values that many pixels share are no proof of no noise


class Shape(NamedTuple):
    skewness: float = 0.0
    kurtosis: float = 0.0  # in excess of a Gaussian's
    error: float = math.inf  # to be expected of the skewness; that of the kurtosis is twice as large
    mean: float = 0.0  # of the pixels that show these
    sigma: float = 0.0

    def skewness_of_counts(self, zero: float) -> float:
        """What Poisson's would be, if the variance vanished at `zero`."""
        return self.sigma / (self.mean - zero) if self.mean > zero else 0.0


def noise_shape(planes: np.ndarray) -> Shape:
    """In the flattest parts of (planes, H, W), where NaN is not read. The level may follow the brightness."""
    is_read = ~ndimage.maximum_filter(np.isnan(planes), 7, axes=(1, 2))
    planes = np.nan_to_num(planes)
    guide = ndimage.median_filter(planes, 3, axes=(1, 2))
    activity = ndimage.uniform_filter(ndimage.gaussian_gradient_magnitude(guide, 1.8, axes=(1, 2)), 5, axes=(1, 2))
    brightness = ndimage.gaussian_filter(guide, 3, axes=(1, 2))
    residuals = planes - ndimage.uniform_filter(planes, 5, axes=(1, 2))

    count = 0
    moments = []
    for band in _bands(brightness[is_read]):
        places = np.flatnonzero(is_read)[band]
        places = places[activity.flat[places] <= np.quantile(activity.flat[places], _FLAT_SHARE)]
        values = residuals.flat[places].astype(float)
        if values.std() > 0:
            scores = (values - values.mean()) / values.std()
            moments.append(
                [np.mean(scores**3), np.mean(scores**4) - 3, planes.flat[places].mean(dtype=float), values.std()]
            )
            count += len(scores)
    if not moments:
        return Shape()
    skewness, kurtosis, mean, sigma = np.median(
        moments, 0
    ).tolist()  # since clipping skews some bands, and detail others
    return Shape(skewness / _SKEWNESS_KEPT, kurtosis, math.sqrt(6 / count), mean, sigma)


def correlation_reach(residuals: np.ndarray) -> int:
    """Over how many pixels the residuals of a denoiser, (planes, H, W), give each other away."""
    levels = ndimage.uniform_filter(abs(residuals), _LEVEL_WINDOW, axes=(1, 2))
    scores = np.tanh(residuals / (2 * levels.clip(np.finfo(levels.dtype).tiny)))  # a few large ones get no more say
    scores -= scores.mean()
    least = (_INDEPENDENT + 2 / math.sqrt(scores.size)) * scores.var()
    for reach in range(_WIDEST_REACH):
        lag = reach + 1
        if max(np.mean(each[..., lag:] * each[..., :-lag]) for each in (scores, scores.swapaxes(1, 2))) <= least:
            return reach
    return _WIDEST_REACH


def gaussianised(residuals: np.ndarray, brightness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each residual becomes the Gaussian one of the same rank among pixels as bright. And the σ of those.

    That σ follows the density, so a narrow core with long tails counts as little noise.
    """
    evened = np.empty(residuals.size, residuals.dtype)
    levels = np.empty_like(evened)
    for band in _bands(brightness.ravel()):
        values = residuals.ravel()[band]
        quantiles = np.quantile(values[:: math.ceil(len(values) / _MOST_VALUES)], special.ndtr(_SCORES))
        slopes = np.gradient(quantiles, _SCORES)[_CORE]
        slopes = slopes.clip(_LEAST_SLOPE * slopes.mean() + np.finfo(residuals.dtype).tiny)
        levels[band] = level = 1 / np.average(1 / slopes, weights=np.exp(-(_SCORES[_CORE] ** 2) / 2))
        evened[band] = level * np.interp(values, quantiles, _SCORES)
    return evened.reshape(residuals.shape), levels.reshape(residuals.shape)


def _bands(brightness: np.ndarray) -> list[np.ndarray]:
    """A mask for each that has any pixel."""
    if not len(brightness):
        return []
    count = np.clip(len(brightness) // _FEWEST_IN_BAND, 1, _BANDS)
    edges = np.quantile(brightness[:: len(brightness) // _MOST_VALUES | 1], np.arange(1, count) / count)
    numbers = np.searchsorted(edges, brightness)
    return [band for band in (numbers == number for number in range(count)) if band.any()]
