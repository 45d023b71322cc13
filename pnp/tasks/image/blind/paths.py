"""The camera's path as a smooth curve, from the ripples that it leaves in the power spectrum.

Edges mislead where a blurred scene is itself a plausible one, as strokes and lamps' streaks are.
The spectrum does not. But it cannot tell a path from the same one turned by 180°, and it fits only
a few parameters, so its curve is a start and no more. Each direction of the spectrum gets a level
of its own, since a scene's long edges favour some (Goldstein and Fattal 2012).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.tasks.image.blind.adam import descended
from pnp.tasks.image.blind.kernels import offsets

LONGEST = 27  # pixels; a longer path is looked for in a smaller image
_SHORTEST = 6
_KNOTS = 4
_POINTS = 32
_DRAWN = 600  # random paths, of which the best are improved
_IMPROVED = 40
_STEPS = 50
_PLACE_RATE = 0.3  # pixels a step
_OTHER_RATE = 0.1

_GRID = 64  # frequencies a side, to which the spectrum is averaged
_HIGHEST_FREQUENCY = 0.35
_DIRECTIONS = 24
_KERNEL_ERROR = 0.05  # of the path's mean gain; with the next, it fills the zeros
_LEAST_GAIN = 0.003

# What it costs, beside the log likelihood of a frequency, to bend, to linger and to tilt the scene's spectrum.
_BEND_COST = 0.01
_LINGER_COST = 0.01
_TILT_COST = 0.02


class _Paths(NamedTuple):
    """A batch of them."""

    knots: Tensor  # (N, 2, knots), in pixels
    lingering: Tensor  # (N, knots): the logarithm of the time spent there
    falloff: Tensor  # (N, 2): of the scene's spectrum, as a power and as a Gaussian

    def chosen(self, index: Tensor) -> "_Paths":
        return _Paths(*(part[index] for part in self))

    def traced(self) -> tuple[Tensor, Tensor]:
        """Points along each path, (N, 2, points), and their shares of the light."""
        basis = F.interpolate(torch.eye(_KNOTS)[None, None], (_KNOTS, _POINTS), mode="bicubic", align_corners=True)
        return self.knots @ basis[0, 0], (self.lingering @ basis[0, 0]).softmax(-1)


def likeliest_path(gradients: Tensor) -> Tensor:
    """As a kernel, from `evened_gradients`."""
    spectrum = _Spectrum(gradients)
    paths = _drawn()
    first_few = paths.chosen(torch.arange(8))
    falloff = _improved(spectrum, first_few, place_rate=0, steps=15).falloff.mean(0)
    paths = paths._replace(falloff=falloff.expand(_DRAWN, -1))
    paths = _improved(spectrum, paths.chosen(spectrum.cost(paths).argsort()[:_IMPROVED]), _PLACE_RATE, _STEPS)
    return _as_kernel(paths.chosen(spectrum.cost(paths).argmin()))


class _Spectrum:
    def __init__(self, gradients: Tensor) -> None:
        down = torch.fft.fftfreq(_GRID)
        across = torch.fft.rfftfreq(_GRID)
        power = _gradient_power(gradients)[down.abs() < _HIGHEST_FREQUENCY][:, across < _HIGHEST_FREQUENCY]
        self.down = down[down.abs() < _HIGHEST_FREQUENCY]
        self.across = across[across < _HIGHEST_FREQUENCY]

        radii = self.down[:, None].hypot(self.across).flatten()
        self.used = ((radii > 1.1 / _GRID) & (radii < _HIGHEST_FREQUENCY)).nonzero()[:, 0]
        self.power = power.flatten()[self.used]
        radii = radii[self.used] / _HIGHEST_FREQUENCY
        self.falloffs = torch.stack([(2 * radii).log(), -(radii**2)])
        angles = self.down[:, None].atan2(self.across).flatten()[self.used]
        members = F.one_hot((angles / math.pi * _DIRECTIONS).round().long() % _DIRECTIONS).float()
        self.shares = members.mean(0)
        self.averaging = members / members.sum(0).clamp_min(1)

    def cost(self, paths: _Paths) -> Tensor:
        """Whittle's, with each direction at its likeliest level."""
        gain = self._gain(paths)
        scene = (paths.falloff @ self.falloffs).exp()
        model = (gain + _KERNEL_ERROR * gain.mean(1, keepdim=True) + _LEAST_GAIN) * scene
        levels = (self.power / model) @ self.averaging
        misfit = model.log().mean(1) + levels.clamp_min(1e-9).log() @ self.shares
        bends = paths.knots.diff(n=2).square().sum((1, 2)) / paths.knots.diff().square().sum((1, 2))
        lingering = paths.lingering.square().sum(1)
        return misfit + _BEND_COST * bends + _LINGER_COST * lingering + _TILT_COST * paths.falloff[:, 0] ** 2

    def _gain(self, paths: _Paths) -> Tensor:
        """|H|². Each point's wave is a product of one down and one across."""
        places, shares = paths.traced()
        down = 2 * math.pi * self.down[:, None] * places[:, 0, None]
        across = 2 * math.pi * places[:, 1, :, None] * self.across
        cosines = down.cos() * shares[:, None]
        sines = down.sin() * shares[:, None]
        real = cosines @ across.cos() - sines @ across.sin()
        imaginary = sines @ across.cos() + cosines @ across.sin()
        return (real**2 + imaginary**2).flatten(1).index_select(1, self.used)


def _gradient_power(gradients: Tensor) -> Tensor:
    pooled = math.ceil(max(gradients.shape[2:]) / _GRID) | 1
    spectra = torch.fft.fft2(gradients, (pooled * _GRID, pooled * _GRID))
    power = (spectra.real**2 + spectra.imag**2).sum((0, 1)).roll((pooled // 2, pooled // 2), (0, 1))
    power = F.avg_pool2d(power[None], pooled)[0, :, : _GRID // 2 + 1]
    return power / (power.mean() + 1e-12)


def _drawn() -> _Paths:
    generator = torch.Generator().manual_seed(0)
    drift = torch.randn(_DRAWN, 2, 1, generator=generator)
    knots = (drift + torch.randn(_DRAWN, 2, _KNOTS, generator=generator)).cumsum(-1)
    extents = (knots.amax(-1) - knots.amin(-1)).amax(-1)
    lengths = torch.linspace(_SHORTEST, LONGEST, _DRAWN)[torch.randperm(_DRAWN, generator=generator)]
    return _Paths(knots * (lengths / extents).view(-1, 1, 1), torch.zeros(_DRAWN, _KNOTS), torch.zeros(_DRAWN, 2))


def _improved(spectrum: _Spectrum, paths: _Paths, place_rate: float, steps: int) -> _Paths:
    rates = (place_rate, _OTHER_RATE, _OTHER_RATE)
    return _Paths(*descended(lambda *parts: spectrum.cost(_Paths(*parts)), paths, rates, steps))


def _as_kernel(path: _Paths) -> Tensor:
    places, shares = path.traced()
    places = places - (places @ shares)[:, None]
    side = 2 * math.ceil(float(places.abs().max())) + 1
    down, across = (1 - (places[..., None] - offsets(side)).abs()).clamp_min(0)
    return (down * shares[:, None]).T @ across
