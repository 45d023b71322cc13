"""Denoising with a denoiser, which needs no solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.errors import SolverError
from pnp.networks.unet import LOWEST_SIGMA, UNet
from pnp.noise import anscombe
from pnp.noise.models import CoarseNoise, ImpulseNoise, Noise, NonGaussianNoise, PhotonNoise
from pnp.noise.profile import local_brightness
from pnp.noise.shape import gaussianised
from pnp.operators import Identity, Operator
from pnp.priors import Prior
from pnp.priors.base import settings_of
from pnp.priors.cnn import CNN
from pnp.priors.self_ensemble import ORIENTATIONS, SelfEnsemble
from pnp.solvers import Result

_OWN_NETWORK_PASSES = 2  # a second orientation is worth about 0.05 dB, and ours is fast enough for it
_MIXTURE_PASSES = 6  # in all; under such strong noise, each orientation leaves other false detail
_STRONGER = 2  # times the variance
_JPEG_GRID = 16  # pixels; its colours are stored at half the resolution
_STRONG_EDGE = 15  # times the noise
_LEAST_SPAN = 4  # times the noise; networks are trained on none that is stronger than a quarter of their range


def is_plain_denoising(A: Operator, noise: Noise, choices: Choices) -> bool:
    """Whether one call of the denoiser solves the whole problem, if no value is masked."""
    if not isinstance(A, Identity) or isinstance(noise, ImpulseNoise):
        return False
    return choices.solver is None and not choices.build_prior().convex


class DirectMethod:
    solver = "direct"

    def run(self, measurement: Measurement, choices: Choices) -> Result:
        assert measurement.noise is not None
        prior = choices.build_prior()
        if _takes_levels(prior, measurement.noise, channels=len(measurement.data)):
            prior = choices.coarse_network()
        result = Result.direct(denoise_directly(measurement, choices), settings_of(prior))
        result.iterations = 1
        return result


def denoise_directly(measurement: Measurement, choices: Choices) -> Tensor:
    noise = measurement.noise
    if isinstance(noise, NonGaussianNoise) and choices.prior in (None, "cnn"):
        shares = {name: share for name, share in noise.mixture._asdict().items() if share}
        needed = {*shares, "coarse"} if "gaussianised" in shares else shares
        candidates = Candidates(measurement, choices, _MIXTURE_PASSES // len(needed))
        image = torch.stack([share * getattr(candidates, name) for name, share in shares.items()]).sum(0)
    else:
        is_average = noise is not None and noise.left is not None  # whose slices have each had their passes
        passes = 1 if is_average else _passes(choices.build_prior(), channels=len(measurement.data))
        image = Candidates(measurement, choices, passes).under(noise)
    if not image.sum().isfinite():
        raise SolverError("The denoiser returned NaN or infinity.")
    return image


def _made_once(make: Callable[["Candidates"], Tensor]) -> Any:
    """`cached_property` holds one lock for all instances, which would stall images that are denoised in lockstep."""

    def made(self: "Candidates") -> Tensor:
        if make not in self.made:
            self.made[make] = make(self)
        return self.made[make]

    return property(made)


@dataclass(frozen=True)
class Candidates:
    """Ways to denoise one image. Those that a `Mixture` names are each made only once."""

    measurement: Measurement
    choices: Choices
    passes: int  # how many orientations are averaged
    made: dict[Any, Tensor] = field(default_factory=dict, init=False)

    @_made_once
    def usual(self) -> Tensor:
        noise = self.measurement.noise
        assert isinstance(noise, NonGaussianNoise) and noise.usual is not None
        return self.under(replace(noise.usual, left=noise.left))

    @_made_once
    def coarse(self) -> Tensor:
        return self.under(self.measurement.noise)

    @_made_once
    def stronger(self) -> Tensor:
        return replace(self, choices=replace(self.choices, strength=_STRONGER * self.choices.strength)).coarse

    @_made_once
    def gaussianised(self) -> Tensor:
        y = self.measurement.data
        first = self.coarse
        residuals, levels = gaussianised((y - first).numpy(force=True), first.numpy(force=True))
        smooth_levels = local_brightness(constant(levels, y))
        return self._at_levels(self.choices.build_prior(), first + constant(residuals, y), smooth_levels)

    def under(self, noise: Noise | None) -> Tensor:
        assert noise is not None
        y = self.measurement.data
        if _takes_levels(self.choices.build_prior(), noise, channels=len(y)):
            black = min(self.measurement.black, 0)  # data that go far below their own 0 have no black
            levels = noise.levels_left(y)
            image = black + self._at_levels(self.choices.coarse_network(), y - black, levels)
            is_jpeg = isinstance(noise, CoarseNoise) and noise.jpeg_steps is not None
            return image if is_jpeg else _with_strong_edges_kept(y, image, levels)
        denoise = partial(self._white, left=noise.left)
        if isinstance(noise, PhotonNoise):
            return noise.with_padding_kept(y, _through_anscombe(denoise, y, noise))
        return denoise(y, noise.sigma)

    def _white(self, x: Tensor, sigma: float, left: Tensor | None) -> Tensor:
        prior = self.choices.build_prior()
        if left is not None:
            return self._at_levels(prior, x, sigma * left)
        ensemble = SelfEnsemble(prior)
        for _ in range(self.passes):
            ensemble.shrink(x, self.choices.strength * sigma**2)
        return ensemble.mean

    def _at_levels(self, network: Prior, y: Tensor, levels: Tensor) -> Tensor:
        """Padded first, so that JPEG's blocks begin at the corner in every orientation."""
        assert isinstance(network, CNN)
        height, width = y.shape[-2:]
        padding = (0, -width % _JPEG_GRID, 0, -height % _JPEG_GRID)
        mode = "reflect" if min(height, width) >= _JPEG_GRID else "replicate"
        y = F.pad(y, padding, mode)
        levels = F.pad(math.sqrt(self.choices.strength) * levels, padding, mode)
        total = torch.zeros_like(y)
        for orientation in ORIENTATIONS[: self.passes]:
            denoised = network.at_levels(orientation.apply(y)[None], orientation.apply(levels)[None])
            total += orientation.undo(denoised[0])
        return total[:, :height, :width] / self.passes


