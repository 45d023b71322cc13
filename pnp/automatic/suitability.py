"""Whether a prior of the user's own choice does better than a plain baseline. No rule was fitted to such a prior."""

from dataclasses import replace

import torch
from torch import Tensor

from pnp.automatic.baseline import smooth_estimate
from pnp.automatic.callbacks import is_meter
from pnp.automatic.cross_validation import Validation, cross_validate
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.solve import solve
from pnp.automatic.splits import random_splits
from pnp.diagnostics import Diagnostic, doubt
from pnp.operators import Identity
from pnp.priors import TV, Prior, SoftThreshold
from pnp.priors.cnn import BUNDLED

BASELINE_MARGIN = 1.25  # about 1 dB, well above chance
LEAST_MISS = 0.01  # in working units; a prediction as good as this needs no doubt, whatever does better
_STANDARD_ERRORS = 2
# A denoiser that fails leaves amplified noise, which is rough. One that smooths too much misses the data instead.
_ROUGH = 1.5  # times the baseline's mean slope
_VISIBLE = 0.05  # in working units
_MOST_SUPPORT = 1 / 3  # of the number of measurements; ℓ1 recovers an image with well under one pixel for each

BASELINE_BETTER = doubt(
    "baseline-better",
    "Smooth least squares predicts measurements that were left out better, so the prior likely does not suit this "
    "kind of image; try another, such as --prior tv or a network trained on such images.",
)
_NOT_SPARSE = doubt(
    "not-sparse",
    "Soft thresholding suits an image that is mostly zero, and this one is not, so the result may be worse than plain "
    "smoothing; subtract its background, or try --prior tv.",
)


@torch.no_grad()
def about_prior(measurement: Measurement, image: Tensor, choices: Choices) -> list[Diagnostic]:
    """It costs one more solve for a convex prior, and for a denoiser whose image is rough."""
    if choices.prior in (None, "wavelet") or measurement.rule is None:
        return []
    prior = choices.build_prior(spacing=measurement.spacing)
    if isinstance(prior, TV) or prior.checkpoint == BUNDLED:
        return []
    if type(prior) is SoftThreshold and not _is_sparse(measurement, image):
        return [_NOT_SPARSE]
    if isinstance(measurement.operator, Identity) and measurement.weights is None:
        return []  # a hole is another task than denoising, so leaving pixels out would prove nothing
    if _is_suspect(measurement, image, prior) and _predicts_worse(measurement, choices):
        return [BASELINE_BETTER]
    return []


def _is_sparse(measurement: Measurement, image: Tensor) -> bool:
    support = ((image - measurement.black).abs() > _VISIBLE).sum()
    return bool(support <= _MOST_SUPPORT * measurement.valid().sum())


def _is_suspect(measurement: Measurement, image: Tensor, prior: Prior) -> bool:
    if prior.convex:
        return True
    return _mean_slope(image) > _ROUGH * _mean_slope(smooth_estimate(measurement, measurement.sigma))


def _mean_slope(image: Tensor) -> float:
    return float(sum(image.diff(dim=axis).abs().sum() for axis in (-2, -1))) / image.numel()


def _predicts_worse(measurement: Measurement, choices: Choices) -> bool:
    splits = random_splits(measurement, most=1)
    if not splits:
        return False
    # By the user's own solver, since a prior may fail under one and not under another.
    # A user's callback has seen the result last, and must not see this image after it.
    callback = choices.trial_callback() if is_meter(choices.callback) else None
    trial = solve(splits[0].kept, replace(choices, callback=callback))
    if trial.stop_reason == "cancelled":
        return False
    images = {"prior": trial.image, "baseline": smooth_estimate(splits[0].kept, measurement.sigma)}
    validation: Validation[str] = cross_validate(lambda name, _: images[name], splits)
    too_much = max(BASELINE_MARGIN * validation.error("baseline"), LEAST_MISS**2)
    return validation.error("prior") > too_much and validation.leads("baseline", "prior", _STANDARD_ERRORS)
