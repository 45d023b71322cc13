"""White noise made coarse by interpolation, zero-filling, rotation or smoothing."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as transforms

from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises import filters


def coarse_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    noise = torch.randn_like(clean)
    if len(clean) == 3 and chance(0.4):  # film grain, for one, is much the same in all colours
        noise = noise.lerp(torch.randn_like(clean[:1]), uniform(0.4, 1))

    # The scene passes through the same filter, so the target has it too.
    both = torch.cat([clean, noise])
    ways: list[Callable[[Tensor], Tensor]] = [_interpolated, _zero_filled, _rotated, _smoothed, torch.clone]
    resample = one_of(ways, [3, 3, 1, 2, 1])
    target, noise = resample(both).chunk(2)
    if resample is _smoothed and chance(0.5):
        target = clean
    noisy = target + log_uniform(2, 45) / 255 * noise / noise.std()
    if chance(0.3):
        return filters.as_stored(noisy, target)
    return noisy, target


def interpolated_noise(like: Tensor) -> Tensor:
    return _interpolated(torch.randn_like(like))


def _interpolated(x: Tensor) -> Tensor:
    mode = one_of([InterpolationMode.BILINEAR, InterpolationMode.BICUBIC])
    return filters.enlarged(x, log_uniform(1.05, 3.5), mode)


def _zero_filled(x: Tensor) -> Tensor:
    """As an MRI scanner enlarges its images, often more along one axis."""
    factors = [log_uniform(1.2, 3)] * 2
    if chance(0.3):
        factors[1] = uniform(1, factors[1])
    # A part as large as the factors leave, whose spectrum is then padded to the whole size.
    rows, columns = (2 * math.ceil(side / factor / 2) for side, factor in zip(x.shape[1:], factors, strict=True))
    part = transforms.center_crop(x, [rows, columns])
    spectrum = torch.fft.fftshift(torch.fft.fft2(part, norm="forward"), (1, 2))
    above = (x.shape[1] - rows) // 2
    left = (x.shape[2] - columns) // 2
    padded = F.pad(spectrum, (left, left, above, above))
    enlarged = torch.fft.ifft2(torch.fft.ifftshift(padded, (1, 2)), norm="forward").real
    return enlarged.mT if chance(0.5) else enlarged


def _rotated(x: Tensor) -> Tensor:
    side = x.shape[-1]
    padded = transforms.pad(x, [side // 4], padding_mode="reflect")
    turned = transforms.rotate(padded, log_uniform(0.5, 45), InterpolationMode.BILINEAR)
    return transforms.center_crop(turned, [side, side])


def _smoothed(x: Tensor) -> Tensor:
    width = uniform(0.4, 1.5)
    return filters.blurred(x, width, width * log_uniform(0.6, 1.6))
