"""What tensors cannot tell about a network is found by running it on a small test image."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pnp.networks.foreign import Chain

_SIDE = 48
_LEVELS = (5, 10, 15, 20, 25, 30, 35, 40, 50, 55, 75)  # the σ at which networks are trained, on 0–255
_BFLOAT16_LEVELS = (1, 3, 8, 20)
_BFLOAT16_COST = 10 ** (0.02 / 10) - 1  # 0.02 dB, as a share of the squared error


def _trial(channels: int, levels: Sequence[float], edges: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """A clean image, its noisy copies, and their σ."""
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, _SIDE)] * 2, indexing="ij")
    clean = 0.45 + 0.05 * u + edges * (0.3 * (u**2 + v**2 < 0.3) - 0.25 * (u + v > 0.9) + 0.05 * torch.sin(14 * v))
    sigma = torch.tensor(levels).view(-1, 1, 1, 1) / 255
    noise = torch.randn(channels, _SIDE, _SIDE, generator=torch.Generator().manual_seed(0))
    return clean, clean + sigma * noise, sigma


@torch.no_grad()
def noise_left(network: nn.Module, levels: Sequence[float], edges: bool = True) -> Tensor:
    """The squared error after denoising, over that before, at each noise level."""
    clean, noisy, sigma = _trial(int(network.channels), levels, edges)  # type: ignore[arg-type]
    return ((network(noisy, sigma) - clean) / sigma).square().mean((1, 2, 3)).nan_to_num(math.inf)


def best_reading(candidates: Sequence[Chain]) -> Chain:
    """The way to wire some weights that denoises best. The first is the usual one, and stands unless clearly beaten."""
    errors = [float(noise_left(candidate, [15])) for candidate in candidates]
    return candidates[errors.index(min(errors)) if min(errors) < max(0.9, errors[0] / 10) else 0]


def trained_levels(network: Chain) -> tuple[float, float]:
    """The range of σ that a network with no σ input was trained on."""
    # On a flat image it removes nearly all noise up to its highest level, and soon fails past it.
    flat = noise_left(network, _LEVELS, edges=False)
    high = _LEVELS[max(k for k, left in enumerate(flat) if left <= 2 * flat.min() + 0.005)]
    # Only a blind network also keeps faint detail under weak noise.
    blind = high > 15 and noise_left(network, [high / 10])[0] < 0.6
    return (0 if blind else high / 255), high / 255


@torch.no_grad()
def lowest_bfloat16_sigma(network: nn.Module) -> float:
    """The σ from which bfloat16 costs under 0.02 dB."""
    clean, noisy, sigma = _trial(int(network.channels), _BFLOAT16_LEVELS)  # type: ignore[arg-type]
    exact = network(noisy, sigma)
    with torch.autocast("cpu", torch.bfloat16):
        rounding = (network(noisy, sigma) - exact).square().mean((1, 2, 3))
    error = (exact - clean).square().mean((1, 2, 3)).minimum(sigma.flatten() ** 2)
    lowest = math.inf
    if noise_left(network, [15]) > 0.9:  # no denoiser, so there is nothing to weigh the rounding against
        return lowest
    for level, harmless in reversed(list(zip(_BFLOAT16_LEVELS, rounding < _BFLOAT16_COST * error, strict=True))):
        if not harmless:
            break
        lowest = level / 255
    return lowest
