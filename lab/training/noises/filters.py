"""Blurs and colour spaces for (C, H, W) crops."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as transforms

from lab.training.dice import chance, uniform

_LEAST_WIDTH = 0.2  # pixels; a narrower Gaussian does nothing
_ALIKE_PIXELS = 600
_TO_LUMA_CHROMA = torch.tensor([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])  # JPEG's
_FROM_LUMA_CHROMA = _TO_LUMA_CHROMA.inverse()


def blurred(x: Tensor, down: float, across: float | None = None) -> Tensor:
    """By a Gaussian of these standard deviations, in pixels."""
    for axis, width in ((1, down), (2, down if across is None else across)):
        if width > _LEAST_WIDTH:
            x = (x.movedim(axis, -1) @ _gaussian_matrix(x.shape[axis], width)).movedim(-1, axis)
    return x


def _gaussian_matrix(side: int, width: float) -> Tensor:
    """On a small crop, one matrix product is faster than a convolution. Each column sums to 1."""
    places = torch.arange(side)
    # The cap keeps the far entries from being denormal numbers, which are very slow.
    weights = torch.exp(-((places[:, None] - places) ** 2 / (2 * width**2)).clamp_max(30))
    return weights / weights.sum(0)


def enlarged(x: Tensor, factor: float, mode: InterpolationMode = InterpolationMode.BICUBIC) -> Tensor:
    """The middle of the crop, `factor` times as large, at the crop's own size."""
    size = list(x.shape[1:])
    middle = transforms.center_crop(x, [math.ceil(side / factor) for side in size])
    return transforms.resize(middle, size, mode)


def softened(x: Tensor) -> Tensor:
    """Training photographs were reduced, and so are sharper from pixel to pixel than any camera's own."""
    if chance(0.5):
        x = enlarged(x, uniform(1, 3))
    if chance(0.5):
        x = blurred(x, uniform(0.3, 1.3))
    return x.clamp(0, 1)


def mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """Each pixel's colour times `matrix`."""
    return torch.tensordot(matrix, x, 1)


def to_luma_chroma(x: Tensor) -> Tensor:
    return mixed(_TO_LUMA_CHROMA, x)


def from_luma_chroma(x: Tensor) -> Tensor:
    return mixed(_FROM_LUMA_CHROMA, x)


def convolved(x: Tensor, taps: list[list[float]]) -> Tensor:
    """Each plane, with mirrored edges."""
    kernel = torch.tensor(taps)[None, None]
    padded = F.pad(x[:, None], [len(taps) // 2] * 4, mode="reflect")
    return F.conv2d(padded, kernel)[:, 0]


def in_8_bits(x: Tensor) -> Tensor:
    return (255 * x).round().clamp(0, 255) / 255


def as_stored(noisy: Tensor, scene: Tensor) -> tuple[Tensor, Tensor]:
    """A frame in 8 bits, and the mean of many: clipping shifts that, and no single frame shows by how much."""
    order = scene.flatten().argsort()
    shifts = (noisy.clamp(0, 1) - noisy).flatten()[order]
    # The mean shift of the pixels that are about as bright.
    sums = F.pad(shifts.cumsum(0), (1, 0))
    places = torch.arange(len(order))
    first = (places - _ALIKE_PIXELS // 2).clamp_min(0)
    end = (places + _ALIKE_PIXELS // 2).clamp_max(len(order))
    mean_shifts = torch.empty_like(shifts).scatter_(0, order, (sums[end] - sums[first]) / (end - first))
    return in_8_bits(noisy), (scene + mean_shifts.view(scene.shape)).clamp(0, 1)


def scattered(places: Tensor, brightness: Tensor, side: int) -> Tensor:
    """Points at complex `places`, each shared among its four pixels so that lines are not jagged."""
    rows = torch.arange(side)
    down = (1 - (places.real[:, None] - rows).abs()).clamp_min(0)
    across = (1 - (places.imag[:, None] - rows).abs()).clamp_min(0)
    return ((brightness[:, None] * down).T @ across)[None]
