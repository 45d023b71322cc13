"""Noise that fits none of the usual models. The data choose among ways to remove it, by pixels that are hidden.

See Batson and Royer, "Noise2Self: blind denoising by self-supervision", 2019.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.cross_validation import Validation, cross_validate
from pnp.automatic.direct_method import Candidates
from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units, spread_sample
from pnp.automatic.tiling import middle
from pnp.noise.models import Mixture, Noise, NonGaussianNoise, PhotonNoise
from pnp.noise.outliers import LEAST_SALT_AND_PEPPER
from pnp.noise.profile import local_brightness
from pnp.noise.shape import CHANCE, Shape, correlation_reach
from pnp.operators import Identity
from pnp.tasks.image.noise_estimate import NoiseEstimate

_TRIAL_SIDE = 384  # pixels
_LEAST_SKEWNESS = 0.25
_LEAST_KURTOSIS = 1.6  # faint noise on texture reaches 1.5
_OUTLIERS_KURTOSIS = 3
_UNEVEN = 1.5  # σ at one brightness over σ at another
_LEAST_PERIOD = 4  # pixels, from one blind spot to the next
_LEAD_OVER_COUNTS = 2  # standard errors; that model was fitted to these data, and white noise is only the default
_LEAST_SHARE = 0.15  # of a mixture; less is not worth its time


def chosen_noise(y: Tensor, usual: Noise, estimate: NoiseEstimate, units: Units, choices: Choices) -> Noise:
    """`usual`, unless the (C, H, W) image shows that another model serves the bundled networks better."""
    correlation = estimate.correlation
    if correlation is None or choices.prior not in (None, "cnn"):
        return usual
    is_told = estimate.kind == "non-gaussian"
    is_uneven = estimate.kind == "gaussian" and correlation.most > _UNEVEN * correlation.least
    if not (is_told or (estimate.shape and (is_uneven or _is_misshapen(estimate.shape, usual)))):
        return usual
    shape = estimate.shape or Shape()
    has_outliers = shape.kurtosis > _OUTLIERS_KURTOSIS
    if has_outliers and _is_salt_or_pepper(y, shape.skewness):
        return usual  # whose check names the option for impulses, which does far better

    if is_told:
        usual = Noise(usual.sigma)
    noise = NonGaussianNoise(correlation.sigma, profile=correlation.profile, usual=usual)
    mixture = _validated(middle(y, _TRIAL_SIDE), noise, has_outliers, units, choices)
    if mixture.usual == 1 and not is_told:
        return usual
    return replace(noise, mixture=mixture)


def _is_misshapen(shape: Shape, usual: Noise) -> bool:
    """Whether the trials are worth their time."""
    skewness = shape.skewness_of_counts(usual.zero) if isinstance(usual, PhotonNoise) else 0.0
    if skewness > 1:  # under one photon a pixel, Anscombe's transform no longer evens the noise
        return True
    margin = _LEAST_SKEWNESS + CHANCE * shape.error
    is_skewed = not -margin < shape.skewness < skewness + margin
    return is_skewed or shape.kurtosis > skewness**2 + _LEAST_KURTOSIS + 2 * CHANCE * shape.error


def _is_salt_or_pepper(y: Tensor, skewness: float) -> bool:
    """Whether white lies in the dark parts, or black in the bright ones, which clipping does not explain."""
    brightness = local_brightness(y)
    is_dark = brightness < spread_sample(brightness).cpu().median().item()
    strays = (y == y.max()) & is_dark if skewness > 0 else (y == y.min()) & ~is_dark
    return float(strays.float().mean()) > LEAST_SALT_AND_PEPPER / 4


@torch.no_grad()
def _validated(y: Tensor, noise: NonGaussianNoise, has_outliers: bool, units: Units, choices: Choices) -> Mixture:
    """Each candidate counts as far as it may be the best."""

    def candidates_for(image: Tensor) -> Candidates:
        choices.stop_if_cancelled(y)
        return Candidates(Measurement(Identity(y.shape[1:]), image, noise, black=units.black), Choices(), passes=1)

    reach = correlation_reach((y - candidates_for(y).coarse).cpu().numpy())
    kept, is_scored = _with_blind_spots(y, reach, lambda image: candidates_for(image).coarse)
    validation: Validation[str] = cross_validate(
        lambda name, candidates: getattr(candidates, name),
        [Split(candidates_for(kept), left_out=y[:, is_scored])],
        loss=lambda left_out, image: (left_out - image[:, is_scored]).square().flatten(),
    )
    best = min(Mixture._fields, key=validation.error)
    if isinstance(noise.usual, PhotonNoise) and not validation.leads(best, "usual", _LEAD_OVER_COUNTS):
        return Mixture(usual=1, coarse=0, gaussianised=0)
    odds = np.array([math.exp(-(validation.lead(best, name) ** 2) / 2) for name in Mixture._fields])
    if has_outliers and best != "usual":  # which would keep them, and at a hidden pixel there is none to keep
        odds[Mixture._fields.index("usual")] = 0
    odds[odds < _LEAST_SHARE * odds.sum()] = 0
    return Mixture(*(odds / odds.sum()).tolist())


def _with_blind_spots(y: Tensor, reach: int, denoise: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The image with spots on a grid replaced by a guess from around them, and their middles.

    A poor guess would count against the candidates that keep most detail, so it is denoised once. The rest of a wide
    spot gets the noise of another place, since a denoiser would believe so smooth a patch.
    """
    period = max(_LEAST_PERIOD, 2 * (2 * reach + 1))
    is_middle = np.zeros(y.shape[1:], bool)
    is_middle[1::period, 1::period] = True
    is_seen = ~ndimage.maximum_filter(is_middle, 2 * reach + 1)
    values = y.cpu().numpy()
    width = 0.8 + reach / 2
    sums = ndimage.gaussian_filter(values * is_seen, width, axes=(1, 2))
    smooth = sums / ndimage.gaussian_filter(1.0 * is_seen, width)
    other_noise = np.roll(values - smooth, (period // 2, period // 2), (1, 2)) * ~is_middle
    guessed = constant(np.where(is_seen, values, smooth + other_noise), y)
    middles = torch.from_numpy(is_middle).to(y.device)
    return torch.where(middles, denoise(guessed), guessed), middles
