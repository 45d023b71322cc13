"""What the referee is shown of a result: statistics of what was removed from the data, and of what has changed.

Noise has no direction, and does not follow the scene. Detail that was truly found does, and false detail is weaker
than the edges that it lies between.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.networks.referee import Evidence
from pnp.noise.likeness import inspect_removed
from pnp.noise.models import CoarseNoise, Noise, NonGaussianNoise, PhotonNoise
from pnp.noise.white import noise_level, quietest_noise

_CELLS = 3  # along a square's side
_MOST_PLANES = 12  # in which noise is measured again; more would add only time
_BANDS = 3  # octaves
_FAINT = 1e-4  # of the range; added to every level, so that its logarithm stays finite


class Comparison(NamedTuple):
    """Matching squares, (N, C, h, w), in working units. The last two may be finer than the first two."""

    data: np.ndarray
    fit: np.ndarray  # what the result predicts of the data
    plain: np.ndarray  # the data as an answer
    result: np.ndarray


def evidence_of(comparison: Comparison, noise: Noise, is_blurred: bool) -> Evidence:
    data, fit, plain, result = (torch.from_numpy(each).float() for each in comparison)
    change = result - plain
    unit = _level(data - fit)
    features = [
        unit.log(),
        (unit / (noise.sigma + _FAINT)).log(),
        cell_means(fit).asinh(),
        cell_means(1.0 * (data.diff() == 0)),
        *_pair(fit, data - fit, unit),
        *_pair(result, change, unit),
    ]
    cells = torch.stack(features, -1).flatten(0, -2)
    whole = torch.tensor(_of_the_whole(comparison, noise, is_blurred), dtype=cells.dtype, device=cells.device)
    return Evidence(cells, cell_means(change.square()).flatten(), whole)


def cell_means(values: Tensor) -> Tensor:
    """From (N, C, h, w) to (N, rows, columns)."""
    return F.adaptive_avg_pool2d(values.mean(1), _CELLS)


def _level(values: Tensor) -> Tensor:
    return cell_means(values.square()).sqrt() + _FAINT


def _pair(image: Tensor, difference: Tensor, unit: Tensor) -> list[Tensor]:
    """Of each octave of both, and of how they go together."""
    features = [(_level(difference) / unit).log(), cell_means(difference) / _level(difference)]
    for octave in range(_BANDS):
        smooth_image, smooth_difference = (_smoothed(each, 2**octave) for each in (image, difference))
        bands = image - smooth_image, difference - smooth_difference
        levels = [_level(band) for band in bands]
        for band, level in zip(bands, levels, strict=True):
            features += [(level / unit).log(), *_shape(band, level)]
        both = levels[0] * levels[1]
        features.append(cell_means(bands[0] * bands[1]) / both)
        features.append(cell_means((bands[0] * bands[1]).abs()) / both)
        features.append((cell_means((bands[0] * bands[1]).square()) / both**2).log1p())
        image, difference = smooth_image, smooth_difference
    return [*features, (_level(difference) / unit).log()]


def _shape(band: Tensor, level: Tensor) -> list[Tensor]:
    """Its tails, its direction, and how alike its colours are."""
    squares = band.square()
    down = band.diff(dim=2)[..., 1:]
    across = band.diff(dim=3)[..., 1:, :]
    downs, acrosses, mixed = (cell_means(each) for each in (down.square(), across.square(), down * across))
    slopes = downs + acrosses + _FAINT**2
    return [
        cell_means(band.abs()) / level,
        (cell_means(squares * band) / level**3).asinh(),
        (cell_means(squares.square()) / level**4).log1p(),
        torch.hypot(downs - acrosses, 2 * mixed) / slopes,
        slopes.sqrt() / (level + _FAINT),
        _level(band.mean(1, keepdim=True)) / level,
    ]


def _smoothed(images: Tensor, step: int) -> Tensor:
    """By the binomial filter, with its taps a `step` apart."""
    padded = F.pad(images, [step] * 4, mode="reflect")
    rows = (padded[..., : -2 * step, :] + padded[..., 2 * step :, :]).lerp_(2 * padded[..., step:-step, :], 0.5)
    return (rows[..., : -2 * step] + rows[..., 2 * step :]).lerp_(2 * rows[..., step:-step], 0.5).div_(4)


def _of_the_whole(comparison: Comparison, noise: Noise, is_blurred: bool) -> list[float]:
    removed = inspect_removed(comparison.data, comparison.fit)
    planes = [each.reshape(-1, *each.shape[-2:]) for each in (comparison.data, comparison.fit)]
    data, fit = (each[:: math.ceil(len(each) / _MOST_PLANES)] for each in planes)
    levels = [noise.sigma, removed.floor, removed.detail, removed.contrast]
    levels += [noise_level(data), quietest_noise(data), noise_level(fit), quietest_noise(fit)]
    kinds = [isinstance(noise, kind) for kind in (PhotonNoise, CoarseNoise, NonGaussianNoise)]
    return [
        *(math.log((level + _FAINT) / (removed.level + _FAINT)) for level in levels),
        removed.drawn,
        removed.peaks,
        removed.image,
        max(removed.edges, -1),
        removed.two_levels,
        min(removed.flux, 1),
        *kinds,
        isinstance(noise, CoarseNoise) and noise.jpeg_steps is not None,
        is_blurred,
        math.log(comparison.result.shape[-1] / data.shape[-1]),
        comparison.data.shape[1] > 1,
    ]
