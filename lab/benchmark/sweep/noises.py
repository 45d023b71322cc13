"""What is wrong with the problems' data. Each function takes an image on [0, 1], and about the level to give it."""

import io
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from lab.benchmark.sweep.contents import log_uniform


def white(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    return rng.normal(image, sigma)


def clipped(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    return np.rint(255 * white(rng, image, sigma).clip(0, 1)) / 255


def counts(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    photon = 2 * sigma**2
    return photon * rng.normal(rng.poisson(image.clip(0) / photon), rng.choice([0, 1, 3]))


def sparse_counts(rng: Generator, image: np.ndarray, _: float) -> np.ndarray:
    photon = image.mean() / log_uniform(rng, 0.01, 1)
    return photon * rng.poisson(image.clip(0) / photon)


def coarse(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.normal(size=image.shape), rng.uniform(0.5, 1.3), axes=(0, 1))
    return image + sigma * noise / noise.std()


def ramp_filtered(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, image.shape[:2]), indexing="ij")
    radius = np.hypot(rng.integers(2) * rows, columns)
    gain = np.sqrt(radius) * np.cos(np.pi / 2 * (radius / rng.uniform(0.4, 0.8)).clip(0, 1))
    noise = np.fft.ifft2(np.fft.fft2(rng.normal(size=image.T.shape)) * gain.T).real.T
    return image + sigma * noise / noise.std()


def skewed(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    noise = rng.lognormal(0, rng.uniform(0.3, 0.8), image.shape)
    return image + rng.choice([-1, 1]) * sigma * (noise - noise.mean()) / noise.std()


def heavy_tailed(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    noise = rng.standard_t(rng.uniform(2.5, 5), image.shape)
    return image + sigma * noise / noise.std()


def speckle(rng: Generator, image: np.ndarray, _: float) -> np.ndarray:
    looks = log_uniform(rng, 1, 30)
    return image * rng.gamma(looks, 1 / looks, image.shape)


def stripes(rng: Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    shape = [1] * image.ndim
    axis = rng.integers(2)
    shape[axis] = image.shape[axis]
    return rng.normal(image, sigma * rng.uniform(0.2, 1)) + rng.normal(0, sigma / 2, shape)


def jpeg(rng: Generator, image: np.ndarray, _: float) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * image.clip(0, 1)).astype(np.uint8)).save(
        file, "JPEG", quality=int(rng.integers(15, 90))
    )
    return np.asarray(Image.open(file)) / 255


NOISES: dict[str, Callable[[Generator, np.ndarray, float], np.ndarray]] = {
    "none": lambda rng, image, sigma: image.copy(),
    "white": white,
    "clipped": clipped,
    "counts": counts,
    "sparse counts": sparse_counts,
    "coarse": coarse,
    "ramp-filtered": ramp_filtered,
    "skewed": skewed,
    "heavy tails": heavy_tailed,
    "speckle": speckle,
    "stripes": stripes,
    "jpeg": jpeg,
}
