"""Noise after a filter that a device or its software applied: binning, a running mean, a median, or several."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from lab.training.cells import as_fluorescence
from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises import filters
from lab.training.scenes import disk_kernel


def filtered_noise(photo: Tensor) -> tuple[Tensor, Tensor]:
    """Its spectrum takes many shapes, some with zeros, as that of a defocused scene has."""
    scene = filters.softened(photo)
    if chance(0.65):
        scene = as_fluorescence(photo) + log_uniform(0.003, 0.2)
    noise = _filtered(torch.randn_like(scene))
    if chance(0.5):  # a coarser part, as the sparse colours of a mosaic add
        noise = noise + log_uniform(0.15, 1) * _of_unit_level(filters.blurred(torch.randn_like(scene), uniform(1, 2)))
    if chance(0.3):
        noise = noise + log_uniform(0.05, 0.5) * torch.randn_like(scene)

    variance = scene.clamp_min(0) + log_uniform(0.01, 2)
    level = log_uniform(2, 30) / 255 * (variance / variance.mean()).sqrt()
    noisy = scene + level * _of_unit_level(noise)
    if chance(0.5):
        return filters.as_stored(noisy, scene)
    return noisy, scene


def _filtered(noise: Tensor) -> Tensor:
    ways: list[Callable[[Tensor], Tensor]] = [_by_rings, _by_disk, _by_box, _by_median]
    noise = one_of(ways, [5, 2, 2, 1])(noise)
    if chance(0.3):
        noise = filters.blurred(noise, uniform(0.3, 0.8))
    if chance(0.2):  # sharpening
        noise = noise + uniform(0, 2) * (noise - filters.blurred(noise, uniform(0.6, 1.5)))
    return _of_unit_level(noise)


def _by_rings(noise: Tensor) -> Tensor:
    beside = uniform(0.1, 1.2)
    above = beside if chance(0.8) else uniform(0, 1)
    corner = uniform(-0.2, 0.8) * min(beside, above)
    return filters.convolved(noise, [[corner, above, corner], [beside, 1, beside], [corner, above, corner]])


def _by_disk(noise: Tensor) -> Tensor:
    return filters.convolved(noise, disk_kernel(uniform(0.7, 2)).tolist())


def _by_box(noise: Tensor) -> Tensor:
    rows, columns = one_of([(2, 2), (3, 3), (1, 2), (2, 1), (1, 3), (4, 4)], [4, 3, 1, 1, 1, 1])
    return F.avg_pool2d(F.pad(noise, (0, columns - 1, 0, rows - 1), mode="circular"), (rows, columns), stride=1)


def _by_median(noise: Tensor) -> Tensor:
    windows = F.pad(noise, (1, 1, 1, 1), mode="circular").unfold(1, 3, 1).unfold(2, 3, 1)
    return windows.flatten(-2).median(-1).values


def _of_unit_level(noise: Tensor) -> Tensor:
    return noise / noise.square().mean().sqrt()
