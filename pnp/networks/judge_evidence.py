"""What the judge is shown of a block of a photograph: how its slopes are distributed before and after deconvolution.

The right kernel gathers the slopes into a few steep ones, and a wrong one adds echoes. The same kernel turned by 180°
sharpens just as much but in the wrong places, so its deconvolution serves as a control.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

CELL = 16  # pixels a side
NEAR_FEATURES = 147
WHOLE_FEATURES = 177

_SCALES = 3
_DIRECTIONS = 6
_KEPT_DIRECTIONS = [0, 2, 5]  # by their rank, from the most blurred to the sharpest
_LEAST_CONTRAST = 0.1  # of the block's mean square slope
_FAINTEST_STEP = 0.5 / 255
_RANGE_REACH = 2  # pixels
_BANDS = ((0.03, 0.12), (0.12, 0.25), (0.25, 0.45))  # cycles a pixel
_TINY = 1e-4


class Evidence(NamedTuple):
    near: Tensor  # (N, rows, columns, features), of each cell and its neighbours
    whole: Tensor  # (N, 1, 1, features), of the block
    contrast: Tensor  # (N, rows, columns), the cell's mean square slope
    change: Tensor  # the same, of what the deconvolution changes


def evidence_of(images: Tensor, valid: Tensor, kernels: Tensor) -> Evidence:
    """`images` are (N, 3, side, side): each block, its deconvolution and the control, on about [0, 1].

    `valid` is (N, side, side), and `kernels` are (N, h, h).
    """
    is_valid = valid[:, None].to(images)
    change = F.avg_pool2d((images[:, 1:2] - images[:, :1]).square() * is_valid, CELL)
    directed = []
    plain = [F.avg_pool2d(1 - is_valid, CELL)]
    contrasts = []
    copy = images
    for scale in range(_SCALES):
        of_directions, others, contrast = _moments(copy, F.avg_pool2d(is_valid, 2**scale), CELL // 2**scale)
        directed.append(of_directions)
        plain.append(others)
        contrasts.append(contrast)
        copy = F.avg_pool2d(F.pad(copy, (1, 1, 1, 1), mode="replicate"), 3, 1)
        copy = F.avg_pool2d(copy, 2)
    plain += [contrast / _around(contrasts[1]) for contrast in contrasts]
    plain.append(_overshoots(images, is_valid) / _around(contrasts[1]))

    moments = torch.stack(directed, 1), torch.cat(plain, 1)
    near = _features(*(_pooled(each, near=True) for each in moments))
    whole = _features(*(_pooled(each, near=False) for each in moments))
    scalars = torch.cat([_spectral_match(images[:, 0], kernels), _levels(contrasts)], 1)
    return Evidence(near, torch.cat([whole, scalars[:, None, None]], -1), contrasts[0][:, 0], change[:, 0])


def _moments(images: Tensor, valid: Tensor, cell: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each cell, in units of the photograph's own contrast around it, which comes last."""
    padded = F.pad(images, (1, 1, 1, 1), mode="replicate")
    corner = images
    right = padded[..., 1:-1, 2:]
    below = padded[..., 2:, 1:-1]
    both = padded[..., 2:, 2:]
    down = (below + both - corner - right) * valid / 2
    across = (right + both - corner - below) * valid / 2
    curvature = (padded[..., :-2, 1:-1] + padded[..., 1:-1, :-2] + right + below - 4 * corner).abs() * valid
    squares = down**2 + across**2
    contrast = F.avg_pool2d(squares[:, :1], cell)
    unit = _around(contrast).sqrt()

    def mean(values: Tensor, power: float) -> Tensor:
        return F.avg_pool2d(values, cell) / unit**power

    directed = []
    for index in range(_DIRECTIONS):
        angle = index * math.pi / _DIRECTIONS
        slopes = (math.cos(angle) * down).add_(across, alpha=math.sin(angle)).abs_()
        directed.append(torch.stack([mean(slopes, 1), mean(slopes.square_(), 2), mean(slopes.square_(), 4)], 1))
    others = [mean(squares.sqrt().sqrt(), 0.5), mean(curvature, 1), mean(curvature**2, 2), mean(curvature**4, 4)]
    differences = (down - down.roll(1, 1)) ** 2 + (across - across.roll(1, 1)) ** 2
    return (
        torch.stack(directed, 1),
        torch.cat([*others, mean(differences, 2), mean(differences.sqrt(), 1)], 1),
        contrast,
    )


