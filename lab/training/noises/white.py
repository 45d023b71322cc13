"""White Gaussian noise for training, at a level that is even or varies over the image."""

import torch
from torch import Tensor
from torch.nn import functional as F

from lab.training.dice import chance, log_uniform, uniform
from pnp.networks.unet import LOWEST_SIGMA

HIGHEST_SIGMA = 62 / 255
_UNEVEN_SHARE = 0.15  # of the crops; the architecture does most of the work, so a few are enough
_LOW_LEVEL_BIAS = 1.3  # above 1, more crops get the low levels at which plug-and-play runs end


def with_white_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, C, H, W) crops with noise, and its level as an (N, 1, H, W) map."""
    count = len(clean)
    quantiles = (torch.arange(count) + torch.rand(count)) / count  # stratified over the batch
    levels = LOWEST_SIGMA + (HIGHEST_SIGMA - LOWEST_SIGMA) * quantiles**_LOW_LEVEL_BIAS
    profiles = torch.stack([_profile(crop) for crop in clean])
    sigma = (levels.view(-1, 1, 1, 1) * profiles).clamp_min(LOWEST_SIGMA)
    return clean + sigma * torch.randn_like(clean), sigma


def _profile(crop: Tensor) -> Tensor:
    """How the level varies over one crop: (1, H, W), with a mean square of 1."""
    if not chance(_UNEVEN_SHARE):
        return torch.ones_like(crop[:1])
    if chance(0.5):
        variance = _shot_variance(crop)
    else:
        variance = _drifting_variance(crop)
    return (variance / variance.mean()).sqrt()


def _shot_variance(crop: Tensor) -> Tensor:
    """It follows a blurred brightness: a sharp map would give the clean image away."""
    brightness = crop.mean(0, keepdim=True).clamp_min(0)
    blurred = F.avg_pool2d(brightness, 7, stride=1, padding=3, count_include_pad=False)
    return blurred + log_uniform(0.01, 0.3)


def _drifting_variance(crop: Tensor) -> Tensor:
    knots = round(uniform(2, 8))
    logarithm = uniform(0.3, 1.5) * torch.randn(1, 1, knots, knots)
    return F.interpolate(logarithm, crop.shape[1:], mode="bicubic")[0].exp()
