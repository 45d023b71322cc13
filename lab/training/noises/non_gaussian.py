"""Noise that is skewed, has heavy tails, or multiplies the scene, as speckle does."""

import torch
from torch import Tensor
from torch.distributions import Gamma, StudentT

from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises import filters


def shaped_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Additive, with a mean of 0."""
    noise = one_of([_skewed, _heavy_tailed, _contaminated], [4, 4, 1])(clean)
    if chance(0.3):
        noise = noise + uniform(0.05, 0.5) * torch.randn_like(noise)
    if chance(0.15):
        width = uniform(0.3, 0.8)
        noise = filters.blurred(noise, width) * (1 + 2 * width)
    if chance(0.15):
        variance = clean.clamp_min(0) + log_uniform(0.02, 1)
        noise = noise * (variance / variance.mean()).sqrt()
    noisy = clean + log_uniform(4, 50) / 255 * noise
    if chance(0.25):
        return filters.as_stored(noisy, clean)
    return noisy, clean


def speckle_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Of radar, ultrasound or a laser: its intensity, its amplitude or its logarithm, in one look or a few."""
    scene = filters.softened(clean) if chance(0.4) else clean.clamp_min(0)
    intensity = _speckle(scene, looks=one_of([1, 2, 4, 8, 20], [8, 2, 2, 1, 1]))
    if chance(0.6):
        factor = intensity ** one_of([1.0, 0.5], [2, 1])
        noisy = scene * factor / factor.mean()
        return filters.as_stored(noisy, scene) if chance(0.15) else (noisy, scene)

    # On a logarithmic scale the noise is even, and the instrument's own floor leaves flat ground.
    if chance(0.6):
        floor = float(scene.quantile(uniform(0.1, 0.7)))
        scene = (scene - floor).clamp_min(0) * uniform(0.4, 1.2) + uniform(0.05, 0.35)
    decibels = (intensity + log_uniform(0.001, 0.3)).log()
    noisy = scene + log_uniform(10, 55) / 255 * (decibels - decibels.mean()) / decibels.std()
    return filters.as_stored(noisy, scene) if chance(0.7) else (noisy, scene)


def sparse_counts(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Most pixels get no photon."""
    scene = clean.clamp_min(0) + 1e-3
    photon = float(scene.mean()) / log_uniform(0.005, 0.4)
    return photon * torch.poisson(scene / photon), scene


def _speckle(like: Tensor, looks: int) -> Tensor:
    """The power of a complex Gaussian field, whose grain is the instrument's resolution."""
    field = torch.randn(2 * looks * len(like), *like.shape[1:])
    if chance(0.6):
        widths = [uniform(0.3, 1.3), uniform(0, 1.3)]
        field = filters.blurred(field, *(widths if chance(0.5) else widths[::-1]))
    power = field.square().view(2 * looks, *like.shape).mean(0)
    return power / power.mean()


def _skewed(like: Tensor) -> Tensor:
    shape = log_uniform(0.6, 5)
    noise = (Gamma(shape, 1.0).sample(like.shape) - shape) / shape**0.5
    return noise if chance(0.5) else -noise


def _heavy_tailed(like: Tensor) -> Tensor:
    if chance(0.25):  # Laplace's
        return torch.empty_like(like).exponential_(2**0.5) * torch.randn_like(like).sign()
    noise = StudentT(log_uniform(2, 5)).sample(like.shape).clamp(-60, 60)
    return noise / noise.std()


def _contaminated(like: Tensor) -> Tensor:
    """Gaussian, but far stronger in some pixels."""
    is_wild = torch.rand_like(like) < log_uniform(0.01, 0.15)
    noise = torch.randn_like(like) * torch.where(is_wild, log_uniform(3, 15), 1)
    return noise / noise.std()
