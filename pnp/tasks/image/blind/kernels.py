"""What is done to a kernel between estimates. Here each is square, of an odd side and of unit sum.

`with_side`, `reach`, `trimmed` and `zoomed` take a grid of them too.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

_NEGLIGIBLE = 1e-3  # of the peak
_CENTRING_ROUNDS = 2  # the second makes up for the negative lobes that the first lost
_LIGHT_BELOW_TYPICAL = 0.5
_LEAST_ISLAND = 0.03  # of the light; a camera's path is connected, so smaller islands are noise


def point() -> Tensor:
    return torch.ones(1, 1)


def offsets(side: int) -> Tensor:
    return torch.arange(side, dtype=torch.float32) - side // 2


def with_side(kernel: Tensor, side: int) -> Tensor:
    """Padded or cropped about its middle."""
    return F.pad(kernel, [(side - kernel.shape[-1]) // 2] * 4)


def reach(kernel: Tensor) -> int:
    """From the middle to the furthest light, along either axis."""
    return int((kernel.nonzero()[:, -2:] - kernel.shape[-1] // 2).abs().max())


def zoomed(kernel: Tensor, factor: float) -> Tensor:
    """For an image that is `factor` times as large."""
    side = 2 * math.ceil((reach(kernel) + 1) * factor) + 1
    distances = (offsets(side)[:, None] - factor * offsets(kernel.shape[-1])).abs()
    shares = (1 - distances / max(factor, 1)).clamp_min(0)
    resampled = shares @ kernel @ shares.T
    return resampled / resampled.sum((-2, -1), keepdim=True)


def trimmed(kernel: Tensor) -> Tensor:
    return with_side(kernel, 2 * reach(kernel) + 1)


def tidied(kernel: Tensor, faintest: float, haze: float) -> Tensor:
    """Roughly centred, without islands, or entries below `faintest` of the typical one or `haze` of the peak."""
    if not kernel.max() > 0:
        return with_side(point(), len(kernel))
    kernel = kernel * (kernel > max(faintest * _typical_entry(kernel), haze * kernel.max()))
    islands, _ = ndimage.label(kernel.numpy() > 0, np.ones((3, 3)))
    shares = np.bincount(islands.ravel(), (kernel / kernel.sum()).numpy().ravel())
    kernel = kernel * torch.from_numpy(shares[islands] >= min(_LEAST_ISLAND, shares.max()))

    down, across = (round(offset) for offset in centre_of_mass(kernel / kernel.sum()))
    centred = F.pad(kernel, (-across, across, -down, down))
    return centred / centred.sum()


def centred(kernel: Tensor) -> Tensor:
    """With its centre of mass in the middle, by cubic interpolation, which hardly blurs it."""
    kernel = with_side(kernel, len(kernel) + 4)
    for _ in range(_CENTRING_ROUNDS):
        down, across = (_shift(len(kernel), -offset) for offset in centre_of_mass(kernel))
        moved = down @ kernel @ across.T
        kernel = moved * (moved > _NEGLIGIBLE * moved.max())
        kernel = kernel / kernel.sum()
    return kernel


def _shift(side: int, distance: float) -> Tensor:
    """As a matrix, from Keys' cubic."""
    gaps = (offsets(side)[:, None] - offsets(side) - distance).abs()
    near = 1.5 * gaps**3 - 2.5 * gaps**2 + 1
    far = -0.5 * gaps**3 + 2.5 * gaps**2 - 4 * gaps + 2
    return torch.where(gaps < 1, near, far * (gaps < 2))


def core_share(kernel: Tensor) -> float:
    """Of the kernel's power, in its strongest 3×3 pixels."""
    squares = kernel[None] ** 2
    return float(F.avg_pool2d(F.pad(squares, [1] * 4), 3, stride=1, divisor_override=1).max() / squares.sum())


def _typical_entry(kernel: Tensor) -> Tensor:
    """Not the peak: where the camera paused, that is far above the rest of its path."""
    entries = kernel[kernel > 0].sort().values
    return entries[(entries.cumsum(0) > _LIGHT_BELOW_TYPICAL * entries.sum()).int().argmax()]


def centre_of_mass(kernel: Tensor) -> tuple[float, float]:
    """From the middle: down, and across."""
    places = offsets(len(kernel))
    return float(kernel.sum(1) @ places), float(kernel.sum(0) @ places)


def widths(kernel: Tensor) -> tuple[float, float]:
    """The standard deviations along the kernel's narrowest direction and its widest, in pixels; of any shape."""
    places = torch.cartesian_prod(*map(offsets, kernel.shape))
    covariance = torch.cov(places.T, correction=0, aweights=kernel.flatten())
    narrowest, widest = torch.linalg.eigvalsh(covariance).clamp_min(0).sqrt().tolist()
    return narrowest, widest
