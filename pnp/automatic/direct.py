"""Denoising with a denoiser, which needs no solver."""

import math
from collections.abc import Callable

from torch import Tensor

from pnp.automatic.measurement import Measurement
from pnp.automatic.noise import ImpulseNoise, PhotonNoise
from pnp.automatic.options import Choices
from pnp.automatic.orientations import Turning
from pnp.errors import SolverError
from pnp.networks.unet import UNet
from pnp.operators import Identity
from pnp.priors import Prior
from pnp.priors.cnn import CNN
from pnp.solvers import Result

_OWN_NETWORK_PASSES = 2  # a second orientation is worth about 0.05 dB, and ours is fast enough for it
_ANSCOMBE_SHIFT = 3 / 8


def is_plain_denoising(measurement: Measurement, choices: Choices) -> bool:
    """Whether one call of the denoiser solves the whole problem."""
    if not isinstance(measurement.operator, Identity) or measurement.trust is not None:
        return False
    if measurement.noise is None or isinstance(measurement.noise, ImpulseNoise):
        return False
    return choices.solver is None and not choices.build_prior().convex


def denoise_directly(measurement: Measurement, choices: Choices) -> Result:
    prior = choices.build_prior()
    y = measurement.data

    def denoise(x: Tensor, sigma: float) -> Tensor:
        turning = Turning(prior)
        for _ in range(_passes(prior, channels=len(y))):
            turning.shrink(x, choices.strength * sigma**2)
        return turning.mean

    if isinstance(measurement.noise, PhotonNoise):
        image = _through_anscombe(denoise, y, measurement.noise.photon)
    else:
        image = denoise(y, measurement.sigma)
    if not image.sum().isfinite():
        raise SolverError("The denoiser returned NaN or infinity.")

    settings = {"prior": prior.name, "sigma": measurement.sigma, "iterations": 1, "device": str(y.device)}
    result = Result.direct(image, settings)
    result.iterations = 1
    return result


def _passes(prior: Prior, channels: int) -> int:
    """Any network but ours runs once, and so gives just what its authors published."""
    if isinstance(prior, CNN) and isinstance(prior.module(channels), UNet):
        return _OWN_NETWORK_PASSES
    return 1


def _through_anscombe(denoise: Callable[[Tensor, float], Tensor], y: Tensor, photon: float) -> Tensor:
    """Denoise 2·√(counts + 3/8), whose noise has unit variance."""
    root = 2 * (y.clamp_min(0) / photon + _ANSCOMBE_SHIFT).sqrt()
    white = 2 * math.sqrt(1 / photon + _ANSCOMBE_SHIFT)  # the root where y is 1
    black = 2 * math.sqrt(_ANSCOMBE_SHIFT)
    root = (white * denoise(root / white, 1 / white)).clamp_min(black)
    # The closed form of the exact unbiased inverse, by Mäkitalo and Foi (2011).
    counts = root**2 / 4 + black / 4 / root - 11 / 8 / root**2 + 5 / 8 * black / root**3 - 1 / 8
    return photon * counts
