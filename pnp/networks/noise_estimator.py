"""A small network that tells noise, white or correlated, from detail: its level, its kind, and how sure that is."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp._bundled import MODELS
from pnp.networks.files import load_own
from pnp.networks.unet import Block

PATCH = 80  # pixels a side, as it is trained
CELL = 8  # it answers once for each square of this side
# Fine noise is independent from pixel to pixel. The other kinds are not.
KINDS = ("fine", "camera", "coarse", "jpeg")

_UNSEEN = 0.1  # noise below this share of a patch's own roughness is not told from none
_WIDTHS = (32, 64, 96)
_LOG_SPREADS = (-4, 2)
_MEAN_STEP_SHARE = 0.1  # for patches that are mostly flat, as text and burnt-out skies are
_LEAST_ROUGHNESS = 1e-5


class Reading(NamedTuple):
    """What the noise estimator says of each cell. The axes are (N, 1, rows, columns), or any that broadcast."""

    level: Tensor  # see `level_of`
    spread: Tensor  # the mean error to expect in that
    roughness: Tensor  # of the cell's patch, which is the unit of the level
    kinds: Tensor  # a logit for each of `KINDS`, along axis 1

    def level_of(self, sigma: Tensor) -> Tensor:
        """What `level` would be for noise of this root mean square."""
        return (sigma / self.roughness + _UNSEEN).log()

    def visibility(self, sigma: Tensor) -> Tensor:
        """How fast the level rises with log σ: near 0 where detail hides such noise, and near 1 where not."""
        return sigma / (sigma + _UNSEEN * self.roughness)


class NoiseEstimator(nn.Module):
    """Reads patches (N, 3, H, W) in any units; a grey one is given as three equal channels."""

    file_format = "pnp-restore-gauge"
    file_version = 1
    multiple = CELL

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.head = nn.Conv2d(12, fine, 3, bias=False)
        self.body = nn.Sequential(
            Block(fine),
            nn.Conv2d(fine, middle, 2, stride=2),
            Block(middle),
            nn.Conv2d(middle, coarse, 2, stride=2),
            Block(coarse),
        )
        self.context = nn.Linear(coarse, coarse)
        self.tail = nn.Sequential(nn.Conv2d(coarse, coarse, 1), nn.ReLU(), nn.Conv2d(coarse, 2 + len(KINDS), 1))

    def forward(self, patches: Tensor) -> Reading:
        device = patches.device.type
        roughness = _roughness(patches)
        filters = self.head.weight - self.head.weight.mean((1, 2, 3), keepdim=True)
        # Full precision here: bfloat16 would round away faint noise on a bright background.
        with torch.autocast(device, enabled=False):
            scaled = (patches - patches.mean((1, 2, 3), keepdim=True)) / roughness
            packed = F.pixel_unshuffle(F.pad(scaled, (2, 2, 2, 2), mode="reflect"), 2)
            features = F.conv2d(packed.to(memory_format=torch.channels_last), filters)
            features = features * features.abs().add_(1).rsqrt_()  # so that an edge does not drown the noise beside it
        if torch.is_autocast_enabled(device):
            features = features.to(torch.get_autocast_dtype(device))
        features = self.body(features)
        whole_patch = self.context(features.relu().mean((2, 3)))
        answers = self.tail(features + whole_patch[..., None, None]).float()
        level, log_spread, kinds = answers.split([1, 1, len(KINDS)], 1)
        return Reading(level, log_spread.clamp(*_LOG_SPREADS).exp(), roughness.expand_as(level), kinds)


@cache
def bundled_noise_estimator() -> NoiseEstimator:
    return load_noise_estimator(MODELS / "gauge.safetensors").requires_grad_(False)


def load_noise_estimator(path: Path) -> NoiseEstimator:
    return load_own(NoiseEstimator, path, "a noise estimator")


def _roughness(patches: Tensor) -> Tensor:
    """The typical step between pixels two apart, which coarse noise has too."""
    steps = (patches[..., ::2, 2::2] - patches[..., ::2, :-2:2]).abs().flatten(1)
    typical = steps.median(1).values + _MEAN_STEP_SHARE * steps.mean(1)
    return typical.clamp_min(_LEAST_ROUGHNESS).view(-1, 1, 1, 1)
