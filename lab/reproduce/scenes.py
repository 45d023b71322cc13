"""The test problems: an image, how it is measured, and seeded noise.

docs/reproduction.md says which settings are the authors', and which are assumed.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import color, data, transform
from torch import Tensor

from pnp.errors import InputError
from pnp.io import read_image
from pnp.operators import Blur, Fourier, Mask, Operator, Radon

BINOMIAL = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1])
RATIONAL = 1 / (1 + np.add.outer(np.arange(-7, 8) ** 2, np.arange(-7, 8) ** 2))
BLURS = {  # experiment -> (kernel, σ)
    "1": (np.ones((9, 9)), 0.56),
    "2A": (BINOMIAL, 2**0.5),
    "2B": (BINOMIAL, 8**0.5),
    "3A": (RATIONAL, 2**0.5),
    "3B": (RATIONAL, 8**0.5),
}
SMALLEST_SIDE = 16  # the widest kernel is 15 × 15
EPSILON_MARGIN = 8  # ε² = σ²(m + 8√m) for m measurements

MISSING_SHARE = 0.4
INPAINTING_SNR = 100  # the image's standard deviation over σ
RADIAL_LINES = 22
MRI_SIGMA = 1e-3
CT_VIEWS = 81
CT_FULL_VIEWS = 984  # of the scan from which those are picked
CT_SNR = 200  # the largest line integral over σ


@dataclass(eq=False)
class Scene:
    truth: Tensor
    A: Operator
    y: Tensor
    observed: Tensor  # the image that ISNR compares with
    sigma: float
    count: int  # of measurements
    task: str  # the function of `pnp` that restores it
    keywords: dict[str, Any] = field(default_factory=dict)  # for that function
    white: float = 255.0

    @property
    def epsilon(self) -> float:
        return self.sigma * math.sqrt(self.count + EPSILON_MARGIN * math.sqrt(self.count))

    def misfit(self, image: Tensor) -> float:
        return float(torch.linalg.vector_norm(self.A(image.double()) - self.y))

    def mse(self, image: Tensor) -> float:
        return float((image.double() - self.truth).square().mean())

    def isnr(self, image: Tensor) -> float:
        """The improvement over `observed`, in dB."""
        return 10 * math.log10(self._observed_mse / self.mse(image))

    @cached_property
    def _observed_mse(self) -> float:
        return self.mse(self.observed)


def photograph(path: Path | None) -> Tensor:
    """A grey image on 0–255: the file's, or scikit-image's `camera` halved to 256²."""
    if path is None:
        return torch.from_numpy(transform.downscale_local_mean(data.camera(), 2)).float()
    picture = read_image(path)
    channels = picture.pixels.shape[2:]
    if picture.stack or np.iscomplexobj(picture.pixels) or channels not in ((), (1,), (3,)):
        raise InputError(
            f"{path} is a stack, or has complex values or many channels; give one grey or RGB image.",
        )
    pixels = picture.pixels.astype(float)
    if channels == (3,):
        pixels = color.rgb2gray(pixels)
    pixels = pixels.reshape(pixels.shape[:2])
    if min(pixels.shape) < SMALLEST_SIDE:
        raise InputError(
            f"{path} is smaller than the blurs; give an image of {SMALLEST_SIDE} pixels a side or more.",
        )
    if not np.isfinite(pixels).all() or np.ptp(pixels) == 0:
        raise InputError(f"{path} is flat, or holds NaN or infinity; give a photograph.")
    white = picture.white or _likely_white(pixels)
    return torch.from_numpy(pixels * (255 / white)).float()


def _likely_white(pixels: np.ndarray) -> float:
    """For a file that does not say."""
    peak = np.abs(pixels).max()
    if peak <= 1:
        return 1
    return max(peak, 255)


def _noise(like: Tensor, sigma: float, rng: np.random.Generator) -> Tensor:
    """Of a complex value, σ² is shared between the two parts."""
    noise: np.ndarray = rng.normal(0, sigma, like.shape)
    if like.is_complex():
        noise = (noise + 1j * rng.normal(0, sigma, like.shape)) / 2**0.5
    return torch.from_numpy(noise).to(like.dtype)


def blurred(image: Tensor, experiment: str, seed: int) -> Scene:
    kernel, sigma = BLURS[experiment]
    kernel = kernel / kernel.sum()
    A = Blur(kernel, image.shape)
    y = A(image) + _noise(image, sigma, np.random.default_rng(seed))
    keywords = {"kernel": kernel, "boundary": "periodic", "sigma": sigma}
    return Scene(
        image,
        A,
        y,
        observed=y,
        sigma=sigma,
        count=y.numel(),
        task="deblur",
        keywords=keywords,
    )


def punctured(image: Tensor, seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    missing = rng.random(image.shape) < MISSING_SHARE
    sigma = float(image.std()) / INPAINTING_SNR
    A = Mask(~missing)
    y = A(image + _noise(image, sigma, rng))
    count = int((~missing).sum())
    keywords = {"missing": missing, "sigma": sigma}
    return Scene(image, A, y, observed=y, sigma=sigma, count=count, task="inpaint", keywords=keywords)


def phantom(size: int) -> Tensor:
    """Shepp–Logan on [0, 1], with no blending at its edges."""
    image = transform.resize(data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)
    return torch.from_numpy(image).float()


def radial_lines(size: int, lines: int) -> np.ndarray:
    """Lines through the centre of k-space, with one sample in each row or column that they cross."""
    mask = np.zeros((size, size), bool)
    centre = size // 2
    along = np.arange(1 - centre, centre)
    for angle in np.arange(lines) * np.pi / lines:
        slope = np.tan(angle)
        if abs(slope) <= 1:
            rows = np.rint(along * slope).astype(int)
            mask[centre + rows, centre + along] = True
        else:
            columns = np.rint(along / slope).astype(int)
            mask[centre + along, centre + columns] = True
    return mask


def radial_scan(size: int, seed: int) -> Scene:
    truth = phantom(size)
    mask = radial_lines(size, RADIAL_LINES)
    A = Fourier(mask, real=True)
    exact = A(truth)
    y = exact + _noise(exact, MRI_SIGMA, np.random.default_rng(seed)) * torch.from_numpy(mask)
    return Scene(
        truth,
        A,
        y,
        observed=A.adjoint(y),
        sigma=MRI_SIGMA,
        count=int(mask.sum()),
        task="mri",
        keywords={"mask": mask, "sigma": MRI_SIGMA},
        white=1.0,
    )


def sparse_views(size: int, seed: int) -> Scene:
    """A few views over a full turn. The data come from a finer phantom, so the model is not exact."""
    picked = np.rint(np.arange(CT_VIEWS) * CT_FULL_VIEWS / CT_VIEWS)
    angles = picked * 360 / CT_FULL_VIEWS
    A = Radon((size, size), angles)
    bins = A.out_shape[1]

    fine = phantom(2 * size)
    fine_sinogram = Radon(fine.shape, angles, 2 * bins)(fine)
    truth = fine.view(size, 2, size, 2).mean((1, 3))
    exact = fine_sinogram.view(-1, bins, 2).mean(-1) / 2  # a fine pixel is half as long
    sigma = float(exact.max()) / CT_SNR
    y = exact + _noise(exact, sigma, np.random.default_rng(seed))
    return Scene(
        truth,
        A,
        y,
        observed=A.fbp(y),
        sigma=sigma,
        count=y.numel(),
        task="ct",
        keywords={"angles": angles, "center": (bins - 1) / 2, "size": size},
        white=1.0,
    )
