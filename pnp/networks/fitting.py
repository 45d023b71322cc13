"""Fits a network to images of any size and channel count.

A network has `channels`, `multiple` (of which an image's sides must be) and `reach` (how far a
pixel matters). Images are (N, C, H, W), and σ is (N, 1, 1, 1) or a map (N, 1, H, W).
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp._devices import Value, halving_tiles, roomy_pixels, roomy_tile
from pnp._tensors import constant
from pnp.networks.batching import batched
from pnp.operators.krylov import noise_like

_TILE = 768  # the longest side that goes through a network whole, on a CPU
_BYTES_A_PIXEL = 4096  # a generous guess, for networks as wide as DRUNet
_LEAST_TILE = 192  # to which that is halved when a GPU runs out of memory
_FEWEST_HALOS = 6  # in a side that is worth cutting; in a shorter one the overlap would be most of the work
# Grey, and two colour differences: orthogonal rows of length 1/√3, so that white noise stays white.
_OPPONENT = [
    [1 / 3, 1 / 3, 1 / 3],
    [1 / math.sqrt(6), 0, -1 / math.sqrt(6)],
    [1 / math.sqrt(18), -2 / math.sqrt(18), 1 / math.sqrt(18)],
]
_OPPONENT_MIDDLE = [0, 0.5, 0.5]  # puts the differences on [0, 1]


def denoise_any_image(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    channels = x.shape[1]
    if channels == network.channels:
        return _any_size(network, x, sigma)
    if channels == 1:
        return _grey_by_colour_network(network, x, sigma)
    if channels == 3:
        return _colour_by_grey_network(network, x, sigma)
    return _plane_by_plane(network, x, sigma)


def _grey_by_colour_network(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    """Three copies would have perfectly correlated noise; added colour noise makes it white again."""
    noise = noise_like(x.new_empty(1, 3, *x.shape[2:]))
    tint = noise - noise.mean(1, keepdim=True)
    sigma = math.sqrt(3) * sigma
    return _any_size(network, x + sigma * tint, sigma).mean(1, keepdim=True)


def _colour_by_grey_network(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    basis = constant(_OPPONENT, x)
    middle = constant(_OPPONENT_MIDDLE, x).view(3, 1, 1)
    opponent = _mixed(x, basis) + middle
    denoised = _plane_by_plane(network, opponent, sigma / math.sqrt(3))
    return _mixed(denoised - middle, 3 * basis.T)


def _mixed(x: Tensor, matrix: Tensor) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        return torch.einsum("oc,nchw->nohw", matrix, x)


def _plane_by_plane(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    planes = x.flatten(0, 1).unsqueeze(1)
    levels = sigma.repeat_interleave(x.shape[1], 0)
    return denoise_any_image(network, planes, levels).reshape(x.shape)


def _any_size(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    """Large batches and images are cut into parts that fit in memory."""
    return with_tile_that_fits(lambda tile: in_tiles(network, x, sigma, tile), x)


def with_tile_that_fits(attempt: Callable[[int], Value], images: Tensor) -> Value:
    return halving_tiles(attempt, roomy_tile(_TILE, images, _BYTES_A_PIXEL), _LEAST_TILE)


def values_at_once(device: torch.device) -> float:
    """Of several images that go through a network together. A CPU gains nothing by that."""
    return 0 if device.type == "cpu" else roomy_pixels(_TILE, device, _BYTES_A_PIXEL)


def in_tiles(network: Any, x: Tensor, sigma: Tensor, tile: int) -> Tensor:
    """For the same shape and `tile`, the network gets the same parts in the same order."""
    height, width = x.shape[-2:]
    images_at_once = max(1, tile**2 // (height * width))
    if len(x) > images_at_once:
        parts = zip(x.split(images_at_once), sigma.split(images_at_once), strict=True)
        return torch.cat([in_tiles(network, images, levels, tile) for images, levels in parts])
    halo = math.ceil(network.reach / network.multiple) * network.multiple
    tile = max(tile, _FEWEST_HALOS * halo)
    if max(height, width) > tile:
        return _in_two(network, x, sigma, tile, halo)
    return _padded(network, x, sigma)


def _in_two(network: Any, x: Tensor, sigma: Tensor, tile: int, halo: int) -> Tensor:
    """Cut across the longer side, with `halo` pixels of overlap on each part. The tiles come out about equal."""
    axis = -2 if x.shape[-2] >= x.shape[-1] else -1
    side = x.shape[axis]
    tiles = math.ceil((side - 2 * halo) / (tile - 2 * halo))
    cut = side * (tiles // 2) // tiles // network.multiple * network.multiple

    def part(start: int, length: int) -> Tensor:
        levels = sigma.narrow(axis, start, length) if _is_map(sigma) else sigma
        return in_tiles(network, x.narrow(axis, start, length), levels, tile)

    first = part(0, cut + halo)
    second = part(cut - halo, side - cut + halo)
    return torch.cat([first.narrow(axis, 0, cut), second.narrow(axis, halo, side - cut)], axis)


def _padded(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    height, width = x.shape[-2:]
    below = -height % network.multiple
    right = -width % network.multiple
    if below or right:
        can_mirror = below < height and right < width
        x = F.pad(x, (0, right, 0, below), mode="reflect" if can_mirror else "replicate")
        if _is_map(sigma):
            sigma = F.pad(sigma, (0, right, 0, below), mode="replicate")
    return _called(network, x, sigma).narrow(-2, 0, height).narrow(-1, 0, width)


def _called(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    if not isinstance(network, nn.Module):  # a step of the unrolled network has more to batch
        return network(x, sigma)
    return batched(lambda *batch: [network(*batch)], network, x, sigma)[0]


def _is_map(sigma: Tensor) -> bool:
    return sigma.shape[-2:] != (1, 1)
