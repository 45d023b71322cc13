"""The last stage of every task: reasons to distrust the image.

The sentences hold no figures, so that tiles and slices give each only once.
"""

from torch import Tensor

from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.scaling import spread_sample
from pnp.automatic.suitability import about_prior
from pnp.diagnostics import Diagnostic, doubt
from pnp.noise.models import ImpulseNoise, NonGaussianNoise
from pnp.solvers import Result

# A good fit leaves between half of the noise and all of it, and a real scanner's flaws up to twice that.
_FAR_ABOVE_NOISE = 2.2
_FAR_BELOW_NOISE = 0.3
# A residual matters only if it is also a fair share of the signal: no model is exact, and a
# denoiser leaves a little of any image behind.
SHARE_OF_SIGNAL = 0.02
_LEAST_SIGNAL = 0.25  # the spread of a typical image on [0, 1]; a dark tile is judged against that

# Gaussian noise has next to none of its power beyond six standard deviations.
_OUTLIER_DEVIATIONS = 6
_OUTLIER_SIZE = 0.2  # of the largest value; shot noise is less, even at the brightest
_OUTLIER_POWER = 0.3  # of the residual's
_MEDIAN_DEVIATION = 0.6745  # of a Gaussian, in standard deviations

_OUTLIERS = (
    "A few values are far from the image that fits the rest, so they are likely faulty; "
    "mend them or mask them out, or give --noise impulse to denoise or deblur. If they are sound, {suspects}."
)
_MISFIT = (
    "The image misses the data by far more than their noise, so the model is likely wrong; {suspects}. "
    "If you gave sigma or strength, try without."
)
_SIGMA_TOO_HIGH = doubt(
    "sigma-too-high",
    "The data hold far less noise than the given sigma, so detail was likely smoothed away; "
    "give sigma in the data's own units, or leave it out.",
)


def check(measurement: Measurement, result: Result, choices: Choices) -> list[Diagnostic]:
    """The doubts about the result's image."""
    # Data that are doubted already, and a run that the user cut short, have a known reason to miss each other.
    if measurement.doubts or is_cut_short(result, choices):
        return list(measurement.doubts)
    doubts = _about_residual(measurement, result.image, sigma_was_given=choices.sigma is not None)
    return doubts or about_prior(measurement, result.image, choices)


def is_cut_short(result: Result, choices: Choices) -> bool:
    return result.stop_reason == "cancelled" or (choices.iterations is not None and not result.converged)


def _about_residual(measurement: Measurement, image: Tensor, sigma_was_given: bool) -> list[Diagnostic]:
    """Whether what the image leaves of the data could be their noise."""
    noise = measurement.noise
    if noise is None or measurement.suspects is None or isinstance(noise, ImpulseNoise | NonGaussianNoise):
        return []
    residual = spread_sample(measurement.residual(image)).abs()
    if not len(residual):
        return []
    _, data = measurement.weighted()
    magnitudes = data.detach().abs()
    signal = max(float(magnitudes.norm()) / measurement.count() ** 0.5, _LEAST_SIGNAL)
    peak = max(float(magnitudes.max()), 1.0)
    floor = noise.sigma if noise.floor is None else noise.floor
    matters = SHARE_OF_SIGNAL * signal
    too_much = max(_FAR_ABOVE_NOISE * floor, matters)

    deviation = float(residual.median()) / _MEDIAN_DEVIATION
    is_outlier = residual > max(_OUTLIER_DEVIATIONS * deviation, _OUTLIER_SIZE * peak)
    outliers_rule = residual[is_outlier].square().sum() > _OUTLIER_POWER * residual.square().sum()
    if outliers_rule and _root_mean_square(residual[~is_outlier]) <= too_much:
        return [doubt("outliers", _OUTLIERS.format(suspects=measurement.suspects))]
    level = _root_mean_square(residual)
    if level > too_much:
        return [doubt("misfit", _MISFIT.format(suspects=measurement.suspects))]
    if sigma_was_given and matters < level < _FAR_BELOW_NOISE * noise.sigma:
        return [_SIGMA_TOO_HIGH]
    return []


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
