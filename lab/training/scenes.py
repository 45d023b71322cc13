"""What real pictures hold and the training photographs lack: blur, stars, print and patterns. None of it is noise."""

import math
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F

from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises.filters import blurred, scattered
from lab.training.patterns import patterned

_PATH_POINTS = 64


def varied(photo: Tensor, blurred_share: float, patterned_share: float = 0.0) -> Tensor:
    """A (C, side, side) crop, now and then made into a pattern or a night sky, printed on, or blurred."""
    if patterned_share and chance(patterned_share):
        return patterned(photo)  # and sharp, since a blurred code is just what coarse noise is
    if chance(0.03):
        photo = starry(photo)
    elif chance(0.04):
        photo = printed(photo)
    if chance(blurred_share):
        photo = one_of([_shaken, _defocused, _hazy])(photo)
    return photo


def shake_kernel(side: int) -> Tensor:
    """The trace of a hand that drifts and trembles: (side, side), of unit sum."""
    directions = uniform(0, 2 * math.pi) + (log_uniform(0.03, 0.5) * torch.randn(_PATH_POINTS)).cumsum(0)
    speeds = (0.15 * torch.randn(_PATH_POINTS)).cumsum(0).exp()
    path = torch.polar(speeds, directions).cumsum(0)
    path = path - path.mean()
    reach = (side - 3) / 2
    path = path * reach / torch.view_as_real(path).abs().max()
    kernel = scattered(path + (side // 2) * (1 + 1j), torch.ones(_PATH_POINTS), side)
    kernel = blurred(kernel, uniform(0.3, 1))[0]
    return kernel / kernel.sum()


def disk_kernel(radius: float) -> Tensor:
    offsets = torch.arange(-math.ceil(radius), math.ceil(radius) + 1.0)
    kernel = (radius + 0.5 - torch.hypot(offsets[:, None], offsets)).clamp(0, 1)
    return kernel / kernel.sum()


def _shaken(photo: Tensor) -> Tensor:
    return _through(shake_kernel(2 * round(log_uniform(3, 13)) + 1), photo)


def _defocused(photo: Tensor) -> Tensor:
    return _through(disk_kernel(log_uniform(1, 7)), photo)


def _hazy(photo: Tensor) -> Tensor:
    return blurred(photo, log_uniform(0.8, 4))


def _through(kernel: Tensor, photo: Tensor) -> Tensor:
    reach = len(kernel) // 2
    padded = F.pad(photo, [min(reach, photo.shape[-1] - 1)] * 4, mode="reflect")
    size = padded.shape[1:]
    spectrum = torch.fft.rfft2(padded) * torch.fft.rfft2(kernel, size)
    return torch.fft.irfft2(spectrum, size)[:, -photo.shape[1] :, -photo.shape[2] :]


def starry(photo: Tensor) -> Tensor:
    side = photo.shape[-1]
    count = round(log_uniform(3, 120))
    places = side * torch.rand(count, dtype=torch.complex64)
    fluxes = log_uniform(0.2, 2) * torch.randn(count).exp()
    tints = (0.15 * torch.randn(len(photo), count)).exp()
    stars = torch.cat([scattered(places, fluxes * tint, side) for tint in tints])
    sky = log_uniform(0.02, 0.4) * blurred(photo, uniform(3, 15)) + uniform(0, 0.1)
    return (sky + blurred(stars, uniform(0.4, 1.6))).clamp(0, 1)


def printed(photo: Tensor) -> Tensor:
    side = photo.shape[-1]
    height = round(log_uniform(8, 40))
    font = ImageFont.load_default(height)
    page = Image.new("L", (side, side))
    pen = ImageDraw.Draw(page)
    letters = string.ascii_letters + string.digits + 12 * " "
    for top in range(-round(uniform(0, height)), side, round(height * uniform(1.1, 2))):
        line = "".join(letters[index] for index in torch.randint(len(letters), (2 * side // height,)))
        pen.text((uniform(-height, 0), top), line, fill=255, font=font)
    coverage = torch.from_numpy(np.array(page)) / 255

    if chance(0.7):  # paper, in place of the photograph
        photo = torch.full_like(photo, uniform(0.6, 1)).lerp(blurred(photo, 15), uniform() ** 2)
    ink = 0.3 * torch.rand(len(photo), 1, 1)
    inked = photo.lerp(ink, coverage)
    return 1 - inked if chance(0.2) else inked
