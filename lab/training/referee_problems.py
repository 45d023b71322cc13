"""What the referee learns from: scenes of every kind, as the tasks on images get them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2

from lab.training.cells import as_fluorescence
from lab.training.crops import Crops, with_channels
from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.examples import Degrade
from lab.training.graphics import drawn
from lab.training.kernels import estimated, random_spread
from lab.training.noise_estimation import outline, rough_scene
from lab.training.noises import filters
from lab.training.noises.camera import camera_noise
from lab.training.noises.coarse import coarse_noise
from lab.training.noises.filtered import filtered_noise
from lab.training.noises.jpeg import jpeg_noise
from lab.training.noises.microscope import microscope_noise
from lab.training.noises.non_gaussian import shaped_noise, sparse_counts, speckle_noise
from lab.training.noises.spectral import spectral_noise
from lab.training.patterns import patterned
from lab.training.scenes import starry
from pnp.automatic.options import Choices
from pnp.operators import Blur
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.denoise import Denoise
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.upscale import Upscale

CROP = 192

_MARGIN = 12  # pixels of the scene beyond the frame, for a blur
_REDUCTIONS = {
    Image.Resampling.BICUBIC: 4,
    Image.Resampling.BOX: 3,
    Image.Resampling.LANCZOS: 1,
    Image.Resampling.BILINEAR: 1,
    Image.Resampling.NEAREST: 0.3,
}


class Problem(NamedTuple):
    task: ImageTask
    data: Tensor  # (C, H, W)
    truth: Tensor


def random_problem(crops: Crops) -> Problem:
    task, clean, truth = one_of([_noisy, _blurred, _reduced], [9, 4, 7])(_scene(crops))
    if chance(0.05):  # what was too bright is cut off
        white = float(clean.quantile(uniform(0.5, 0.97)))
        clean, truth = clean.clamp_max(white), truth.clamp_max(white)
    data = clean + _noise(clean)
    factor = truth.shape[-1] // data.shape[-1]
    if chance(0.08):
        lamp = _lamp(truth.shape[-1])
        data, truth = data + F.avg_pool2d(lamp, factor), truth + lamp
    if chance(0.1):
        inside = outline(data.shape[-1])
        data, truth = data * inside, truth * inside.repeat_interleave(factor, 1).repeat_interleave(factor, 2)
    return Problem(task, data, truth)


def _scene(crops: Crops) -> Tensor:
    photo = with_channels(rough_scene(crops), one_of([1, 3], [7, 3]))
    kinds: dict[Callable[[Tensor], Tensor], float] = {
        torch.clone: 9,
        patterned: 4,
        _drawing: 2,
        starry: 1.5,
        _specimen: 3,
        _smooth: 1,
        _flat_parts: 1,
    }
    scene = one_of(list(kinds), list(kinds.values()))(photo)
    if chance(0.15):  # at full contrast
        scene = (scene - scene.min()) / (scene.max() - scene.min() + 1e-6)
    return scene


def _drawing(photo: Tensor) -> Tensor:
    page = drawn(CROP) if chance(0.6) else 1.0 * (patterned(photo) > uniform(0.3, 0.6))
    return with_channels(page, len(photo))


def _specimen(photo: Tensor) -> Tensor:
    return with_channels(as_fluorescence(with_channels(photo, 1)), len(photo))


def _smooth(photo: Tensor) -> Tensor:
    return filters.blurred(photo, log_uniform(1, 20))


def _flat_parts(photo: Tensor) -> Tensor:
    levels = round(uniform(2, 6))
    return filters.blurred((levels * filters.blurred(photo, uniform(2, 10))).floor() / levels, uniform(0.1, 1))


def _lamp(side: int) -> Tensor:
    """As the exposure for the shadows leaves one. It sets the range, and is too soft for a blur to matter."""
    glow = filters.blurred(filters.scattered(side * torch.rand(1, dtype=torch.complex64), torch.ones(1), side), 5)
    return log_uniform(1, 12) * (log_uniform(1, 5) * glow / glow.max()).tanh()


def _side(least: float, most: float) -> int:
    """Of whole cells of a colour sensor."""
    return 4 * round(uniform(least, most) / 4)


def _noisy(scene: Tensor) -> Problem:
    scene = v2.RandomCrop(_side(64, 160))(scene)
    return Problem(Denoise(choices=Choices()), scene, scene)


def _blurred(scene: Tensor) -> Problem:
    scene = v2.RandomCrop(_side(104, 176))(scene)
    spread = random_spread(log_uniform(4, 16))
    kernel = spread.kernel(spread.side())
    told = estimated(spread, spread.side()) if chance(0.15) else kernel
    frame = np.s_[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    task = Deblur(kernel=told.numpy(), choices=Choices())
    return Problem(task, Blur(kernel, scene.shape[1:])(scene)[frame], scene[frame])


def _reduced(scene: Tensor) -> Problem:
    """The task is not told by which filter."""
    factor = one_of([2, 3, 4], [6, 1, 1])
    side = _side(44, min(CROP / factor, 84))
    scene = v2.RandomCrop(factor * side)(scene)
    reduction = one_of(list(_REDUCTIONS), list(_REDUCTIONS.values()))
    small = [np.array(Image.fromarray(plane).resize((side, side), reduction)) for plane in scene.numpy()]
    return Problem(Upscale(factor=factor, choices=Choices()), torch.from_numpy(np.stack(small)), scene)


def _noise(clean: Tensor) -> Tensor:
    """Often fainter than what the denoisers were trained on, since that is where they can do harm."""
    odds: dict[Degrade, float] = {
        _none: 16,
        _white: 20,
        _striped: 5,
        microscope_noise: 14,
        camera_noise: 7,
        coarse_noise: 7,
        filtered_noise: 6,
        spectral_noise: 3,
        jpeg_noise: 9,
        shaped_noise: 8,
        speckle_noise: 6,
        sparse_counts: 4,
    }
    degrade = one_of(list(odds), list(odds.values()))
    noisy, target = degrade(clean)
    if degrade in (_none, _white, jpeg_noise):
        return noisy - target
    return (noisy - target) * (log_uniform(0.1, 1) if chance(0.4) and degrade is not sparse_counts else 1)


def _none(clean: Tensor) -> tuple[Tensor, Tensor]:
    return clean, clean


def _white(clean: Tensor) -> tuple[Tensor, Tensor]:
    noisy = clean + log_uniform(0.5, 60) / 255 * torch.randn_like(clean)
    return filters.in_8_bits(noisy) if chance(0.35) else noisy, clean


def _striped(clean: Tensor) -> tuple[Tensor, Tensor]:
    stripes = log_uniform(0.2, 3) * torch.randn_like(clean[:, :1])
    noise = torch.randn_like(clean) + (stripes if chance(0.5) else stripes.mT)
    return clean + log_uniform(2, 30) / 255 * noise / noise.std(), clean
