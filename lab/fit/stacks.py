"""Simulated fluorescence stacks, with shot noise and a camera's offset."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import pnp
from lab.fit.photos import Photos, Problem

_SHAPE = (20, 56, 56)
_PSF_SHAPE = (15, 31, 31)
_OFFSET = 100
_BACKGROUND = 0.01  # of the peak


def stacks(photos: Photos, prior: str) -> Iterator[Problem]:
    """Spots, membranes and filled bodies; under a widening beam and a compact spot; dim and bright."""
    rng = photos.rng
    for specimen, (spread, photons) in product((_spots, _membranes, _bodies), ((0.9, 5000), (0.9, 400), (0, 400))):
        scene = specimen(rng) * _in_the_middle()
        scene = _BACKGROUND + (1 - _BACKGROUND) * scene / scene.max()
        psf = _beam(spread)
        light = _BACKGROUND + fftconvolve(scene - _BACKGROUND, psf, "same").clip(0)
        stack = rng.normal(rng.poisson(photons * light) + _OFFSET, 2)

        def restore(stack: np.ndarray = stack, psf: np.ndarray = psf, photons: int = photons) -> np.ndarray:
            return (pnp.deblur(stack, psf, noise="poisson", spacing=(2, 1, 1), prior=prior).image - _OFFSET) / photons

        yield Problem(restore, scene)


def _beam(spread: float) -> np.ndarray:
    """It widens by `spread` pixels for each slice. Without that, it fades as behind a pinhole."""
    z, y, x = np.indices(_PSF_SHAPE) - np.reshape(_PSF_SHAPE, (3, 1, 1, 1)) // 2
    variances = 1.2 + (spread * z) ** 2
    psf = np.exp(-(x**2 + y**2) / (2 * variances)) / variances
    if not spread:
        psf *= np.exp(-(z**2) / 4)
    return psf / psf.sum()


def _in_the_middle() -> np.ndarray:
    return gaussian_filter(np.pad(np.ones(np.subtract(_SHAPE, (8, 16, 16))), ((4, 4), (8, 8), (8, 8))), 1)


def _field(rng: np.random.Generator, width: float) -> np.ndarray:
    field = gaussian_filter(rng.normal(size=_SHAPE), (width / 2, width, width))
    return field / field.std()


def _spots(rng: np.random.Generator) -> np.ndarray:
    return gaussian_filter(rng.exponential(size=_SHAPE) * (rng.random(_SHAPE) < 0.002), (0.7, 1.2, 1.2))


def _membranes(rng: np.random.Generator) -> np.ndarray:
    return np.exp(-((4 * (_field(rng, 6) - 0.7)) ** 2))


def _bodies(rng: np.random.Generator) -> np.ndarray:
    return gaussian_filter(1.0 * (_field(rng, 6) > 0.5), 0.7) * np.exp(0.3 * _field(rng, 2))
