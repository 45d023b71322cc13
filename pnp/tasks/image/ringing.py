"""Broad ringing, which a long kernel leaves if it is a little wrong.

It is too broad for the network to tell from the scene. In a smaller copy of the photograph it is narrow, and the
network removes it. So the result takes its broad shapes from that copy's, and keeps its own detail.

A kernel that is far off also leaves thin ghosts of the strong edges, which the network takes for faint lines.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.unrolled_method import UnrolledMethod
from pnp.networks.hypernetwork import MOST_KERNEL_ERROR

# All the numbers here are judgements.
_VISIBLE = 0.05  # of the kernel's peak; its length is that of the entries above this
_SMALL_LENGTH = 11  # pixels; the copy is reduced until its kernel is about this long
_SHORTEST = 24  # pixels; the network itself copes with a shorter kernel
_MOST_FACTOR = 4
_LEAST_SIDE = 32  # pixels, of the copy
_HARMLESS_ERROR = 0.1  # of the kernel's power; from here to the next, the copy's share rises to 1
_FULL_ERROR = 1.0
_STRONG_ERROR = 0.5
# The copy's steps are told of large errors, since it needs no detail.
_TOLD_KERNEL_ERROR = 4  # times its kernel's power
_TOLD_NOISE = 0.012
_SMOOTHING = 1.0  # neighbours
_EDGE = 0.1  # of the range; the two results differ by that at an edge, which must not spread into a halo
_GHOSTLY_ERRORS = (MOST_KERNEL_ERROR, 4.0)  # from more than the steps can be told, to where ghosts are at their height
_GHOST = 0.06  # of the edge that casts it
_EDGE_WIDTH = 2.0  # pixels
_GHOST_STRIDES = (1, 2, 4, 2)  # pixels, of each pass


class Reduction(NamedTuple):
    factor: int
    kernel: np.ndarray  # the copy's
    method: UnrolledMethod  # the same
    share: float  # of the ringing, to take off

    def reduced(self, image: Tensor) -> Tensor:
        return F.avg_pool2d(image, self.factor, ceil_mode=True)

    def wholly_seen(self, seen: Tensor) -> Tensor:
        return F.max_pool2d((~seen).float(), self.factor, ceil_mode=True) == 0

    def without_ringing(self, restored: Tensor, restored_copy: Tensor) -> Tensor:
        ringing = _smoothed_between_edges(self.reduced(restored) - restored_copy, _EDGE)
        enlarged = F.interpolate(ringing[None], scale_factor=self.factor, mode="bicubic")[0]
        height, width = restored.shape[1:]
        return restored - self.share * enlarged[:, :height, :width]


def reduction_for(kernel: np.ndarray, method: UnrolledMethod, frame: tuple[int, ...]) -> Reduction | None:
    """None where no broad ringing is to be expected."""
    error = method.kernel_error / float((kernel**2).sum())
    share = float(np.interp(error, [_HARMLESS_ERROR, _FULL_ERROR], [0, 1]))
    length = _length(kernel)
    factor = min(round(length / _SMALL_LENGTH), _MOST_FACTOR, min(frame) // _LEAST_SIDE)
    if not share or length < _SHORTEST or factor < 2:
        return None
    small = reduced_kernel(kernel, factor)
    power = float((small**2).sum())
    told = replace(method, kernel_error=_TOLD_KERNEL_ERROR * power, coarse_noise=_TOLD_NOISE)
    return Reduction(factor, small, told, share)


def reduced_kernel(kernel: np.ndarray, factor: int) -> np.ndarray:
    """Or a grid of them."""
    return _shares(kernel.shape[-2], factor) @ kernel @ _shares(kernel.shape[-1], factor).T


def is_strong(kernel: np.ndarray, kernel_error: float) -> bool:
    return _length(kernel) >= _SHORTEST and kernel_error >= _STRONG_ERROR * float((kernel**2).sum())


def without_ghosts(restored: Tensor, kernel: np.ndarray, kernel_error: float) -> Tensor:
    """Smooths away what is faint beside the strongest edge within the kernel's reach."""
    share = float(np.interp(kernel_error / (kernel**2).sum(), _GHOSTLY_ERRORS, [0, 1]))
    length = _length(kernel)
    if not share or length < _SHORTEST:
        return restored
    slopes = ndimage.gaussian_gradient_magnitude(restored.detach().mean(0).cpu().numpy(), _EDGE_WIDTH)
    steepest = ndimage.uniform_filter(ndimage.maximum_filter(slopes, 2 * length), 2 * length)
    heights = torch.from_numpy(steepest).to(restored.device) * _EDGE_WIDTH * math.sqrt(2 * math.pi)
    ghosts = share * _GHOST * heights + torch.finfo(restored.dtype).eps
    for stride in _GHOST_STRIDES:
        restored = _smoothed_between_edges(restored, ghosts, reach=1, stride=stride)
    return restored


def _length(kernel: np.ndarray) -> int:
    return int(np.ptp(np.argwhere(kernel > _VISIBLE * kernel.max()), axis=0).max()) + 1


def _shares(side: int, factor: int) -> np.ndarray:
    """How each of a kernel's rows is shared between the two nearest of the copy's, which keeps its centre."""
    places = (np.arange(side) - side // 2) / factor
    reach = side // 2 // factor + 1
    return np.maximum(0, 1 - abs(places - np.arange(-reach, reach + 1)[:, None]))


def _smoothed_between_edges(image: Tensor, edge: Tensor | float, reach: int = 2, stride: int = 1) -> Tensor:
    """The bilateral filter (Tomasi and Manduchi 1998), over `reach` neighbours each way that are `stride` apart."""
    height, width = image.shape[1:]
    padded = F.pad(image, [reach * stride] * 4, mode="replicate")
    total = torch.zeros_like(image)
    weights = torch.zeros_like(image[0])
    for down, across in product(range(-reach, reach + 1), repeat=2):
        neighbour = padded[:, (reach + down) * stride :, (reach + across) * stride :][:, :height, :width]
        distance = (down**2 + across**2) / _SMOOTHING**2 + (neighbour - image).square().mean(0) / edge**2
        weight = torch.exp(-distance / 2)
        total = total + weight * neighbour
        weights = weights + weight
    return total / weights
