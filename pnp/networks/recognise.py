"""From a checkpoint's tensors to a module, whatever prefix or dict they were saved under."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from pnp.errors import InputError, InputWarning
from pnp.networks import layouts
from pnp.networks.files import read_tensors
from pnp.networks.foreign import Chain, Rescaled
from pnp.networks.layouts import Tensors, under
from pnp.networks.probe import noise_left, trained_levels

_NOT_WEIGHTS = ("num_batches_tracked", "weight_orig", "weight_u", "weight_v")  # counters and spectral-norm state
_AVERAGE = re.compile(r"(?<![a-z])(ema|average)(?![a-z])")  # as a word of its own
_TEST_LEVEL = 15  # on 0–255; every published denoiser does something here
_MOST_NOISE_LEFT = 0.9  # by a network that denoises at all


class _Layout(NamedTuple):
    landmark: str  # a pattern for the name of a convolution that the layouts after this one lack
    build: Callable[[Tensors], nn.Module]


_LAYOUTS = (
    _Layout(r"encoders\.0\.0\.first\.weight", layouts.unet),
    _Layout(r"m_head\.weight", layouts.drunet),
    _Layout(r"in_conv\.weight", layouts.deepinv_dncnn),
    _Layout(r"24\.(?:\w+\.)*12\.weight", layouts.ircnn),
    _Layout(r"\d+\.weight", layouts.sequential),
)


def load_network(path: Path, sigma: float | None = None) -> nn.Module:
    """A module with `channels`, `multiple` (of which its sides must be) and `reach` (how far a pixel matters)."""
    found = read_tensors(path)
    tensors = {name: value.detach().float() for name, value in found.items() if not name.endswith(_NOT_WEIGHTS)}
    try:
        network = _build(tensors)
    except (KeyError, IndexError, ValueError, RuntimeError) as error:
        examples = ", ".join(f"{name} {tuple(value.shape)}" for name, value in list(found.items())[:3])
        raise InputError(
            f"{path}: its {len(found)} tensors ({examples or 'none'}...) are not a DnCNN, FFDNet, DRUNet, IRCNN or "
            "pnp-restore network; build your own module in Python and pass prior=lambda x, sigma: module(x)."
        ) from error
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise InputError(
            f"{path}: its weights hold NaN or infinity; use a checkpoint from before the training diverged."
        )
    if isinstance(network, Chain):
        network = _for_any_level(network, sigma, path)
    network.eval().requires_grad_(False)
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _for_any_level(chain: Chain, sigma: float | None, path: Path) -> nn.Module:
    """A chain that takes no σ is given images whose contrast is scaled to the level it was trained at."""
    denoises = noise_left(chain, [_TEST_LEVEL])[0] < _MOST_NOISE_LEFT
    if not denoises:
        warnings.warn(f"{path}: this network did not remove noise from a test image.", InputWarning, stacklevel=4)
    if chain.maps:
        return chain
    if sigma:
        return Rescaled(chain, sigma, sigma)
    if denoises:
        return Rescaled(chain, *trained_levels(chain))
    return chain


def _build(tensors: Tensors) -> nn.Module:
    for layout in _LAYOUTS:
        prefix = _prefix_of(layout.landmark, tensors)
        if prefix is None:
            continue
        network = layout.build(under(tensors, prefix))
        if layout.build is layouts.sequential and _has_layers_beside(tensors, prefix):
            raise ValueError("layers outside the chain")
        return network
    raise ValueError("no convolution")


def _prefix_of(landmark: str, tensors: Tensors) -> str | None:
    """What stands before the landmark in the tensors' names, if it is there at all."""
    prefixes = []
    for name, value in tensors.items():
        match = re.fullmatch(rf"(|.*?\.){landmark}", name)
        if match and value.ndim == 4:
            prefixes.append(match[1])
    # Where a file holds the running average of the weights as well, that is the better network.
    averages = [prefix for prefix in prefixes if _AVERAGE.search(prefix.lower())]
    return next(iter(averages + prefixes), None)


def _has_layers_beside(tensors: Tensors, prefix: str) -> bool:
    """Whether the module that holds the chain has layers of its own, whose wiring cannot be known."""
    parent, dot, _ = prefix.removesuffix(".").rpartition(".")
    siblings = {name for name in under(tensors, parent + dot) if re.fullmatch(r"\w+\.weight", name)}
    return bool(siblings - set(under(tensors, prefix)))
