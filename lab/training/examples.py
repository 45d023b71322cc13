"""Batches of training examples: clean crops with simulated noise, or pairs of noisy frames."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torchvision.transforms import v2

from lab.training.cells import as_fluorescence
from lab.training.crops import Crops, random_turn, with_channels
from lab.training.dice import chance, normal, one_of
from lab.training.graphics import drawn
from lab.training.noises.camera import camera_noise
from lab.training.noises.coarse import coarse_noise
from lab.training.noises.filtered import filtered_noise
from lab.training.noises.jpeg import jpeg_noise
from lab.training.noises.microscope import microscope_noise
from lab.training.noises.non_gaussian import shaped_noise, sparse_counts, speckle_noise
from lab.training.noises.spectral import spectral_noise
from lab.training.noises.white import with_white_noise
from lab.training.scenes import varied
from pnp.networks.unet import LOWEST_SIGMA
from pnp.noise.profile import fit_profile, local_brightness

Degrade = Callable[[Tensor], tuple[Tensor, Tensor]]  # a clean crop -> a noisy one, and its target

_LEVEL_ERROR = 0.2  # of the logarithm of the σ that the network is told, since in use that is an estimate
_BLURRED_SHARE = 0.1  # of the scenes
_PATTERNED_SHARE = 0.03
_DRAWN_SHARE = 0.04
_SPECIMEN_SHARE = 0.85  # of the photographs that stand in for a microscope's images; the rest stay as they are


class Batch(NamedTuple):
    noisy: Tensor  # (N, C, H, W)
    target: Tensor
    sigma: Tensor  # (N, 1, H, W): the noise's root mean square, whatever its grain

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.noisy, self.sigma


def specimen_noise(photo: Tensor) -> tuple[Tensor, Tensor]:
    """A microscope's noise, for those who have only photographs to train on."""
    if chance(_SPECIMEN_SHARE):
        photo = as_fluorescence(photo)
    return microscope_noise(photo)


def real_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Any kind, about as often as grey or colour images have it."""
    odds: dict[Degrade, float] = {camera_noise: 7, specimen_noise: 0.5, jpeg_noise: 1.5, coarse_noise: 1}
    odds |= {shaped_noise: 0.4, speckle_noise: 0.3, spectral_noise: 0.2}
    if len(clean) == 1:
        odds = {camera_noise: 0.7, specimen_noise: 2.3, jpeg_noise: 5.5, coarse_noise: 1.2, filtered_noise: 1.6}
        odds |= {shaped_noise: 0.8, speckle_noise: 1.6, spectral_noise: 1.2, sparse_counts: 0.3}
    return one_of(list(odds), list(odds.values()))(clean)


NOISES: dict[str, Degrade] = {"camera": camera_noise, "microscope": microscope_noise, "all": real_noise}


def white_batch(crops: Crops, count: int) -> Batch:
    clean = crops.batch(count)
    noisy, sigma = with_white_noise(clean)
    return Batch(noisy, clean, sigma)


def degraded_batch(crops: Crops, degrade: Degrade, count: int) -> Batch:
    pairs = [degrade(varied(_picture(crops), _BLURRED_SHARE, _PATTERNED_SHARE)) for _ in range(count)]
    return _with_levels(pairs, noisy_frames=1)


def _picture(crops: Crops) -> Tensor:
    return with_channels(drawn(crops.size), crops.channels) if chance(_DRAWN_SHARE) else crops.draw()


def paired_batch(pairs: Sequence[Tensor], channels: int, size: int, count: int) -> Batch:
    """Each of `pairs` is (2, C, H, W). The noise must stay as it is, so crops are only turned."""
    crops = []
    for _ in range(count):
        both = random_turn(v2.RandomCrop(size)(one_of(pairs)))
        first, second = both.flip(0) if chance(0.5) else both
        crops.append((with_channels(first, channels), with_channels(second, channels)))
    return _with_levels(crops, noisy_frames=2)


def true_level(noisy: Tensor, target: Tensor) -> Tensor:
    """(1, H, W). It follows the brightness: a map of the noise itself would give the target away."""
    brightness = local_brightness(noisy)
    variances = (noisy - target).square().mean(0, keepdim=True)
    return fit_profile(brightness, variances).at(brightness)


def _with_levels(pairs: Sequence[tuple[Tensor, Tensor]], noisy_frames: int) -> Batch:
    levels = []
    for noisy, target in pairs:
        level = true_level(noisy, target) / math.sqrt(noisy_frames)
        levels.append((level * math.exp(normal(_LEVEL_ERROR))).clamp_min(LOWEST_SIGMA))
    noisy_crops, targets = zip(*pairs, strict=True)
    return Batch(torch.stack(noisy_crops), torch.stack(targets), torch.stack(levels))
