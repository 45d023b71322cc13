"""Few photons through a microscope's optics, counted by a camera or a photomultiplier."""

import torch
from torch import Tensor

from lab.training.dice import chance, log_uniform, uniform
from lab.training.noises import filters


def microscope_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    scene = clean.clamp_min(0)
    photon = 1 / log_uniform(6, 3000)  # as a share of white
    photon = min(photon, float(scene.mean()) * 4 + 1e-4)  # a pixel gets a quarter of a photon or more
    counts = torch.poisson(scene / photon)
    if chance(0.4):  # a photomultiplier's pulses vary in height
        counts = counts + uniform(0.2, 0.7) * counts.sqrt() * torch.randn_like(counts)
    counts = counts + log_uniform(0.05, 4) * torch.randn_like(counts)  # read noise
    noise = _smeared(photon * counts - scene)
    if chance(0.1):  # a camera's rows, or the mains' hum in a scan
        noise = noise + uniform(0, 0.2) * noise.std() * torch.randn(len(noise), noise.shape[1], 1)

    if chance(0.5):  # the offset is enough to keep the noise above zero
        return scene + noise, scene
    return filters.as_stored(scene + noise, scene)


def _smeared(noise: Tensor) -> Tensor:
    if chance(0.25):  # by the amplifier, along the scanned lines
        along_lines = filters.blurred(noise, 0, uniform(0.3, 1))
        return along_lines.mT if chance(0.5) else along_lines
    if chance(0.35):  # by an intensifier, or by the demosaicing of a colour camera
        width = uniform(0.35, 1.1)
        return filters.blurred(noise, width) * (1 + 2 * width)
    return noise
