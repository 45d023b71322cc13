"""From a checkpoint's tensors to a module, whatever prefix or dict they were saved under."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.networks import layouts
from pnp.networks.any_module import AnyModule
from pnp.networks.files import read_checkpoint
from pnp.networks.foreign import Chain, DRUNet, GradientStep, Rescaled
from pnp.networks.layouts import Tensors, under
from pnp.networks.norms import with_plain_weights
from pnp.networks.probe import choose_activation, denoises, trained_levels
from pnp.networks.zoo import build_from_zoo, prefixes_of

_COUNTER = "num_batches_tracked"
_GRADIENT_STEP = "student_grad.model."  # where GSPnP and deepinv keep such a denoiser's network
_OWN_MODULE = "build your own module in Python and give that as the prior"
_SMALL_VARIANCE = 0.005  # below it, KAIR's ε and torch's give gains that differ by 1 % or more
_AVERAGE = re.compile(r"(?<![a-z])(ema|average)(?![a-z])")  # as a word of its own


class _Layout(NamedTuple):
    landmark: str  # a pattern for the name of a convolution that the layouts after this one lack
    build: Callable[[Tensors], nn.Module]


_LAYOUTS = (
    _Layout(r"encoders\.0\.0\.first\.weight", layouts.unet),
    _Layout(r"m_head\.weight", layouts.drunet),
    _Layout(r"in_conv\.weight", layouts.deepinv_dncnn),
    _Layout(r"blocks\.0\.0\.weight", layouts.deepinv_ffdnet),
    _Layout(r"24\.(?:\w+\.)*12\.weight", layouts.ircnn),
    _Layout(r"\d+\.weight", layouts.sequential),
)


def load_network(path: Path, sigma: float | None = None) -> nn.Module:
    """A module with `channels`, `multiple` (of which its sides must be) and `reach` (how far a pixel matters)."""
    found, dicts = read_checkpoint(path)
    tensors = {name: value.detach().float() for name, value in found.items() if not name.endswith(_COUNTER)}
    try:
        # Our own layouts come first, since spandrel takes some of them for others.
        network = _build(with_plain_weights(tensors), dicts, path)
    except (KeyError, IndexError, ValueError, RuntimeError) as error:
        network = _from_zoo(found, path, error)
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise InputError(
            f"{path}: its weights hold NaN or infinity; use a checkpoint from before the training diverged."
        )
    network.eval().requires_grad_(False)
    if isinstance(network, AnyModule):  # its code may count on the usual order in memory
        return _for_any_sigma(network, sigma, path).eval()
    if isinstance(network, Chain | DRUNet | GradientStep):
        network = _probed(network, sigma, path)
    return network.eval().to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _from_zoo(tensors: Tensors, path: Path, cause: Exception) -> AnyModule:
    examples = ", ".join(f"{name} {tuple(value.shape)}" for name, value in list(tensors.items())[:3])
    unknown = (
        f"{path}: its {len(tensors)} tensors ({examples or 'none'}...) are not a DnCNN, FFDNet, DRUNet, IRCNN or "
        "pnp-restore network"
    )
    prefixes = sorted(prefixes_of(tensors), key=lambda prefix: not _AVERAGE.search(prefix.lower()))
    try:
        network = build_from_zoo(tensors, prefixes, path)
    except ImportError as error:
        raise InputError(
            f"{unknown}; for SCUNet, SwinIR, NAFNet and others, pip install 'pnp-restore[networks]', or {_OWN_MODULE}."
        ) from error
    if network is None:
        raise InputError(f"{unknown}, nor one that spandrel knows; {_OWN_MODULE}.") from cause
    return network


def _probed(network: Chain | DRUNet | GradientStep, sigma: float | None, path: Path) -> nn.Module:
    """With the activation that its tensors do not show, and fit for any σ."""
    usual = "ReLU"
    if isinstance(network, GradientStep):
        usual = "ELU"
    activation = choose_activation(network, usual)
    if activation != usual:
        note(
            "activation-guessed",
            f"{path}: it denoises better with {activation} than {usual}, so that is used; if wrong, {_OWN_MODULE}.",
        )
    if isinstance(network, Chain) and not network.maps:
        return _for_any_sigma(network, sigma, path)
    _passes_as_denoiser(network, path)
    return network


def _for_any_sigma(network: Chain | AnyModule, sigma: float | None, path: Path) -> nn.Module:
    """It takes no σ, so it is given images whose contrast is scaled to the level it was trained at."""
    is_denoiser = _passes_as_denoiser(network, path)
    if sigma:
        return Rescaled(network, sigma, sigma)
    if is_denoiser:
        return Rescaled(network, *trained_levels(network))
    return network


def _passes_as_denoiser(network: nn.Module, path: Path) -> bool:
    if denoises(network):
        return True
    name = type(network.module).__name__ if isinstance(network, AnyModule) else "network"
    note("not-a-denoiser", f"{path}: this {name} did not remove noise from a test image.")
    return False


def _build(tensors: Tensors, dicts: set[str], path: Path) -> nn.Module:
    layout, prefix = _layout_of(tensors)
    own = under(tensors, prefix)
    if prefix.endswith(_GRADIENT_STEP):
        return GradientStep(layouts.drunet(own))
    if _GRADIENT_STEP in prefix:
        raise ValueError("a gradient step on another network")
    if layout.build is not layouts.sequential:
        return layout.build(own)

    if _has_layers_beside(tensors, prefix):
        raise ValueError("layers outside the chain")
    if prefix in dicts or not _is_like_kairs(own, prefix):
        return layouts.sequential(own)
    network = layouts.kair_sequential(own)
    if any(value.min() < _SMALL_VARIANCE for name, value in own.items() if name.endswith("running_var")):
        note(
            "batch-norm-guessed",
            f"{path}: it is laid out as KAIR's are, so its batch norm gets KAIR's ε of 1e-4; if wrong, {_OWN_MODULE}.",
        )
    return network


def _layout_of(tensors: Tensors) -> tuple[_Layout, str]:
    """The first that fits, and the prefix under which its tensors stand."""
    for layout in _LAYOUTS:
        prefix = _prefix_of(layout.landmark, tensors)
        if prefix is not None:
            return layout, prefix
    raise ValueError("no convolution")


def _is_like_kairs(chain: Tensors, prefix: str) -> bool:
    """KAIR calls its chain `model`, and gives each convolution a bias, even before a batch norm."""
    weights = [name for name in chain if name.endswith(".weight")]
    has_all_biases = all(name.removesuffix("weight") + "bias" in chain for name in weights)
    return f".{prefix}".endswith(".model.") and has_all_biases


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
