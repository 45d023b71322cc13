"""Whether what a restoration removed looks like noise.

A result is worse than its input once half of the power that was removed is the scene's. Each test here gives the share
of that power which is plainly not noise, for one way of being so.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

SIDE = 48  # of the squares that are looked at, in pixels
_PEAK_WINDOW = (1, 9, 9)  # frequencies
_PEAK_HEIGHT = 12  # times the level around it, which noise passes at one frequency in 160,000
_DETAIL_WINDOW = (1, 5, 5)
_FLAT_SHARE = 0.5  # of the pixels
_BANDS = 8  # of brightness


class Removed(NamedTuple):
    level: float  # its root mean square
    floor: float  # the level of white noise that its spectrum leaves room for
    detail: float  # the root mean square of the result's own fine detail
    contrast: float  # and its standard deviation
    drawn: float  # the share of the data that are at their lowest or their highest value
    peaks: float  # the share in waves
    image: float  # in step with the result's detail
    edges: float  # more at the result's detail than in its flat parts
    two_levels: float  # in jumps between two values, as strong as the result itself
    flux: float  # its sum, over that of the data above their darkest


def inspect_removed(data: np.ndarray, fit: np.ndarray) -> Removed:
    """Both are (squares, ..., H, W): the data, and what the result predicts of them."""
    data, fit = (each.reshape(-1, *each.shape[-2:]) for each in (data, fit))
    removed = (data - fit).astype(float)
    power = np.mean(removed**2)
    if not power > 0:
        return Removed(*[0.0] * len(Removed._fields))
    detail = fit - ndimage.uniform_filter(fit, _DETAIL_WINDOW)
    peaks, floor = _peaks(removed)
    return Removed(
        level=math.sqrt(power),
        floor=floor,
        detail=float(detail.std(dtype=float)),
        contrast=float(fit.std(dtype=float)),
        drawn=float(np.mean((data == data.min()) | (data == data.max()))),
        peaks=peaks,
        image=_in_step(removed, detail),
        edges=_at_edges(removed, detail, fit),
        two_levels=_two_levels(removed, fit),
        flux=_flux(removed, data),
    )


def _peaks(removed: np.ndarray) -> tuple[float, float]:
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in removed.shape[1:]))
    power = abs(fft.fft2(removed * taper)) ** 2 / np.sum(taper**2)
    # Of all means, the geometric one is least raised by the peaks themselves.
    logarithms = np.log(power + 1e-12 * power.mean() + np.finfo(float).tiny)
    around = np.exp(ndimage.uniform_filter(logarithms, _PEAK_WINDOW, mode="wrap") + np.euler_gamma)
    return float(power[power > _PEAK_HEIGHT * around].sum() / power.sum()), math.sqrt(np.median(around))


def _in_step(removed: np.ndarray, detail: np.ndarray) -> float:
    products = np.sum(removed * detail, (1, 2)).clip(0)
    explained = products**2 / (np.sum(detail**2, (1, 2), dtype=float) + np.finfo(float).tiny)
    return float(explained.sum() / np.sum(removed**2))


def _at_edges(removed: np.ndarray, detail: np.ndarray, fit: np.ndarray) -> float:
    """Noise may grow with the brightness, so pixels are compared only with others as bright."""
    if np.mean(removed**2) > np.mean(detail**2):  # that detail is then what is left of the noise
        return 0.0
    activity = ndimage.uniform_filter(detail**2, _DETAIL_WINDOW).ravel()
    squares = removed.ravel() ** 2
    edges = np.linspace(fit.min(), fit.max(), _BANDS + 1)[1:-1]
    bands = np.searchsorted(edges, fit.ravel())
    as_noise = 0.0
    for band in np.unique(bands):
        is_in = bands == band
        is_flat = activity[is_in] <= np.quantile(activity[is_in], _FLAT_SHARE)
        as_noise += is_in.sum() * squares[is_in][is_flat].mean()
    return float(1 - as_noise / squares.sum())


def _two_levels(removed: np.ndarray, fit: np.ndarray) -> float:
    """A Gaussian's kurtosis is 3, and that of two equally common values 1."""
    squares = (removed - removed.mean((1, 2), keepdims=True)) ** 2
    variances = squares.mean((1, 2))
    fourth = np.mean(squares**2, (1, 2))
    shares = np.sqrt(((3 - fourth / (variances**2 + np.finfo(float).tiny)) / 2).clip(0, 1))
    return float(np.sum(shares * variances * (variances > fit.var((1, 2)))) / (variances.sum() + np.finfo(float).tiny))


def _flux(removed: np.ndarray, data: np.ndarray) -> float:
    return float(abs(removed.mean()) / (data.mean(dtype=float) - data.min() + np.finfo(float).tiny))
