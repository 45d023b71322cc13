"""Short films and volumes, whose slices help to denoise each other."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import ndimage

import pnp
from lab.fit.photos import Photos, Problem, plain, task_image

_SIDE = 96
_MARGIN = 12
_FRAMES = 5
_PHOTONS = 30  # at the peak


def films(photos: Photos, prior: str) -> Iterator[Problem]:
    options = {"neighbours": _FRAMES // 2, "prior": plain(prior)}
    for speed, sigma in product((0, 1.5), (10 / 255, 25 / 255)):
        truth = _film(photos, speed)
        yield Problem(task_image(pnp.denoise, photos.rng.normal(truth, sigma), **options), truth)
    for depth in (1, 2):
        truth = _membranes(photos.rng, depth)
        yield Problem(task_image(pnp.denoise, photos.rng.poisson(_PHOTONS * truth) / _PHOTONS, **options), truth)


def _film(photos: Photos, speed: float) -> np.ndarray:
    """The scene drifts by `speed` pixels a frame, a square crosses it, and spots blink."""
    scene = photos.grey(_SIDE + 2 * _MARGIN)
    drift = speed * photos.rng.uniform(-1, 1, 2)
    frames = np.stack([ndimage.shift(scene, time * drift) for time in range(_FRAMES)])
    frames = frames[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    for time, frame in enumerate(frames):
        frame[40:56, 10 * time : 10 * time + 16] = 0.8
    blinks = ndimage.gaussian_filter(1.0 * (photos.rng.random(frames.shape) < 1e-3), 1.5, axes=(1, 2))
    return (frames + 4 * blinks).clip(0, 1)


def _membranes(rng: np.random.Generator, depth: float) -> np.ndarray:
    """The level set of a smooth field, in slices `depth` pixels apart."""
    field = ndimage.gaussian_filter(rng.normal(size=(_FRAMES, _SIDE, _SIDE)), (6 / depth, 6, 6))
    return 0.1 + 0.8 * np.exp(-((8 * (field / field.std() - 1)) ** 2))
