"""A network as a prior, for images of any size, channel count and precision."""

import math
from collections.abc import Callable
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp._bundled import MODELS
from pnp._tensors import Scalar, constant
from pnp.errors import InputError
from pnp.networks.precision import has_fast_bfloat16
from pnp.networks.probe import lowest_bfloat16_sigma
from pnp.networks.recognise import load_network
from pnp.networks.unet import UNet
from pnp.operators.inverse import noise_like
from pnp.priors.base import Denoiser

_TILE = 768  # the longest side that goes through a network whole
_SMALL = 128**2  # below this many pixels, bfloat16 saves no time
# Grey, and two colour differences: orthogonal rows of length 1/√3, so that white noise stays white.
_OPPONENT = [[1 / 3] * 3, [6**-0.5, 0, -(6**-0.5)], [18**-0.5, -2 * 18**-0.5, 18**-0.5]]


def load_denoiser(path: str | PathLike | None = None, *, sigma: float | None = None, precision: str = "auto") -> "CNN":
    """The network in a .pth or .safetensors file, or the bundled one. Images and σ are on [0, 1].

    `sigma` is the level at which a fixed-σ network was trained; by default it is measured. `precision` is "float32",
    "bfloat16", or "auto": bfloat16 on CPUs that have it, where it costs under 0.02 dB.
    """
    if precision not in ("auto", "float32", "bfloat16"):
        raise InputError(f"The precision must be 'auto', 'float32' or 'bfloat16', not {precision!r}.")
    if path is None:
        return CNN(
            cache(lambda colour: load_network(MODELS / f"{'colour' if colour else 'grey'}.safetensors")), precision
        )
    network = load_network(Path(path), sigma)
    return CNN(lambda colour: network, precision)


class CNN(Denoiser):
    def __init__(self, load: Callable[[bool], nn.Module], precision: str) -> None:
        super().__init__(self._denoise)
        self._load, self._precision, self._bfloat16_from = load, precision, cache(_bfloat16_from)

    def module(self, channels: int = 1) -> nn.Module:
        """The torch module that serves images with this many channels. Its weights are frozen until you thaw them."""
        return self._load(channels == 3)

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        if not isinstance(x, Tensor):
            raise InputError(f"A prior takes a tensor, not {type(x).__name__}; for arrays, use pnp.denoise.")
        if not x.is_complex():
            return super().__call__(x, sigma)
        middle = 0.5 + 0.5j  # networks know [0, 1], and the parts of a complex image span [−1, 1]
        return 2 * (super().__call__(x / 2 + middle, sigma / 2) - middle)

    def _denoise(self, x: Tensor, sigma: Scalar) -> Tensor:
        network: Any = self.module(x.shape[1])
        fast = self._use_bfloat16(network, x, sigma)
        x = x if x.dtype == torch.float64 else x.float()
        if (weight := next(network.parameters())).device != x.device or weight.dtype != x.dtype:
            network.to(x.device, x.dtype)
        level = (sigma.to(x) if isinstance(sigma, Tensor) else x.new_full((), sigma)).expand(len(x), 1, 1, 1)
        with torch.autocast("cpu" if x.device.type != "cuda" else "cuda", torch.bfloat16, enabled=fast):
            return _any_channels(partial(_any_size, network), network.channels, x, level)

    def _use_bfloat16(self, network: nn.Module, x: Tensor, sigma: Scalar) -> bool:
        if self._precision != "auto":
            return self._precision == "bfloat16"
        training = x.requires_grad or next(network.parameters()).requires_grad
        if training or x.device.type != "cpu" or x.dtype != torch.float32 or x.shape[-2:].numel() < _SMALL:
            return False
        weakest = float(torch.as_tensor(sigma).detach().min())
        return has_fast_bfloat16(x.device) and weakest >= self._bfloat16_from(network)


def _bfloat16_from(network: nn.Module) -> float:
    # Our own network is trained in bfloat16, and rounds only its estimate of the noise.
    return 0.0 if isinstance(network, UNet) else lowest_bfloat16_sigma(network.to("cpu", torch.float32))


def _mixed(x: Tensor, matrix: Tensor) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        return torch.einsum("oc,nchw->nohw", matrix, x)


def _any_channels(run: Callable[[Tensor, Tensor], Tensor], channels: int, x: Tensor, sigma: Tensor) -> Tensor:
    if x.shape[1] == channels:
        return run(x, sigma)
    if x.shape[1] == 1:
        # Three copies would have perfectly correlated noise; added colour noise makes it white again.
        tint = noise_like(x.new_empty(1, 3, *x.shape[2:]))
        sigma = math.sqrt(3) * sigma
        return run(x + sigma * (tint - tint.mean(1, keepdim=True)), sigma).mean(1, keepdim=True)

    def apart(planes: Tensor, level: Tensor) -> Tensor:
        levels = level.repeat_interleave(x.shape[1], 0)
        return _any_channels(run, channels, planes.flatten(0, 1).unsqueeze(1), levels).reshape(x.shape)

    if x.shape[1] != 3:
        return apart(x, sigma)
    basis, middle = constant(_OPPONENT, x), constant([0, 0.5, 0.5], x).view(3, 1, 1)
    return _mixed(apart(_mixed(x, basis) + middle, sigma / math.sqrt(3)) - middle, 3 * basis.T)


def _any_size(network: Any, x: Tensor, sigma: Tensor) -> Tensor:
    """Pad to the sides that the network needs, and cut large images and batches into parts that fit in memory."""
    height, width = x.shape[-2:]
    if (count := max(1, _TILE**2 // (height * width))) < len(x):
        return torch.cat([_any_size(network, *part) for part in zip(x.split(count), sigma.split(count), strict=True)])
    halo = -(-network.reach // network.multiple) * network.multiple
    if (side := max(height, width)) > max(_TILE, 6 * halo):
        axis, middle = -2 if side == height else -1, side // 2 // network.multiple * network.multiple
        first = _any_size(network, x.narrow(axis, 0, middle + halo), sigma)
        second = _any_size(network, x.narrow(axis, middle - halo, side - middle + halo), sigma)
        return torch.cat([first.narrow(axis, 0, middle), second.narrow(axis, halo, side - middle)], axis)
    below, right = -height % network.multiple, -width % network.multiple
    if below or right:
        x = F.pad(x, (0, right, 0, below), mode="reflect" if below < height and right < width else "replicate")
    return network(x, sigma).narrow(-2, 0, height).narrow(-1, 0, width)
