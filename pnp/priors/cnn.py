"""A network as a prior: loading it, and choosing its precision."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn

from pnp._bundled import MODELS
from pnp._devices import has_doubles
from pnp._tensors import Scalar, has_derivative, has_values
from pnp.errors import InputError
from pnp.networks.fitting import denoise_any_image
from pnp.networks.precision import fast_half, in_half_or_single
from pnp.networks.probe import HALF_LEVELS, lowest_half_sigma
from pnp.networks.recognise import load_network
from pnp.networks.unet import UNet
from pnp.priors.base import Denoiser

Network = TypeVar("Network", bound=nn.Module)

BUNDLED = "bundled"  # in place of a checkpoint's path
_SMALL = 128**2  # below this many pixels, half precision saves little time


def load_denoiser(path: str | PathLike | None = None, *, sigma: float | None = None, precision: str = "auto") -> "CNN":
    """Load a denoising network as a prior.

    Parameters
    ----------
    path : path, optional
        A .pth or .safetensors file, whose architecture is recognised from its tensors. No code in
        it is run. By default, the bundled grey and colour networks.
    sigma : float, optional
        The noise level, on [0, 1], at which a network that takes no σ was trained. By default it
        is measured on a test image.
    precision : {"auto", "float32", "bfloat16"}, default "auto"
        "auto" uses half precision on GPUs, and on CPUs with bfloat16, where that costs under 0.02 dB.

    Returns
    -------
    Prior
        ``prior(x, sigma)`` denoises a tensor (..., C, H, W) of any size. It and σ are on [0, 1].

    References
    ----------
    Zhang, Li, Zuo, Zhang, Van Gool and Timofte, "Plug-and-play image restoration with deep
    denoiser prior", 2021.

    Examples
    --------
    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
    >>> bool(load_denoiser()(noisy, 0.1).std() < 0.02)
    True
    """
    if precision not in ("auto", "float32", "bfloat16"):
        raise InputError(f"The precision must be 'auto', 'float32' or 'bfloat16', not {precision!r}.")
    if path is None:
        return CNN(cache(partial(_load_bundled, "")), precision, BUNDLED)
    network = load_network(Path(path), sigma)
    return CNN(lambda colour: network, precision, str(path))


def load_coarse_denoiser() -> "CNN":
    """The bundled networks for the noise of cameras, microscopes, interpolation and JPEG."""
    return SharedCNN("coarse-")


def _load_bundled(prefix: str, colour: bool) -> nn.Module:
    name = "colour" if colour else "grey"
    return load_network(MODELS / f"{prefix}{name}.safetensors")


class CNN(Denoiser):
    """What `load_denoiser` gives. `load(colour)` is the module for colour images, or for others."""

    def __init__(self, load: Callable[[bool], nn.Module], precision: str, checkpoint: str | None = None) -> None:
        super().__init__(self._denoise)
        self.checkpoint = checkpoint
        self._load = load
        self._precision = precision
        self._half_from = cache(_half_from)

    def module(self, channels: int = 1) -> nn.Module:
        """The torch module behind this prior.

        Parameters
        ----------
        channels : int, default 1
            Of the images that it is to serve. The bundled prior has one module for 3, and another
            for the rest.

        Returns
        -------
        torch.nn.Module
            It maps (x, sigma) to x. Its weights are frozen until you thaw them.

        Examples
        --------
        >>> load_denoiser().module(3).channels
        3
        """
        return self._load(channels == 3)

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        if not isinstance(x, Tensor):
            raise InputError(f"A prior takes a tensor, not {type(x).__name__}; for arrays, use pnp.denoise.")
        if not x.is_complex():
            return super().__call__(x, sigma)
        middle = 0.5 + 0.5j  # networks know [0, 1], and the parts of a complex image span [−1, 1]
        return 2 * (super().__call__(x / 2 + middle, sigma / 2) - middle)

    def at_levels(self, x: Tensor, levels: Tensor) -> Tensor:
        """Denoise (N, C, H, W) where σ is the map (N, 1, H, W). Only this project's own networks take one."""
        return self._denoise(x, levels).to(x.dtype)

    def _denoise(self, x: Tensor, sigma: Scalar) -> Tensor:
        """`x` is real, and (N, C, H, W)."""
        dtype = torch.promote_types(x.dtype, torch.float32)
        network = self._placed(self.module(x.shape[1]), x.device, dtype)
        half = self._half_precision(network, x, sigma)
        x = x.to(dtype)

        if isinstance(sigma, Tensor):
            level = sigma.to(x)
        else:
            level = x.new_full((), sigma)
        if level.ndim < x.ndim:
            level = level.expand(len(x), 1, 1, 1)
        with in_half_or_single(x.device, half):
            denoised = denoise_any_image(network, x, level)
        if half == torch.float16:
            # It overflows where an edge is over ten thousand times σ, and so the noise is of no account.
            return torch.where(denoised.isfinite(), denoised, x)
        return denoised

    def _placed(self, network: nn.Module, device: torch.device, dtype: torch.dtype) -> nn.Module:
        """The network itself is moved, since its owner may be training it."""
        weight = next(network.parameters())
        if weight.device == device and weight.dtype == dtype:
            return network
        if not has_doubles(weight.device):  # nor can it make them on the way out
            network.cpu()
        return network.to(device, dtype)

    def _half_precision(self, network: nn.Module, x: Tensor, sigma: Scalar) -> torch.dtype | None:
        """That in which to run the network, which is where `x` is, or None for the precision of `x`."""
        if self._precision == "bfloat16":
            return torch.bfloat16
        is_training = has_derivative(x) or next(network.parameters()).requires_grad
        if self._precision == "float32" or is_training or x.dtype != torch.float32:
            return None
        half = fast_half(x.device)
        if half is None or x.shape[-2:].numel() < _SMALL or not has_values(x):
            return None
        lowest = self._half_from(network, x.device, half)
        if lowest == 0:  # this and the next spare reading σ, which would wait for the device
            return half
        if lowest == math.inf or float(torch.as_tensor(sigma).detach().min()) < lowest:
            return None
        return half


class SharedCNN(CNN):
    """Bundled networks that serve all the callers in a process. `prefix` begins the names of their files.

    Each device and precision has a copy. A move would take the weights from under another thread's call, or from a
    backward pass that is yet to come.
    """

    def __init__(self, prefix: str = "") -> None:
        super().__init__(cache(partial(_load_bundled, prefix)), "auto", f"{BUNDLED}-{prefix}".removesuffix("-"))
        self._copies = cache(copy_for)

    def _placed(self, network: nn.Module, device: torch.device, dtype: torch.dtype) -> nn.Module:
        return self._copies(network, device, dtype)


def copy_for(network: Network, device: torch.device, dtype: torch.dtype) -> Network:
    with torch.inference_mode(False):  # the next caller may want gradients, even if this one does not
        return deepcopy(network).to(device, dtype)


def _half_from(network: nn.Module, device: torch.device, half: torch.dtype) -> float:
    """The lowest σ at which `half` is accurate enough."""
    # Ours is trained in bfloat16, and rounds only its estimate of the noise, so weaker noise is no harder.
    is_ours = any(isinstance(part, UNet) for part in network.modules())
    if is_ours and device.type == "cpu":
        return 0.0
    lowest = lowest_half_sigma(network, half)
    if is_ours and lowest <= HALF_LEVELS[0] / 255:
        return 0.0
    return lowest
