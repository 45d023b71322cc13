"""The check that all tasks on images share: what was removed must look like noise."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.scaling import Units
from pnp.diagnostics import doubt
from pnp.noise.likeness import SIDE, Removed, inspect_removed
from pnp.noise.models import CoarseNoise, Noise, NonGaussianNoise, PhotonNoise

_WINDOW = 4 * SIDE  # pixels a side
_MOST_WINDOWS_A_SIDE = 3
# If half of the power that was removed is the scene's, the result is worse than its input. But a result keeps some of
# coarse noise, a camera's own filter leaves more noise at edges, and clipping gives it two levels too.
_HARMFUL = {"peaks": 0.5, "image": 0.7, "edges": 0.75, "two_levels": 0.7}
_MOST_OVER_NOISE = 2**0.5
_MODELS_FAULT = 2  # times the noise; a residual that large was not removed in its name
_GUESS_SHARE = 1 / 3  # of those limits
_LEAST_OF_GUESS = 0.5  # a level that removes less than this share of itself was too high
_MOST_FLUX = 0.03
_INVISIBLE = 0.1 / 255  # of the range
_ROUNDING = 0.75 / 255
_DETAIL_OVER_FUTILE = 5
_FILLS_RANGE = 0.12  # noise alone has a level of 0.17 of its own range
_OVER_CONTRAST = 1.5
_DRAWN = 0.95  # noise would move more pixels than this leaves off the two levels of ink and paper
_FLUX_CELL = 16  # pixels a side

NOT_NOISE = doubt(
    "not-noise",
    "What was removed does not look like noise, however gently that is done, so detail was likely lost; "
    "compare the result with the input, and give sigma if you know it.",
)
NOTHING_LEFT = doubt(
    "nothing-left",
    "Nearly all of the image's contrast was removed as noise; if it shows a fine texture, give sigma.",
)


def looks_like_noise(removed: Removed, noise: Noise, model_error: float, is_guess: bool = False) -> bool:
    """Where the task has a `model_error`, what is left at edges or far above the noise is `check`'s to judge.

    If the level of the noise `is_guess`, and a lower one can still be tried, it has to pass with room to spare.
    """
    if removed.level < max(_INVISIBLE, model_error):
        return True
    if is_guess and removed.level < _LEAST_OF_GUESS * noise.sigma:
        return False
    signs = set(_HARMFUL)
    if model_error:
        if removed.level > _MODELS_FAULT * noise.sigma:
            return True
        signs.remove("edges")
    if isinstance(noise, CoarseNoise) and noise.jpeg_steps is not None:
        signs = {"two_levels"}  # JPEG's errors are the scene's own doing: they lie at its edges, and repeat as it does
    elif not model_error and removed.level > _MOST_OVER_NOISE * noise.sigma:
        return False
    is_strong = removed.level > _OVER_CONTRAST * removed.contrast
    if is_strong and "peaks" in signs and removed.peaks > _GUESS_SHARE * _HARMFUL["peaks"]:
        return False
    return all(getattr(removed, sign) < _HARMFUL[sign] * (_GUESS_SHARE if is_guess else 1) for sign in signs)


def is_harmless(y: Tensor, denoised: Tensor, noise: Noise) -> bool:
    """For a step within a task, in working units."""
    removed = removed_from(y, denoised, Units(offset=0.0, scale=1.0), lambda image, *_: image, reach=0)
    return removed is None or looks_like_noise(removed, noise, model_error=0.0)


def is_all_there_was(removed: Removed, noise: Noise) -> bool:
    """Whether the whole image was taken for a noise that no test can tell from a fine random texture."""
    is_coarse = isinstance(noise, CoarseNoise) and not isinstance(noise, NonGaussianNoise)
    may_be_code = removed.two_levels > _HARMFUL["two_levels"] / 2
    return (is_coarse or may_be_code) and removed.level > max(_FILLS_RANGE, _OVER_CONTRAST * removed.contrast)


def is_futile(removed: Removed) -> bool:
    """Whether so little was removed, from so much detail, that it is as likely detail too."""
    is_slight = 0 < removed.level < removed.detail / _DETAIL_OVER_FUTILE
    return is_slight and (removed.level < _ROUNDING or removed.drawn > _DRAWN)


def carries_flux(removed: Removed, noise: Noise) -> bool:
    """Only skewed noise takes light with it. A camera's has a mean too, but its network removes that on purpose."""
    return isinstance(noise, PhotonNoise | NonGaussianNoise) and removed.flux > _MOST_FLUX


def with_flux(image: Tensor, x: Tensor, moves_light: bool) -> Tensor:
    """The result with the mean that the data `x` have: around each place, or as a whole if the task `moves_light`."""
    if moves_light:
        darkest = image.detach().min()
        gain = (x.detach().mean().to(image) - darkest) / (image.detach().mean() - darkest)
        return darkest + (image - darkest) * gain.nan_to_num(1, 1, 1)
    _, height, width = x.shape
    cells = (math.ceil(height / _FLUX_CELL), math.ceil(width / _FLUX_CELL))
    is_known = x.isfinite()
    removed = torch.where(is_known, x - image.to(x), 0)
    means = F.adaptive_avg_pool2d(removed, cells) / is_known.float().mean()
    return image + F.interpolate(means[None], image.shape[1:], mode="bilinear")[0].to(image)


def removed_from(
    x: Tensor, image: Tensor, units: Units, measure: Callable[[Tensor, int, int], Tensor], reach: int
) -> Removed | None:
    """`x` is the (C, H, W) data and `image` the result, which `measure` turns into data in working units.

    That takes a part of it, with its top and left, and needs `reach` pixels around.
    None if the image is too small to tell.
    """
    factor = image.shape[-1] // x.shape[-1]
    if min(x.shape[1:]) < SIDE / 2 + 2 * reach:
        return None
    data = []
    fits = []
    for rows, columns in product(*(_windows(side, _WINDOW + 2 * reach) for side in x.shape[1:])):
        enlarged = (slice(factor * span.start, factor * span.stop) for span in (rows, columns))
        with torch.no_grad():
            fit = measure(units.inward(image[:, *enlarged].detach().cpu()).float(), rows.start, columns.start)
        data += _squares(units.inward(x[:, rows, columns].detach().cpu()).float(), reach)
        fits += _squares(fit, reach)
    predicted = np.concatenate(fits)
    measured = np.concatenate(data)
    measured = np.where(np.isfinite(measured), measured, predicted)
    return inspect_removed(measured, predicted.clip(max=measured.max()))  # the data's highlights may be clipped


def _windows(side: int, length: int) -> list[slice]:
    count = min(math.ceil(side / length / 1.5), _MOST_WINDOWS_A_SIDE)
    length = min(length, side)
    middles = (np.arange(count) + 0.5) * side / count
    return [slice(start, start + length) for start in (middles - length / 2).astype(int).clip(0, side - length)]


def _squares(window: Tensor, reach: int) -> list[np.ndarray]:
    inside = window.numpy()[:, reach : window.shape[1] - reach, reach : window.shape[2] - reach]
    spans = []
    for side in inside.shape[1:]:
        length = min(SIDE, side)
        starts = np.linspace(0, side - length, math.ceil(side / length)).astype(int)
        spans.append([slice(start, start + length) for start in starts])
    return [inside[:, rows, columns] for rows, columns in product(*spans)]
