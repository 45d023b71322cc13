"""The check that all tasks on images share: what was removed must look like noise."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.scaling import Units
from pnp.diagnostics import doubt
from pnp.noise.likeness import Removed, inspect_removed
from pnp.noise.models import CoarseNoise, Noise, NonGaussianNoise, PhotonNoise
from pnp.tasks.image.squares import Squares

# If half of the power that was removed is the scene's, the result is worse than its input. But a result keeps some of
# coarse noise, a camera's own filter leaves more noise at edges, and clipping gives it two levels too.
_HARMFUL = {"peaks": 0.5, "image": 0.7, "edges": 0.75, "two_levels": 0.7}
_MOST_OVER_NOISE = 2**0.5
_MODELS_FAULT = 2  # times the noise; a residual that large was not removed in its name
_GUESS_SHARE = 1 / 3  # of those limits
_LEAST_OF_GUESS = 0.5  # a level that removes less than this share of itself was too high
_MOST_FLUX = 0.03
_ROUNDING = 0.75 / 255  # of the range; if less was removed, no other attempt is worth its time
_FILLS_RANGE = 0.12  # noise alone has a level of 0.17 of its own range
_OVER_CONTRAST = 1.5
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


def expected_in(squares: np.ndarray, noise: Noise) -> Noise:
    """The squares may be brighter or dimmer than their image, and that may be another frame than was measured."""
    if isinstance(noise, PhotonNoise):
        return noise.under(float(squares.mean()))
    sigmas = [noise.sigma]
    if isinstance(noise, CoarseNoise) and noise.profile is not None:
        sigmas.append(float(noise.profile.at(torch.from_numpy(squares.mean(1))).square().mean().sqrt()))
    if isinstance(noise, NonGaussianNoise) and noise.usual is not None:  # unfamiliar noise may be read too low
        sigmas.append(expected_in(squares, noise.usual).sigma)
    return replace(noise, sigma=max(sigmas))


def looks_like_noise(removed: Removed, noise: Noise, model_error: float, is_guess: bool = False) -> bool:
    """Where the task has a `model_error`, what is left at edges or far above the noise is `check`'s to judge.

    If the level of the noise `is_guess`, and a lower one can still be tried, it has to pass with room to spare.
    """
    if removed.level < max(_ROUNDING, model_error):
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
    squares = Squares(y.shape[1:], Units(offset=0.0, scale=1.0))
    if not squares.exist:
        return True
    return looks_like_noise(inspect_removed(squares.of(y), squares.of(denoised)), noise, model_error=0.0)


def is_all_there_was(removed: Removed, noise: Noise, stripes: float) -> bool:
    """Whether the whole image was taken for a noise, or for `stripes`, that no test can tell from a random texture."""
    is_coarse = isinstance(noise.usual if isinstance(noise, NonGaussianNoise) else noise, CoarseNoise)
    may_be_code = removed.two_levels > _HARMFUL["two_levels"] / 2
    level = removed.level if is_coarse or may_be_code else 0.0
    return max(level, stripes) > max(_FILLS_RANGE, _OVER_CONTRAST * removed.contrast)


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