def _overshoots(images: Tensor, valid: Tensor) -> Tensor:
    """Ringing goes beyond the values that the photograph has nearby, and beyond black."""
    small = F.avg_pool2d(images, 2)
    photo, results = small[:, :1], small[:, 1:]
    side = 2 * _RANGE_REACH + 1
    above = (results - F.max_pool2d(photo, side, 1, _RANGE_REACH)).clamp_min(0)
    below = (-F.max_pool2d(-photo, side, 1, _RANGE_REACH) - results).clamp_min(0)
    beyond = (photo.amin((2, 3), keepdim=True) - results).clamp_min(0)
    parts = torch.cat([above, below, beyond, results - photo], 1).square() * F.avg_pool2d(valid, 2)
    return F.avg_pool2d(parts, CELL // 2)


def _around(contrast: Tensor) -> Tensor:
    usual = _LEAST_CONTRAST * contrast.mean((2, 3), keepdim=True) + _FAINTEST_STEP**2
    return _pooled(contrast, near=True) + usual


def _pooled(moments: Tensor, near: bool) -> Tensor:
    if not near:
        return moments.mean((-2, -1), keepdim=True)
    return F.avg_pool2d(moments.flatten(1, -3), 3, 1, 1, count_include_pad=False).view(moments.shape)


def _features(directed: Tensor, plain: Tensor) -> Tensor:
    """`directed` is (N, scales, directions, powers, images, rows, columns). Ranked, its directions tell no angle."""
    directed = (directed + _TINY).log()
    sharpness = directed[:, 0, :, 2, 0] + directed[:, 1, :, 2, 0] - 2 * directed[:, 2, :, 2, 0]
    order = sharpness.argsort(1)[:, _KEPT_DIRECTIONS]
    directed = directed.take_along_dim(order[:, None, :, None, None], 2)
    return torch.cat([directed.flatten(1, -3), (plain + _TINY).log()], 1).movedim(1, -1)


def _levels(contrasts: list[Tensor]) -> Tensor:
    return torch.cat([(each.mean((2, 3)) + _FAINTEST_STEP**2).log() for each in contrasts], 1)


def _spectral_match(blocks: Tensor, kernels: Tensor) -> Tensor:
    """How well the ripples of the kernel's spectrum show in the block's, band by band; and the kernel's own shape."""
    side = blocks.shape[-1]
    taper = torch.hann_window(side, periodic=False, device=blocks.device).sqrt()
    steps = torch.stack([blocks.roll(1, 1) - blocks, blocks.roll(1, 2) - blocks]) * taper[:, None] * taper
    power = _smooth(torch.fft.fft2(steps).abs().square().sum(0), 3)
    gain = _smooth(torch.fft.fft2(kernels, (side, side)).abs().square(), 3)
    seen = (power + 1e-6).log()
    drawn = (gain + 0.003).log()
    frequencies = torch.fft.fftfreq(side, device=blocks.device)
    radii = frequencies[:, None].hypot(frequencies)
    ripples = [each - _smooth(each, 11) for each in (seen, drawn)]
    features = []
    for low, high in _BANDS:
        is_inside = (radii > low) & (radii < high)
        features.append(drawn[:, is_inside].mean(1))
        for first, second in (ripples, (seen, drawn)):
            first, second = (each[:, is_inside] - each[:, is_inside].mean(1, True) for each in (first, second))
            spreads = [(each.square().mean(1) + 1e-3).sqrt() for each in (first, second)]
            shared = (first * second).mean(1)
            features += [shared / spreads[0] / spreads[1], shared / (spreads[1] ** 2 + 0.02), *map(torch.log, spreads)]
    return torch.stack(features, 1)


def _smooth(spectra: Tensor, side: int) -> Tensor:
    padded = F.pad(spectra[:, None], [side // 2] * 4, mode="circular")
    return F.avg_pool2d(F.avg_pool2d(padded, (side, 1), 1), (1, side), 1)[:, 0]
