"""Examples, a loss and a score for the noise estimator, which learns the level and the kind of simulated noise."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2

from lab.training.cells import as_fluorescence
from lab.training.crops import Crops, with_channels
from lab.training.dice import chance, log_uniform, one_of, seeded, uniform
from lab.training.examples import Degrade, specimen_noise, true_level
from lab.training.graphics import drawn
from lab.training.noises import filters
from lab.training.noises.camera import camera_noise
from lab.training.noises.coarse import coarse_noise
from lab.training.noises.correlated import correlated_noise
from lab.training.noises.filtered import filtered_noise
from lab.training.noises.jpeg import jpeg_noise
from lab.training.noises.microscope import microscope_noise
from lab.training.noises.non_gaussian import shaped_noise, sparse_counts, speckle_noise
from lab.training.noises.spectral import spectral_noise
from lab.training.run import Lessons
from lab.training.scenes import varied
from pnp.networks.noise_estimator import CELL, KINDS, NoiseEstimator, Reading

_GREY_SHARE = 0.5
_BLURRED_SHARE = 0.25  # more than a denoiser gets: blurred detail looks most like coarse noise
_PATTERNED_SHARE = 0.1
_MASKED_SHARE = 0.05
_DRAWN_SHARE = 0.1
_ROUGH_SHARE = 0.3
_ALIASED_SHARE = 0.2
_ROUGH_DRAWS = 4
_SHARPENED_SHARE = 0.2
_MOST_FINE_LIKENESS = 0.1  # the correlation of near pixels, of either sign, up to which noise counts as fine
_KIND_WEIGHT = 0.5  # in the loss, beside the level's
_CHECKED_CROPS = 128


class Labelled(NamedTuple):
    noisy: Tensor  # (N, 3, H, W)
    sigma: Tensor  # (N, 1, rows, columns), for each cell
    kind: Tensor  # (N,), places in `KINDS`

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return (self.noisy,)


def estimator_lessons(crops: Crops, held_out: Crops) -> Lessons:
    with seeded(0):
        checked = _batch(held_out, _CHECKED_CROPS)
    return Lessons(partial(_batch, crops), _loss, partial(_score, checked))


def _batch(crops: Crops, count: int) -> Labelled:
    noisy, sigmas, kinds = zip(*(_example(rough_scene(crops)) for _ in range(count)), strict=True)
    return Labelled(torch.stack(noisy), torch.stack(sigmas), torch.tensor(kinds))


def rough_scene(crops: Crops) -> Tensor:
    """Often one with no smooth part, such as grass or fur: those are the ones that pass for noise."""
    if chance(_DRAWN_SHARE):
        return drawn(crops.size)
    draws = _ROUGH_DRAWS if chance(_ROUGH_SHARE) else 1
    draw = _aliased if chance(_ALIASED_SHARE) else Crops.draw
    photo = max((draw(crops) for _ in range(draws)), key=lambda crop: float(crop[1, ::2].diff().abs().median()))
    if chance(_SHARPENED_SHARE):
        detail = photo - filters.blurred(photo, uniform(0.5, 1.5))
        photo = (photo + uniform(0.2, 1.2) * detail).clamp(0, 1)
    return photo


def _aliased(crops: Crops) -> Tensor:
    """Reduced with no filter, which gives fine texture the flat spectrum of noise."""
    step = one_of([2, 3])
    photo = one_of(crops.photos)
    if min(photo.shape[1:]) < step * crops.size:
        return crops.draw()
    return with_channels(v2.RandomCrop(step * crops.size)(photo)[:, ::step, ::step], 3).clamp(0, 1)


def _example(photo: Tensor) -> tuple[Tensor, Tensor, int]:
    odds: dict[Degrade, float] = {
        camera_noise: 34,
        correlated_noise: 10,
        jpeg_noise: 12,
        coarse_noise: 10,
        specimen_noise: 3,
        filtered_noise: 3,
        shaped_noise: 1,
        speckle_noise: 2,
        spectral_noise: 1,
    }
    if chance(_GREY_SHARE):
        photo = with_channels(photo, 1)
        odds = {camera_noise: 10, jpeg_noise: 12, coarse_noise: 13, specimen_noise: 15, filtered_noise: 25}
        odds |= {shaped_noise: 2, speckle_noise: 5, spectral_noise: 9}
    odds |= {_white_noise: 12, microscope_noise: 6, sparse_counts: 3, _no_noise: 36}
    degrade = one_of(list(odds), list(odds.values()))
    noisy, target = degrade(varied(photo, _BLURRED_SHARE, _PATTERNED_SHARE))
    kind = _kind(degrade, noisy - target)
    sigma = F.avg_pool2d(true_level(noisy, target), CELL)
    if chance(_MASKED_SHARE):
        inside = outline(noisy.shape[-1])
        noisy = torch.where(inside, noisy, one_of([0.0, 1.0, uniform(-1, 1)], [3, 1, 1]))
        sigma = sigma * F.max_pool2d(inside.float(), CELL)
    return noisy.expand(3, -1, -1), sigma, KINDS.index(kind)


def outline(side: int) -> Tensor:
    """What a mask, a circular field of view or padding leaves."""
    field = filters.blurred(torch.randn(1, side, side), uniform(8, 30))
    return field > field.quantile(uniform(0.1, 0.8))


def _white_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    noisy = clean + log_uniform(0.3, 80) / 255 * torch.randn_like(clean)
    if chance(0.5):
        return filters.in_8_bits(noisy), clean.clamp(0, 1)
    return noisy, clean


def _no_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    if chance(0.1):
        clean = as_fluorescence(clean)
    elif chance(0.3):
        clean = filters.softened(clean)
    if chance(0.7):
        return filters.in_8_bits(clean), clean.clamp(0, 1)
    return clean, clean


def _kind(degrade: Degrade, noise: Tensor) -> str:
    if degrade is camera_noise:
        return "camera"
    if degrade is jpeg_noise:
        return "jpeg"
    noise = noise - noise.mean()
    covariance = max((noise * noise.roll(step, axis)).mean().abs() for axis in (1, 2) for step in (1, 2))
    if covariance > _MOST_FINE_LIKENESS * noise.square().mean():
        return "coarse"
    return "fine"


def _loss(reading: Reading, batch: Labelled) -> Tensor:
    """The negative log likelihood of the level, under Laplace errors, and of the kind where noise shows."""
    errors = (reading.level - reading.level_of(batch.sigma)).abs()
    of_level = errors / reading.spread + reading.spread.log()
    kinds = batch.kind.view(-1, 1, 1).expand_as(batch.sigma[:, 0])
    of_kind = F.cross_entropy(reading.kinds, kinds, reduction="none") * reading.visibility(batch.sigma)[:, 0]
    return of_level.mean() + _KIND_WEIGHT * of_kind.mean()


@torch.no_grad()
def _score(batch: Labelled, gauge: NoiseEstimator) -> str:
    batch = Labelled(*(part.to(gauge.head.weight.device) for part in batch))
    reading = gauge(batch.noisy)
    error = (reading.level - reading.level_of(batch.sigma)).abs().mean()
    shows = reading.visibility(batch.sigma).mean((1, 2, 3))
    is_right = reading.kinds.mean((2, 3)).argmax(1) == batch.kind
    return f"the level is off by {error:.1%}, and the kind is right in {(shows * is_right).sum() / shows.sum():.1%}"