def takes_a_map(choices: Choices, channels: int) -> bool:
    """Whether the prior can be told σ at each pixel."""
    return _own_network(choices.build_prior(), channels) is not None


def _own_network(prior: Prior, channels: int) -> UNet | None:
    if isinstance(prior, CNN) and isinstance(module := prior.module(channels), UNet):
        return module
    return None


def _takes_levels(prior: Prior, noise: Noise, channels: int) -> bool:
    """Only ours take a map of σ. One that sees black was trained on real noise, and wants every kind as it is."""
    network = _own_network(prior, channels)
    return network is not None and (network.sees_black or isinstance(noise, CoarseNoise))


def _passes(prior: Prior, channels: int) -> int:
    """Any network but ours runs once, and so gives just what its authors published."""
    return _OWN_NETWORK_PASSES if _own_network(prior, channels) else 1


def _with_strong_edges_kept(y: Tensor, image: Tensor, levels: Tensor) -> Tensor:
    """Beside edges as strong as those of print, faint noise does not show, and the network's own errors exceed it."""
    contrast = local_brightness((y.detach().mean(0, keepdim=True) - local_brightness(y.detach())).abs())
    return y.lerp(image, 1 / (1 + (contrast / (_STRONG_EDGE * levels).clamp_min(LOWEST_SIGMA)) ** 4))


def _through_anscombe(denoise: Callable[[Tensor, float], Tensor], y: Tensor, noise: PhotonNoise) -> Tensor:
    read_variance = (noise.offset - noise.zero) / noise.photon
    root = anscombe.transform((y - noise.zero) / noise.photon)
    # Networks know [0, 1], where `y` lies too.
    black = anscombe.transformed_level(-noise.zero / noise.photon)
    span = max(anscombe.transformed_level((1 - noise.zero) / noise.photon) - black, _LEAST_SPAN)
    root = black + span * denoise((root - black) / span, 1 / span)
    return noise.zero + noise.photon * anscombe.mean_counts(root, read_variance)
