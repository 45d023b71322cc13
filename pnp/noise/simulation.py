"""New draws of the noise that an image has."""

from dataclasses import replace

import torch
from torch import Tensor

from pnp.noise.models import CoarseNoise, ImpulseNoise, Noise, PhotonNoise
from pnp.operators.krylov import noise_like

_IMPULSE_DEVIATIONS = 5
_MOST_DRAWN_COUNT = 1e9  # a brighter pixel is taken as this bright, which the sampler can still hold


def white_noise(like: Tensor, sigma: float, seed: int) -> Tensor:
    """In complex data, `sigma` is that of each part."""
    parts = 2 if like.is_complex() else 1
    return sigma * parts**0.5 * noise_like(like, seed)


def with_noise(clean: Tensor, noise: Noise, data: Tensor, fit: Tensor, seed: int) -> Tensor:
    """`clean` is (C, ..., H, W). The real `data` and their `fit` show what the model of the noise does not say."""
    if noise.left is not None:
        left = noise.left.to(clean)
        return clean.lerp(with_noise(clean, replace(noise, left=None), fit + (data - fit) / left, fit, seed), left)
    if isinstance(noise, PhotonNoise):
        means = ((clean - noise.zero) / noise.photon).cpu().double().clamp(0, _MOST_DRAWN_COUNT)
        counts = torch.poisson(means, torch.Generator().manual_seed(seed))
        return clean + noise.photon * (counts - means).to(clean)
    residual = (data - fit).nan_to_num(0, 0, 0)
    if isinstance(noise, CoarseNoise):
        levels = noise.levels(fit).clamp_min(torch.finfo(fit.dtype).eps)
        return clean + levels * _with_random_phases(residual / levels, seed)
    noisy = clean + white_noise(clean, noise.sigma, seed)
    if isinstance(noise, ImpulseNoise):
        return torch.where(residual.abs() > _IMPULSE_DEVIATIONS * noise.sigma, data, noisy)
    return noisy


def _with_random_phases(residual: Tensor, seed: int) -> Tensor:
    """It keeps its spectrum, and since all channels get the same phases, the correlation between them too."""
    phases = torch.fft.rfft2(noise_like(residual[0], seed)).sgn()
    return torch.fft.irfft2(torch.fft.rfft2(residual) * phases, residual.shape[-2:])
