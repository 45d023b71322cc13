"""Gaussian noise that a reconstruction has filtered: by a ramp, a roll-off, or from only some directions."""

import math

import torch
from torch import Tensor

from lab.training.dice import chance, log_uniform, uniform
from lab.training.noises import filters


def spectral_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    scene = filters.softened(clean) if chance(0.6) else clean
    side = clean.shape[-1]
    frequencies = torch.fft.fftfreq(side)[:, None] + 1j * torch.fft.fftfreq(side)
    if chance(0.4):
        frequencies = frequencies * torch.polar(torch.tensor(1.0), torch.tensor(uniform(0, math.pi)))
    elif chance(0.5):
        frequencies = frequencies.T

    # A slice across a scan's axis is filtered in all its directions, and one along the axis in only one.
    is_across = chance(0.55)
    radius = frequencies.abs() if is_across else frequencies.real.abs()
    gain = (radius + log_uniform(0.003, 0.1)) ** uniform(0.2, 1)
    gain = gain * torch.exp(-((radius / log_uniform(0.15, 0.8)) ** log_uniform(1.5, 12)).clamp_max(30))
    if is_across and chance(0.5):  # streaks along the longest paths, or a missing wedge
        gain = gain * (uniform(0, 1.5) * torch.cos(2 * frequencies.angle())).exp()
    noise = torch.fft.ifft2(torch.fft.fft2(torch.randn_like(scene)) * gain).real
    noisy = scene + log_uniform(3, 80) / 255 * noise / noise.std()
    return filters.as_stored(noisy, scene) if chance(0.15) else (noisy, scene)
