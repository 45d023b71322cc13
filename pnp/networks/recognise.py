"""From a checkpoint's tensors to a module, whatever prefix or dict they were saved under."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from pnp.errors import InputError, InputWarning
from pnp.networks.files import read_tensors
from pnp.networks.foreign import Bank, Chain, DRUNet, Rescaled, Residual, convolution
from pnp.networks.probe import best_reading, noise_left, trained_levels
from pnp.networks.unet import UNet

Tensors = dict[str, Tensor]
_IRCNN_DILATIONS = (1, 2, 3, 4, 3, 2, 1)
_NOT_WEIGHTS = ("num_batches_tracked", "weight_orig", "weight_u", "weight_v")  # counters and spectral-norm state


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
        denoises = noise_left(network, [15])[0] < 0.9
        if not denoises:
            warnings.warn(f"{path}: this network did not remove noise from a test image.", InputWarning, stacklevel=3)
        if not network.maps and (sigma or denoises):
            network = Rescaled(network, *((sigma, sigma) if sigma else trained_levels(network)))
    return network.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _build(tensors: Tensors) -> nn.Module:
    layouts: list[tuple[str, Callable[[Tensors], nn.Module]]] = [
        (r"encoders\.0\.0\.first\.weight", _unet),
        (r"m_head\.weight", _drunet),
        (r"in_conv\.weight", _deepinv_dncnn),
        (r"24\.(?:\w+\.)*12\.weight", _ircnn),
        (r"\d+\.weight", _sequential),
    ]
    for landmark, build in layouts:
        matches = (re.fullmatch(rf"(|.*?\.){landmark}", name) for name, value in tensors.items() if value.ndim == 4)
        if prefixes := [match[1] for match in matches if match]:
            # Where a file holds the running average of the weights as well, that is the better network.
            prefix = max(prefixes, key=lambda name: bool(re.search(r"(?<![a-z])(ema|average)(?![a-z])", name.lower())))
            network = build(own := _under(tensors, prefix))
            parent = prefix[:-1].rpartition(".")[0]
            strays = [n for n in _under(tensors, parent and parent + ".") if re.fullmatch(r"\w+\.weight", n)]
            if build is _sequential and set(strays) - set(own):
                raise ValueError("layers outside the chain")
            return network
    raise ValueError("no convolution")


def _under(tensors: Tensors, prefix: str) -> Tensors:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def _numbers(tensors: Tensors, prefix: str = "") -> list[int]:
    return sorted({int(name.split(".")[0]) for name in _under(tensors, prefix) if name.split(".")[0].isdigit()})


def _unet(tensors: Tensors) -> UNet:
    levels = _numbers(tensors, "encoders.")
    widths = [len(tensors[f"encoders.{level}.0.first.weight"]) for level in levels]
    depths = [len(_numbers(tensors, f"encoders.{level}.")) for level in levels]
    with torch.device("meta"):
        network = UNet(len(tensors["tail.weight"]) // 4, widths, depths)
    network.load_state_dict(tensors, assign=True)
    return network


def _drunet(tensors: Tensors) -> DRUNet:
    def layer(name: str, stride: int = 1) -> nn.Conv2d:
        return convolution(tensors[f"{name}.weight"], tensors.get(f"{name}.bias"), stride)

    def block(name: str) -> nn.Module:
        return Residual(layer(f"{name}.res.0"), nn.ReLU(inplace=True), layer(f"{name}.res.2"))

    def step(name: str) -> nn.Module:
        if f"{name}.res.0.weight" in tensors:
            return block(name)
        if name.startswith("m_down"):
            return layer(name, stride=2)
        inputs, outputs = tensors[f"{name}.weight"].shape[:2]
        up = nn.ConvTranspose2d(inputs, outputs, 2, 2, bias=f"{name}.bias" in tensors)
        up.load_state_dict(_under(tensors, f"{name}."))
        return up

    def stage(name: str) -> nn.Module:
        # A stage of one block is saved without a number.
        return nn.Sequential(*([step(f"{name}.{k}") for k in _numbers(tensors, f"{name}.")] or [block(name)]))

    levels = range(1, 1 + len({name.split(".")[0] for name in tensors if name.startswith("m_down")}))
    downs, ups = ([stage(f"{kind}{level}") for level in levels] for kind in ("m_down", "m_up"))
    network = DRUNet(layer("m_head"), downs, stage("m_body"), ups, layer("m_tail"))
    side = network.multiple
    network(torch.zeros(1, network.channels, side, side), torch.zeros(1, 1, 1, 1))  # raises if the shapes do not fit
    return network


def _folded(tensors: Tensors) -> list[tuple[Tensor, Tensor | None]]:
    """The weight and bias of each numbered convolution, with the batch norm after it folded in."""
    layers: list[tuple[Tensor, Tensor | None]] = []
    for number in _numbers(tensors):
        part = _under(tensors, f"{number}.")
        if "running_var" in part:
            scale, shift = part.get("weight"), part.get("bias")
            fold = nn.utils.fuse_conv_bn_weights
            layers[-1] = fold(*layers[-1], part["running_mean"], part["running_var"], 1e-5, scale, shift)
        else:
            layers.append((part["weight"], part.get("bias")))
    return layers


def _chain(layers: list[tuple[Tensor, Tensor | None]], sign: int, sigma_first: bool = False) -> Chain:
    """Try each way in which these layers are commonly wired; `sign` and `sigma_first` give the likeliest."""
    plain = Chain([convolution(*layer) for layer in layers], sign)
    if len(layers) < 2 or plain.channels not in (1, 3) or plain.maps not in (0, 1, 4, plain.channels):
        raise ValueError("not an image-to-image chain")
    stacks = [list(plain.layers), *([_dilated(layers)] if len(layers) == len(_IRCNN_DILATIONS) else [])]
    orders = (sigma_first, not sigma_first) if plain.maps else (False,)
    signs = dict.fromkeys((sign, -1, 0, 1))
    return best_reading([Chain(stack, s, first) for stack in stacks for first in orders for s in signs])  # type: ignore[arg-type]


def _dilated(layers: list[tuple[Tensor, Tensor | None]]) -> list[nn.Conv2d]:
    return [convolution(*layer, dilation=d) for layer, d in zip(layers, _IRCNN_DILATIONS, strict=True)]


def _sequential(tensors: Tensors) -> Chain:
    layers = _folded(tensors)
    kair_ffdnet = layers[0][0].shape[1] == len(layers[-1][0]) + 1 and layers[-1][1] is not None
    return _chain(layers, 0 if kair_ffdnet else -1, sigma_first=not kair_ffdnet)


def _deepinv_dncnn(tensors: Tensors) -> Chain:
    names = ["in_conv", *(f"conv_list.{k}" for k in _numbers(tensors, "conv_list.")), "out_conv"]
    return _chain([(tensors[f"{name}.weight"], tensors.get(f"{name}.bias")) for name in names], sign=1)


def _ircnn(tensors: Tensors) -> Bank:
    bands = [_under(tensors, f"{band}.") for band in range(25)]
    numbered = [{".".join(name.split(".")[-2:]): value for name, value in band.items()} for band in bands]
    return Bank([Chain(_dilated(_folded(band)), sign=-1) for band in numbered])
