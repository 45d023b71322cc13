"""Images like those of a fluorescence microscope: filaments, spots and nuclei on a dark ground."""

import math

import torch
from torch import Tensor

from lab.training.dice import chance, log_uniform, one_of, uniform
from lab.training.noises.filters import blurred, scattered, softened


def as_fluorescence(photo: Tensor) -> Tensor:
    """A (C, side, side) specimen for each crop of a photograph, which lends it some of its variety."""
    planes = [_specimen(plane[None]) for plane in photo]
    light = blurred(torch.cat(planes), log_uniform(0.6, 2.5))
    haze = blurred(light, uniform(4, 12))  # from out of focus
    light = light + log_uniform(0.05, 2) * haze
    light = light / (light.max() + 1e-6)
    return log_uniform(0.08, 1) * light + log_uniform(0.001, 0.08)


def _specimen(photo: Tensor) -> Tensor:
    if chance(0.35):
        photo = softened(photo)
        if chance(0.5):
            photo = 1 - photo
        return (photo - photo.quantile(uniform(0, 0.6))).clamp_min(0) ** uniform(1, 2)
    side = photo.shape[-1]
    specimen = torch.zeros(1, side, side)
    for _ in range(round(uniform(1, 3))):
        layer = one_of([_filaments, _spots, _nuclei])(side)
        specimen += log_uniform(0.2, 1) * layer / (layer.max() + 1e-6)
    return specimen * (1 + uniform(0, 1.5) * (photo - photo.mean())).clamp_min(0)


def _filaments(side: int) -> Tensor:
    """Long and aligned like actin, or short and curled like mitochondria."""
    count = round(log_uniform(3, 60))
    steps = round(2 * log_uniform(6, 1.5 * side))  # of half a pixel
    first_directions = uniform(0, 2 * math.pi) + log_uniform(0.05, 3) * torch.randn(count, 1)
    directions = first_directions + (log_uniform(0.005, 0.2) * torch.randn(count, steps)).cumsum(1)
    paths = torch.polar(torch.tensor(0.5), directions).cumsum(1)
    paths = paths - paths.mean(1, keepdim=True) + side * torch.rand(count, 1, dtype=torch.complex64)
    brightness = (0.6 * torch.randn(count, 1) + uniform(0, 0.8) * torch.randn(count, steps)).exp()
    return blurred(scattered(paths.flatten(), brightness.flatten(), side), uniform(0.5, 1.5))


def _spots(side: int) -> Tensor:
    count = round(log_uniform(3, 300))
    places = side * torch.rand(count, dtype=torch.complex64)
    return blurred(scattered(places, (0.7 * torch.randn(count)).exp(), side), log_uniform(0.5, 3))


def _nuclei(side: int) -> Tensor:
    """The parts of a smooth random field above a level: filled and mottled, or only their membranes."""
    field = _smooth_field(side, uniform(4, 16)) - uniform(-0.5, 1)
    steepness = log_uniform(4, 25)
    if chance(0.25):
        shapes = torch.exp(-(steepness * field).square().clamp_max(30))
    else:
        shapes = torch.sigmoid(steepness * field)
    return shapes * (uniform(0.05, 0.5) * _smooth_field(side, log_uniform(1, 4))).exp()


def _smooth_field(side: int, width: float) -> Tensor:
    field = blurred(torch.randn(1, side, side), width)
    return field / field.std()
