"""Lattices, fringes and codes. They fill the frame with fine contrast, as noise does, and are not noise."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises.filters import blurred


def patterned(photo: Tensor) -> Tensor:
    """A (C, side, side) pattern on [0, 1]. The photograph lends it colour, shading or an outline."""
    side = photo.shape[-1]
    pattern = one_of([_lattice, _fringes, _code], [4, 2, 3])(side)
    pattern = (pattern - pattern.min()) / (pattern.max() - pattern.min() + 1e-6)
    dark = uniform(0, 0.4) * torch.ones_like(photo[:, :1, :1])
    light = dark + log_uniform(0.12, 0.6) if chance(0.6) else torch.ones_like(dark)
    if chance(0.3):
        light = light * (1 - 0.5 * torch.rand_like(light))
    scene = dark + (light - dark) * pattern
    shading = blurred(photo, uniform(2, 12))
    if chance(0.3):
        scene = scene.lerp(shading, uniform(0.1, 0.7))
    if chance(0.25):  # it covers a part, as a crystal's grain or a label does
        outline = shading.mean(0, keepdim=True)
        scene = scene.lerp(shading, torch.sigmoid((outline - outline.median()) * log_uniform(30, 500)))
    return scene


def _places(side: int) -> Tensor:
    """Complex, turned, and mostly a little warped, as by strain or a drifting scan."""
    steps = torch.arange(side, dtype=torch.float32)
    places = steps[:, None] + 1j * steps
    if chance(0.6):
        warp = F.interpolate(torch.randn(1, 2, 4, 4), (side, side), mode="bicubic")[0]
        places = places + log_uniform(0.1, 3) * torch.complex(*warp)
    return places if chance(0.25) else places * torch.polar(torch.tensor(1.0), torch.tensor(uniform(0, 7)))


def _lattice(side: int) -> Tensor:
    places = _places(side)
    period = log_uniform(2.2, 14)
    waves = one_of([1, 2, 3])
    total = torch.zeros(side, side)
    for index in range(waves):
        angle = index * math.pi / waves
        along = places.real * math.cos(angle) + places.imag * math.sin(angle)
        stretch = uniform(1, 1.6) if chance(0.3) else 1
        total += torch.cos(2 * math.pi * along / (period * stretch) + uniform(0, 7))
    if chance(0.3):  # atoms or spots
        total = (uniform(-1.5, 1.5) * total).exp()
    elif chance(0.3):  # a grating, a weave or a halftone
        total = torch.tanh(log_uniform(1, 6) * (total + uniform(-0.7, 0.7)))
    return total[None]


def _fringes(side: int) -> Tensor:
    """Of an interferogram, a zone plate or a fingerprint: their direction and spacing change."""
    knots = round(uniform(2, 5))
    phase = F.interpolate(torch.randn(1, 1, knots, knots), (side, side), mode="bicubic", align_corners=True)[0]
    if chance(0.5):
        phase = (_places(side) - side * torch.rand((), dtype=torch.complex64)).abs()[None] ** uniform(1, 2)
    steepest = max(phase.diff(dim=1).abs().max(), phase.diff(dim=2).abs().max())
    return torch.cos(phase * (2 * math.pi / log_uniform(2.3, 10)) / steepest)


def _code(side: int) -> Tensor:
    """Random modules or bars, as drawn or as photographed."""
    module = round(log_uniform(1.7, 7))
    rows = module if chance(0.75) else side
    bits = (torch.rand(1, side // rows + 2, side // module + 2) < uniform(0.35, 0.65)).float()
    shift = round(uniform(0, module))
    code = bits.repeat_interleave(rows, 1).repeat_interleave(module, 2)[:, shift : shift + side, shift : shift + side]
    if module > 2 and chance(0.4):
        places = _places(side)
        grid = torch.view_as_real(places - places.mean()) * (2 * uniform(0.7, 1) / side)
        code = F.grid_sample(code[None], grid[None], padding_mode="reflection", align_corners=False)[0]
        code = blurred(code, uniform(0, 0.2 * module))
    return code
