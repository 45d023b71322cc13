"""The test problems: an image, how it is measured, and seeded noise."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import color, data, transform
from torch import Tensor

from pnp.errors import InputError
from pnp.io import read_image
from pnp.operators import Blur, Fourier, Mask, Operator, Radon

_SMALLEST = 16  # the widest kernel is 15 × 15
_BINOMIAL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1])
_RATIONAL = 1 / (1 + np.add.outer(np.arange(-7, 8) ** 2, np.arange(-7, 8) ** 2))
BLURS = {  # experiment -> (kernel, σ)
    "1": (np.ones((9, 9)), 0.56),
    "2A": (_BINOMIAL, 2**0.5),
    "2B": (_BINOMIAL, 8**0.5),
    "3A": (_RATIONAL, 2**0.5),
    "3B": (_RATIONAL, 8**0.5),
}


@dataclass(eq=False)
class Scene:
    truth: Tensor
    A: Operator
    y: Tensor
    observed: Tensor  # the image that ISNR compares with
    sigma: float
    count: int  # of measurements
    task: str  # the function of `pnp` that restores it, and its keywords
    keywords: dict[str, Any] = field(default_factory=dict)
    white: float = 255.0

    @property
    def epsilon(self) -> float:
        return self.sigma * math.sqrt(self.count + 8 * math.sqrt(self.count))

    def misfit(self, image: Tensor) -> float:
        return float(torch.linalg.vector_norm(self.A(image.double()) - self.y))

    def mse(self, image: Tensor) -> float:
        return float((image.double() - self.truth).square().mean())

    def isnr(self, image: Tensor) -> float:
        return 10 * math.log10(self._baseline / self.mse(image))

    @cached_property
    def _baseline(self) -> float:
        return self.mse(self.observed)


def photograph(path: Path | None) -> Tensor:
    """A grey image on 0–255: the file's, or scikit-image's `camera` halved to 256²."""
    if path is None:
        return torch.from_numpy(transform.downscale_local_mean(data.camera(), 2)).float()
    picture = read_image(path)
    pixels = picture.pixels
    if picture.stack or pixels.dtype.kind == "c" or pixels.shape[2:] not in ((), (1,), (3,)):
        raise InputError(f"{path} is a stack, or has complex values or many channels; give one grey or RGB image.")
    pixels = pixels.astype(float)
    pixels = color.rgb2gray(pixels) if pixels.shape[2:] == (3,) else pixels.reshape(pixels.shape[:2])
    if min(pixels.shape) < _SMALLEST:
        raise InputError(f"{path} is smaller than the blurs; give an image of {_SMALLEST} pixels a side or more.")
    if not np.isfinite(pixels).all() or not np.ptp(pixels):
        raise InputError(f"{path} is flat, or holds NaN or infinity; give a photograph.")
    peak = np.abs(pixels).max()
    white = picture.white or (1 if peak <= 1 else max(peak, 255))
    return torch.from_numpy(pixels * (255 / white)).float()


def _noise(like: Tensor, sigma: float, rng: np.random.Generator) -> Tensor:
    """Of a complex value, σ² is shared between the two parts."""
    draw = partial(rng.normal, 0, sigma, like.shape)
    return torch.from_numpy((draw() + 1j * draw()) / 2**0.5 if like.is_complex() else draw()).to(like.dtype)


def blurred(image: Tensor, experiment: str, seed: int) -> Scene:
    kernel, sigma = BLURS[experiment]
    kernel = kernel / kernel.sum()
    A = Blur(kernel, image.shape)
    y = A(image) + _noise(image, sigma, np.random.default_rng(seed))
    keywords = {"kernel": kernel, "boundary": "periodic", "sigma": sigma}
    return Scene(image, A, y, y, sigma, y.numel(), "deblur", keywords)


def punctured(image: Tensor, seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    missing, sigma = rng.random(image.shape) < 0.4, float(image.std()) / 100
    A = Mask(~missing)
    y = A(image + _noise(image, sigma, rng))
    return Scene(image, A, y, y, sigma, int((~missing).sum()), "inpaint", {"missing": missing, "sigma": sigma})


def phantom(size: int) -> Tensor:
    """Shepp–Logan on [0, 1], with no blending at its edges."""
    return torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (size, size), 0, anti_aliasing=False)).float()


def radial_lines(size: int, lines: int) -> np.ndarray:
    """Lines through the centre of k-space, with one sample in each row or column that they cross."""
    mask, along = np.zeros((size, size), bool), np.arange(1 - size // 2, size // 2)
    for angle in np.arange(lines) * np.pi / lines:
        flat = abs(np.tan(angle)) <= 1
        across = np.rint(along * (np.tan(angle) if flat else 1 / np.tan(angle))).astype(int)
        (mask if flat else mask.T)[across + size // 2, along + size // 2] = True
    return mask


def radial_scan(size: int, seed: int) -> Scene:
    image, mask, sigma = phantom(size), radial_lines(size, 22), 1e-3
    A = Fourier(mask, real=True)
    y = A(image)
    y = y + _noise(y, sigma, np.random.default_rng(seed)) * torch.from_numpy(mask)
    return Scene(image, A, y, A.adjoint(y), sigma, int(mask.sum()), "mri", {"mask": mask, "sigma": sigma}, 1.0)


def sparse_views(size: int, seed: int) -> Scene:
    """81 of 984 views over a full turn. The data come from a finer phantom, so the model is not exact."""
    angles = np.rint(np.arange(81) * 984 / 81) * 360 / 984
    A, fine = Radon((size, size), angles), phantom(2 * size)
    bins = A.out_shape[1]
    y = Radon(fine.shape, angles, 2 * bins)(fine).view(-1, bins, 2).mean(-1) / 2
    sigma = float(y.max()) / 200
    y = y + _noise(y, sigma, np.random.default_rng(seed))
    truth, keywords = (
        fine.view(size, 2, size, 2).mean((1, 3)),
        {"angles": angles, "center": (bins - 1) / 2, "size": size},
    )
    return Scene(truth, A, y, A.fbp(y), sigma, y.numel(), "ct", keywords, 1.0)
