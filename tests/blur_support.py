"""Blurred photographs whose kernels and scenes are known. Nothing here uses the library."""

import numpy as np
from scipy import ndimage, signal
from skimage.color import rgb2gray

from tests.support import sample

CAMERA = sample("camera", 256).astype(float)
ASTRONAUT = sample("astronaut", 256).astype(float)
GREY_ASTRONAUT = rgb2gray(ASTRONAUT)


def hook(length, side):
    """A shake that is not its own mirror image, with its centre of mass in the middle."""
    time = np.linspace(0, 1, 300)
    path = length * np.stack([0.6 * time**3, time - 0.3 * time**4])
    path -= path.mean(1, keepdims=True)
    down, across = np.exp(-((path[..., None] - np.arange(side) + side // 2) ** 2) / 0.7)
    kernel = down.T @ across
    return kernel / kernel.sum()


def gaussian(sigma):
    side = 2 * int(4 * sigma) + 1
    return ndimage.gaussian_filter(np.pad([[1.0]], side // 2), sigma, mode="constant")


def photographed(scene, kernel, sigma=0.004, seed=0):
    """The noisy frame, and the part of the scene that lies in it."""
    reach = len(kernel) // 2
    taps = kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2))
    frame = signal.fftconvolve(scene, taps, "valid", axes=(0, 1))
    return np.random.default_rng(seed).normal(frame, sigma), scene[reach:-reach, reach:-reach]


def likeness(one, other):
    """1 for kernels that differ only by a shift."""
    return signal.correlate(one, other).max() / (np.linalg.norm(one) * np.linalg.norm(other))


def to_light(values):
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def to_srgb(light):
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light.clip(1e-9) ** (1 / 2.4) - 0.055)
