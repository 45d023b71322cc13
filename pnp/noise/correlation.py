"""Noise of any correlation, from the noise estimator's readings of an image (C, ..., H, W) on about [0, 1].

One reading may take fur for noise, or miss noise among leaves. So all are pooled into one level for
each brightness, in which the sure ones count most, and a place departs from that only as far as its
own readings are sure.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.networks.noise_estimator import CELL, KINDS, PATCH, Reading, bundled_noise_estimator
from pnp.networks.precision import has_fast_bfloat16
from pnp.noise.profile import Profile, knot_shares, local_brightness

# All the numbers here are judgements.
LEAST_SIDE = 48  # pixels; a smaller image shows too little to tell noise from detail
_MOST_PATCHES = 64  # for the pooled level; more would add only time
_LEAST_WHOLE = 0.5  # of a patch's cells have no missing pixel, or it is not read
_FEWEST_FOR_BFLOAT16 = 16  # patches
_PATCHES_AT_ONCE = 16  # their features stay in the cache
_CANDIDATES = (1e-5, 1.0, 400)  # the levels that are tried: from, to, and how many. They lie 3 % apart
_MEAN_WEIGHT = 0.003  # of all the readings: their say at each brightness, for those that have few of their own
_BRIGHTNESS_QUANTILES = (0.01, 0.5, 0.99)
_SURE_SPREAD = 0.25  # a reading with no more is taken as it is
_CAUTION = 4  # one with more is lowered by this times the excess
_PLAIN_TO_SEE = 0.8  # of a patch's roughness; noise that is read as this strong is not hidden
_HARMLESS = 2 / 255  # a denoiser that is wrongly told this much takes nothing from detail that one could see
_WIDEST_RATIO = 4  # of the levels at two brightnesses
_PLACE_SPREAD = 0.2  # of log σ: how far one place's noise differs from that of others as bright
_MOST_RISE = 1.3  # a factor; a place that reads higher still is more likely a lawn
_PLACE_CELLS = 7  # a side; readings this near each other err together, and count as one


class NoiseCorrelation(NamedTuple):
    kind: str  # one of the noise estimator's `KINDS`
    profile: Profile
    sigma: float  # the root mean square, over the image
    least: float  # σ at the brightness where it is lowest
    most: float


def read_correlation(image: Tensor, known: Tensor | None = None) -> NoiseCorrelation | None:
    """None if there is nothing to read: the image is small or blank, or no part of it is mostly `known`."""
    if min(image.shape[-2:]) < LEAST_SIDE:
        return None
    pictures = _as_pictures(image)
    masks = None if known is None else _as_pictures(known)
    places = _places(pictures)
    patches = []
    whole_cells = []
    for index in np.random.default_rng(0).permutation(len(places)):
        patch = _on_cpu(pictures[places[index]])
        is_whole = torch.ones_like(patch[:1, ::CELL, ::CELL], dtype=torch.bool)
        if masks is not None:
            is_whole = F.avg_pool2d(_on_cpu(masks[places[index]].all(0, keepdim=True)), CELL) == 1
        is_blank = (patch == patch[:, :1, :1]).all()  # padding and burnt-out areas say nothing about the noise
        if not is_blank and is_whole.float().mean() >= _LEAST_WHOLE:
            patches.append(patch)
            whole_cells.append(is_whole)
        if len(patches) == _MOST_PATCHES:
            break
    if not patches:
        return None
    reading = _read(patches)
    reading = reading._replace(spread=reading.spread / torch.stack(whole_cells))  # a hole is masked
    return _pooled(reading, F.avg_pool2d(local_brightness(torch.stack(patches)), CELL))


def level_map(image: Tensor, profile: Profile) -> Tensor:
    """σ at each pixel of a (C, H, W) image: (1, H, W)."""
    usual = profile.at(local_brightness(image.detach()))
    if min(image.shape[-2:]) < LEAST_SIDE or len(image) not in (1, 3):
        return usual
    rows, columns = (side // CELL * CELL for side in image.shape[-2:])
    reading = _read_whole(image[None, :, :rows, :columns])
    expected = F.avg_pool2d(_on_cpu(usual[None, :, :rows, :columns]), CELL)

    # One step of weighted least squares for the logarithm of each place's departure.
    slopes = reading.visibility(expected)
    weights = slopes / reading.spread.square()
    pull = _around(weights * (reading.level - reading.level_of(expected)))
    departure = pull / (_around(weights * slopes) + _PLACE_SPREAD**-2)
    factors = F.interpolate(departure.exp().clamp_max(_MOST_RISE).to(usual), image.shape[-2:], mode="bilinear")
    return usual * factors[0]


def _as_pictures(image: Tensor) -> Tensor:
    """(N, 3, H, W) for colours, and otherwise (N, 1, H, W)."""
    if image.ndim == 3 and len(image) == 3:
        return image[None]
    return image.reshape(-1, 1, *image.shape[-2:])


def _places(pictures: Tensor) -> list[tuple[int, slice, slice, slice]]:
    """Patches that cover the pictures. They lie on the cells' grid, which is JPEG's too."""
    rows, columns = (_spans(side) for side in pictures.shape[-2:])
    return list(product(range(len(pictures)), [slice(None)], rows, columns))


def _spans(side: int) -> list[slice]:
    cells = side // CELL
    length = min(cells, PATCH // CELL)
    starts = np.linspace(0, cells - length, math.ceil(cells / length)).round().astype(int)
    return [slice(CELL * start, CELL * (start + length)) for start in starts]


def _on_cpu(x: Tensor) -> Tensor:
    return x.detach().to("cpu", torch.float32)


@torch.no_grad()
def _read(patches: list[Tensor]) -> Reading:
    batch = _on_cpu(torch.stack(patches)).expand(-1, 3, -1, -1)
    in_bfloat16 = len(batch) >= _FEWEST_FOR_BFLOAT16 and has_fast_bfloat16(batch.device)
    with torch.autocast("cpu", torch.bfloat16, enabled=in_bfloat16):
        readings = [bundled_noise_estimator()(some) for some in batch.split(_PATCHES_AT_ONCE)]
    return Reading(*map(torch.cat, zip(*readings, strict=True)))


def _read_whole(picture: Tensor) -> Reading:
    """For every cell of one picture whose sides are whole cells."""
    cells = [side // CELL for side in picture.shape[-2:]]
    whole = Reading(*(torch.empty(1, channels, *cells) for channels in (1, 1, 1, len(KINDS))))
    places = _places(picture)
    for first in range(0, len(places), _MOST_PATCHES):
        some = places[first : first + _MOST_PATCHES]
        reading = _read([picture[place] for place in some])
        for index, (_, _, rows, columns) in enumerate(some):
            for target, part in zip(whole, reading, strict=True):
                target[0, :, _in_cells(rows), _in_cells(columns)] = part[index]
    return whole


def _in_cells(span: slice) -> slice:
    return slice(span.start // CELL, span.stop // CELL)


def _around(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, _PLACE_CELLS, stride=1, padding=_PLACE_CELLS // 2, count_include_pad=False)


def _pooled(reading: Reading, brightness: Tensor) -> NoiseCorrelation:
    darkest, middle, brightest = np.quantile(brightness.numpy(), _BRIGHTNESS_QUANTILES).tolist()
    shares = knot_shares(brightness.flatten(), darkest, brightest) + _MEAN_WEIGHT
    likely = _most_likely(reading, shares)
    # Dense detail could hide strong noise, so the estimator guesses some there. It counts as far as it is sure.
    hidden = (1 - reading.level.exp() / _PLAIN_TO_SEE).clamp_min(0)
    doubt = _CAUTION * hidden * (reading.spread - _SURE_SPREAD).clamp(0, 1)
    shown = _most_likely(reading._replace(level=reading.level - doubt), shares)
    # No device is all but clean in one mid tone and noisy in another; that is a lawn under a clear sky.
    shown = shown.clamp_max(_WIDEST_RATIO * float(likely[1:-1].min()))
    profile = Profile(darkest, brightest, shown.maximum(likely.clamp_max(_HARMLESS)))

    sigmas = profile.at(brightness)
    weights = reading.visibility(sigmas) / reading.spread
    votes = (reading.kinds.softmax(1) * weights).sum((0, 2, 3))
    typical = profile.at(torch.tensor([darkest, middle, brightest]))
    return NoiseCorrelation(
        kind=KINDS[int(votes.argmax())],
        profile=profile,
        sigma=float(sigmas.square().mean().sqrt()),
        least=float(typical.min()),
        most=float(typical.max()),
    )


def _most_likely(reading: Reading, shares: Tensor) -> Tensor:
    """For each row of `shares`, the σ under which those readings are most likely."""
    candidates = torch.from_numpy(np.geomspace(*_CANDIDATES)).float()
    by_patch = reading._replace(roughness=reading.roughness[..., :1, :1])  # its cells share one
    misses = (reading.level - by_patch.level_of(candidates.view(-1, 1, 1, 1, 1))).abs_()
    costs = misses.div_(reading.spread).flatten(1)
    return candidates[(costs @ shares.T).argmin(0)]
