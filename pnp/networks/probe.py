"""What tensors cannot tell about a network is found by running it on a small test image.

A level is a σ on 0–255.
"""

import math
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor, nn

from pnp.networks.foreign import ACTIVATIONS, Chain, DRUNet, GradientStep
from pnp.networks.precision import in_half_or_single

TRAINED_LEVELS = (5, 10, 15, 20, 25, 30, 35, 40, 50, 55, 75)  # those usual in published networks

# The rest are judgements. Shares of noise left are as `noise_left` gives them.
SIDE = 48  # pixels: a multiple of every network's stride, and quick to run
USUAL_LEVEL = 15  # nearly every network removes some noise of this level
NO_DENOISER = 0.9  # a network that leaves more than this share does not denoise
CLEARLY_BETTER = 10  # times less error, for a wiring that does not denoise to displace the usual one
BETTER_ACTIVATION = 0.8  # of the usual activation's error, for another to displace it
# A level is within a network's range while it leaves about the least share that any level does.
IN_RANGE_FACTOR = 2
IN_RANGE_MARGIN = 0.005
WEAK_NOISE_DIVISOR = 10  # of its highest level; there, a blind network still leaves less than:
BLIND_SHARE = 0.6
HALF_LEVELS = (1, 3, 8, 20)
HALF_COST = 10 ** (0.02 / 10) - 1  # 0.02 dB, as a share of the squared error


def _test_image(edges: bool) -> Tensor:
    """A gentle ramp of grey; with `edges`, also a disc, a dark corner and faint ripples."""
    line = torch.linspace(-1, 1, SIDE)
    down, across = torch.meshgrid(line, line, indexing="ij")
    ramp = 0.45 + 0.05 * across
    if not edges:
        return ramp
    disc = 0.3 * (across**2 + down**2 < 0.3)
    corner = -0.25 * (across + down > 0.9)
    ripples = 0.05 * torch.sin(14 * down)
    return ramp + (disc + corner + ripples)


def _noisy_copies(
    network: nn.Module,
    clean: Tensor,
    levels: Sequence[float],
) -> tuple[Tensor, Tensor]:
    """A batch for the network, with one copy for each level, and their σ."""
    channels = int(network.channels)  # type: ignore[arg-type]
    sigma = torch.tensor(levels).view(-1, 1, 1, 1) / 255
    noise = torch.randn(channels, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    return clean + sigma * noise, sigma


def _denoised(network: nn.Module, noisy: Tensor, sigma: Tensor, half: torch.dtype | None = None) -> Tensor:
    """By the arithmetic of the network's own device."""
    device = next(network.parameters(), noisy).device
    with in_half_or_single(device, half):
        return network(noisy.to(device), sigma.to(device)).cpu()


def _mean_squares(batch: Tensor) -> Tensor:
    return batch.square().mean((1, 2, 3))


@torch.no_grad()
def noise_left(network: nn.Module, levels: Sequence[float], edges: bool = True) -> Tensor:
    """The squared error after denoising, over that before, at each noise level."""
    clean = _test_image(edges)
    noisy, sigma = _noisy_copies(network, clean, levels)
    return _mean_squares((_denoised(network, noisy, sigma) - clean) / sigma).nan_to_num(math.inf)


def denoises(network: nn.Module) -> bool:
    return bool(noise_left(network, [USUAL_LEVEL]) < NO_DENOISER)


def best_reading(candidates: Sequence[Chain]) -> Chain:
    """The wiring of some weights that denoises best. The first stands unless it is clearly beaten."""
    errors = [float(noise_left(candidate, [USUAL_LEVEL])) for candidate in candidates]
    least = min(errors)
    best = candidates[errors.index(least)]
    if least < NO_DENOISER:
        return best

    # None denoises with ReLUs, but one may with another activation.
    others = [min(_errors_by_activation(candidate).values()) for candidate in candidates]
    if min(others) < NO_DENOISER:
        return candidates[others.index(min(others))]
    # A network that takes no σ may be for much weaker or stronger noise than was tried.
    if not best.maps and least < errors[0] / CLEARLY_BETTER:
        return best
    return candidates[0]


def _errors_by_activation(network: Chain | DRUNet | GradientStep) -> dict[str, float]:
    """Leaves the network with ReLUs."""
    errors = {}
    for name in ACTIVATIONS:
        network.set_activation(name)
        errors[name] = float(noise_left(network, [USUAL_LEVEL]))
    network.set_activation("ReLU")
    return errors


def choose_activation(network: Chain | DRUNet | GradientStep, usual: str) -> str:
    """Give `network` the activation with which it denoises best. `usual` stands unless it is beaten."""
    errors = _errors_by_activation(network)
    best = min(errors, key=errors.__getitem__)
    if errors[best] >= min(NO_DENOISER, BETTER_ACTIVATION * errors[usual]):
        best = usual
    network.set_activation(best)
    return best


def trained_levels(network: nn.Module) -> tuple[float, float]:
    """The range of σ, on [0, 1], that a network with no σ input was trained on."""
    # On a flat image it removes nearly all noise up to its highest level, and soon fails past it.
    shares = noise_left(network, TRAINED_LEVELS, edges=False)
    limit = IN_RANGE_FACTOR * shares.min() + IN_RANGE_MARGIN
    highest = max(compress(TRAINED_LEVELS, shares <= limit))

    # Only a blind network also keeps faint detail under weak noise.
    weak = highest / WEAK_NOISE_DIVISOR
    if highest > USUAL_LEVEL and noise_left(network, [weak]) < BLIND_SHARE:
        return 0, highest / 255
    return highest / 255, highest / 255


@torch.no_grad()
def lowest_half_sigma(network: nn.Module, half: torch.dtype) -> float:
    """The σ, on [0, 1], from which the precision `half` costs under 0.02 dB; infinity if there is none."""
    if noise_left(network, [USUAL_LEVEL]) > NO_DENOISER:
        return math.inf  # there is nothing to weigh the rounding against
    clean = _test_image(edges=True)
    noisy, sigma = _noisy_copies(network, clean, HALF_LEVELS)
    exact = _denoised(network, noisy, sigma)
    rounded = _denoised(network, noisy, sigma, half)
    error = _mean_squares(exact - clean).minimum(sigma.flatten() ** 2)
    harmless = _mean_squares(rounded - exact) < HALF_COST * error

    for index, level in enumerate(HALF_LEVELS):
        if harmless[index:].all():
            return level / 255
    return math.inf
