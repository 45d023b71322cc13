"""Reasons to distrust a result. The sentences hold no figures, so that tiles and slices give each only once."""

from torch import Tensor

from pnp.automatic.measurement import Measurement
from pnp.automatic.noise import ImpulseNoise
from pnp.automatic.units import spread_sample
from pnp.automatic.validation import Verdict

# A residual is far from noise only if it is also a fair share of the signal: no model is exact,
# and a denoiser leaves a little of any image behind.
_TIMES_THE_NOISE = 2.5
_SHARE_OF_SIGNAL = 0.04
_LEAST_SIGNAL = 0.25  # the spread of a typical image on [0, 1]; a dark tile is judged against that

# Gaussian noise has a hundred-thousandth of its power beyond six standard deviations.
_OUTLIER_DEVIATIONS = 6
_OUTLIER_SIZE = 0.3  # of the signal
_OUTLIER_POWER = 0.3  # of the residual's
_MEDIAN_DEVIATION = 0.6745  # of a Gaussian, in standard deviations

_BASELINE_MARGIN = 1.25  # about 1 dB, well above chance
_LEAST_EXPLAINED = 0.1  # of what an image of one level misses
_LEAST_MISS = 0.01  # in working units; a prediction as good as this needs no doubt, whatever does better


def about_residual(measurement: Measurement, image: Tensor) -> list[str]:
    """Whether what the image leaves of the data could be their noise."""
    noise = measurement.noise
    if noise is None or measurement.suspects is None or isinstance(noise, ImpulseNoise):
        return []
    residual = spread_sample(measurement.residual(image)).abs()
    if not len(residual):
        return []
    signal = max(_signal(measurement), _LEAST_SIGNAL)
    if _has_outliers(residual, signal):
        return [
            "A few values are far from the image that fits the rest, so they are likely faulty; "
            "mend them or mask them out, or for a photograph use noise='impulse'."
        ]
    floor = noise.sigma if noise.floor is None else noise.floor
    if _root_mean_square(residual) > max(_TIMES_THE_NOISE * floor, _SHARE_OF_SIGNAL * signal):
        return [
            "The image misses the data by far more than their noise, so the model is likely wrong; "
            f"{measurement.suspects}. If you gave sigma or strength, leave them out."
        ]
    return []


def about_trials(verdict: Verdict) -> list[str]:
    """Whether plainer images predicted the values that were left out as well."""
    if verdict.ours > (1 - _LEAST_EXPLAINED) * verdict.constant and verdict.constant > _LEAST_MISS**2:
        return [
            "The image predicts measurements that were left out hardly better than a blank one does, so the "
            "operator is likely not the one that made the data, or they are mostly noise; check its patterns, "
            "their order and the data's layout."
        ]
    if verdict.ours > _BASELINE_MARGIN * verdict.smooth and verdict.ours > _LEAST_MISS**2:
        return [
            "Smooth least squares predicts measurements that were left out better, so the prior likely does not "
            "suit this kind of image; try another, such as prior='tv' or a network trained on such images."
        ]
    return []


def _signal(measurement: Measurement) -> float:
    """The root mean square of the real numbers that have a say."""
    data = measurement.data.detach()
    return float(data.norm()) / measurement.count() ** 0.5


def _has_outliers(residual: Tensor, signal: float) -> bool:
    deviation = float(residual.median()) / _MEDIAN_DEVIATION
    outliers = residual[residual > max(_OUTLIER_DEVIATIONS * deviation, _OUTLIER_SIZE * signal)]
    return bool(outliers.square().sum() > _OUTLIER_POWER * residual.square().sum())


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
