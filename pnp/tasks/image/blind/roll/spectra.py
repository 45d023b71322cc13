"""First guesses at a camera's path, from the ripples that it leaves in the power spectra of the frame's parts.

A spectrum cannot tell a path from the same one turned by 180°, and a scene's own patterns mislead it. But it does
not favour short paths, as edges do.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.tasks.image.blind.adam import descended
from pnp.tasks.image.blind.roll.path import bending, random_paths, traces

LONGEST = 26  # pixels; a longer path is looked for in a smaller copy

_SHORTEST = 5
_DRAWN = 800
_IMPROVED = 32
_STEPS = 35
_POSES = 24
_GRID = 40  # frequencies a side, to which a spectrum is averaged
_HIGHEST_FREQUENCY = 0.3
_NOISE_BAND = (0.28, 0.45)
_DIRECTIONS = 24
_KERNEL_ERROR = 0.1  # of the path's mean gain; with the next, it fills the zeros
_LEAST_GAIN = 0.002
_BEND_COST = 0.003
_TILT_COST = 0.01
# Of what a part's scene adds to its log spectrum: a level, two falloffs, and a level for each direction.
_PRECISIONS = (1e-3, 3.0, 3.0, *[0.1] * _DIRECTIONS)


def likeliest_paths(parts: Tensor, places: Tensor) -> Tensor:
    """The best comes first. `parts` are evened and square, (N, side, side), and lie at these `positions`."""
    spectra = _Spectra(parts, places)
    paths = random_paths(_DRAWN, _SHORTEST, LONGEST)
    (falloffs,) = descended(lambda falloffs: spectra.cost(paths[:8], falloffs), [torch.zeros(8, 2)], [0.15], 12)
    falloff = falloffs.mean(0, keepdim=True)
    costs = torch.cat([spectra.cost(some, falloff) for some in paths.split(50)])
    start = [paths[costs.argsort()[:_IMPROVED]], falloff.expand(_IMPROVED, 2)]
    paths, falloffs = descended(spectra.cost, start, [0.5, 0.1], _STEPS)
    return paths[spectra.cost(paths, falloffs).argsort()]


class _Spectra:
    """Each is modelled as (|H|² + κ)·S + noise, where log S is whatever sum of a few smooth terms fits best."""

    def __init__(self, parts: Tensor, places: Tensor) -> None:
        self.places = places
        down, across = torch.fft.fftfreq(_GRID), torch.fft.rfftfreq(_GRID)
        radii = down[:, None].hypot(across)
        roughness = 4 * (math.pi * down[:, None]).sin() ** 2 + 4 * (math.pi * across).sin() ** 2
        power = _gradient_power(parts)
        is_noise = (radii > _NOISE_BAND[0]) & (radii < _NOISE_BAND[1])
        noise = (power[:, is_noise] / roughness[is_noise]).quantile(0.3, 1, keepdim=True)

        is_used = (radii > 1.1 / _GRID) & (radii < _HIGHEST_FREQUENCY)
        self.down, self.across = down[is_used.any(1)], across[is_used.any(0)]
        self.used = is_used[is_used.any(1)][:, is_used.any(0)].flatten().nonzero()[:, 0]
        power = power[:, is_used]
        self.log_power = power.log()
        self.noise = noise * roughness[is_used]
        self.log_signal = (power - self.noise).maximum(0.3 * self.noise).log()

        radii = radii[is_used] / _HIGHEST_FREQUENCY
        self.falloffs = torch.stack([(2 * radii).log(), -(radii**2)])
        turns = down[:, None].atan2(across)[is_used] / math.pi * _DIRECTIONS - torch.arange(_DIRECTIONS)[:, None]
        directions = (1 - ((turns + _DIRECTIONS / 2) % _DIRECTIONS - _DIRECTIONS / 2).abs()).clamp_min(0)
        self.terms = torch.cat([torch.ones(1, len(radii)), self.falloffs - self.falloffs.mean(1, True), directions])
        self.precisions = torch.tensor(_PRECISIONS)
        smooth = F.avg_pool1d(power, 5, stride=1, padding=2, count_include_pad=False)
        weighted = self.terms * (1 - self.noise / smooth).clamp(0.05, 1)[:, None] ** 2
        self.fit = torch.cholesky_solve(
            weighted, torch.linalg.cholesky(weighted @ self.terms.T + self.precisions.diag())
        )

    def cost(self, paths: Tensor, falloffs: Tensor) -> Tensor:
        """The misses have heavy tails, since a regular pattern makes peaks."""
        gain = self._gain(paths)
        passed = (gain + _KERNEL_ERROR * gain.mean(2, keepdim=True) + _LEAST_GAIN).log()
        passed = passed + (falloffs @ self.falloffs)[:, None]
        scene = torch.einsum("ntf,pnf->pnt", self.fit, self.log_signal - passed)
        misses = self.log_power - ((passed + scene @ self.terms).exp() + self.noise).log()
        misfit = (misses.square().log1p().sum(2) + scene.square() @ self.precisions).log().mean(1) / 2
        return misfit + _BEND_COST * bending(paths) + _TILT_COST * falloffs[:, 0] ** 2

    def _gain(self, paths: Tensor) -> Tensor:
        """|H|². Each pose's wave is a product of one down and one across."""
        points = traces(paths, self.places, _POSES)
        down = 2 * math.pi * self.down[:, None] * points[..., 0, None, :]
        across = 2 * math.pi * points[..., 1, :, None] * self.across
        real = down.cos() @ across.cos() - down.sin() @ across.sin()
        imaginary = down.sin() @ across.cos() + down.cos() @ across.sin()
        return (real**2 + imaginary**2).flatten(2).index_select(2, self.used) / _POSES**2


def _gradient_power(parts: Tensor) -> Tensor:
    pooled = math.ceil(parts.shape[-1] / _GRID) | 1
    gradients = torch.stack([parts.roll(-1, 1) - parts, parts.roll(-1, 2) - parts])
    spectra = torch.fft.fft2(gradients, (pooled * _GRID, pooled * _GRID))
    power = (spectra.real**2 + spectra.imag**2).sum(0).roll((pooled // 2, pooled // 2), (1, 2))
    power = F.avg_pool2d(power, pooled)[..., : _GRID // 2 + 1]
    return power / (power.mean((1, 2), keepdim=True) + 1e-12) + 1e-6
