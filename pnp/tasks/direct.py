"""Denoising with a denoiser, which needs no solver."""

import math

from torch import Tensor

from pnp.errors import SolverError
from pnp.networks.unet import UNet
from pnp.priors import Prior
from pnp.priors.cnn import CNN
from pnp.solvers import Result
from pnp.tasks.engine import Turning


def denoise_directly(prior: Prior, y: Tensor, sigma: float, gain: float | None, strength: float) -> Result:
    """`gain` is the size of one photon if `y` holds counts, and None for Gaussian noise."""
    # Our own network is fast enough to average two orientations; any other gives just what its authors published.
    passes = 2 if isinstance(prior, CNN) and isinstance(prior.module(len(y)), UNet) else 1

    def denoise(x: Tensor, level: float) -> Tensor:
        turning = Turning(prior, keep_from=0)
        for _ in range(passes):
            turning.shrink(x, strength * level**2)
        return turning.mean

    if gain is None:
        image = denoise(y, sigma)
    else:  # Anscombe's root gives counts unit variance; the inverse is the unbiased one of Mäkitalo and Foi (2011)
        span, least = 2 * math.sqrt(1 / gain + 3 / 8), math.sqrt(1.5)
        root = (span * denoise(2 * (y.clamp_min(0) / gain + 3 / 8).sqrt() / span, 1 / span)).clamp_min(least)
        image = gain * (root**2 / 4 + least / 4 / root - 11 / 8 / root**2 + 5 / 8 * least / root**3 - 1 / 8)
    if not image.sum().isfinite():
        raise SolverError("The denoiser returned NaN or infinity.")
    settings = {"prior": "cnn", "sigma": sigma, "iterations": 1, "device": str(y.device)}
    result = Result.direct(image, settings)
    result.iterations = 1
    return result
