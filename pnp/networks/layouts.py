"""A module from its tensors, for each way of naming them. Tensors that do not fit raise a built-in error."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pnp.networks.foreign import Bank, Chain, DRUNet, Residual, convolution
from pnp.networks.probe import best_reading
from pnp.networks.unet import UNet

Tensors = dict[str, Tensor]

_IRCNN_DILATIONS = (1, 2, 3, 4, 3, 2, 1)
_IRCNN_NETWORKS = 25

# A checkpoint does not hold its batch norm's ε.
_TORCH_EPSILON = 1e-5
_KAIR_EPSILON = 1e-4

# What a chain's output is, as the sign with which it is added to the input.
_NOISE = -1
_IMAGE = 0
_CORRECTION = 1


class _Layer(NamedTuple):
    weight: Tensor
    bias: Tensor | None


def under(tensors: Tensors, prefix: str) -> Tensors:
    """The tensors whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def unet(tensors: Tensors) -> UNet:
    levels = _numbers(tensors, "encoders.")
    widths = [len(tensors[f"encoders.{level}.0.first.weight"]) for level in levels]
    depths = [len(_numbers(tensors, f"encoders.{level}.")) for level in levels]
    channels = len(tensors["tail.weight"]) // 4
    with torch.device("meta"):
        network = UNet(channels, widths, depths, sees_black="head_black.weight" in tensors)
    network.load_state_dict(tensors, assign=True)
    return network


def drunet(tensors: Tensors) -> DRUNet:
    down_stages = {name.split(".")[0] for name in tensors if name.startswith("m_down")}
    levels = range(1, len(down_stages) + 1)
    network = DRUNet(
        convolution(*_layer(tensors, "m_head")),
        [_drunet_stage(tensors, f"m_down{level}") for level in levels],
        _drunet_stage(tensors, "m_body"),
        [_drunet_stage(tensors, f"m_up{level}") for level in levels],
        convolution(*_layer(tensors, "m_tail")),
    )
    if len(network.state_dict()) != len(under(tensors, "m_")):
        raise ValueError("layers that a DRUNet does not have")
    side = network.multiple
    network(torch.zeros(1, network.channels, side, side), torch.zeros(1, 1, 1, 1))  # raises if the shapes do not fit
    return network


def sequential(tensors: Tensors, epsilon: float = _TORCH_EPSILON) -> Chain:
    """DnCNN, FFDNet and their like, saved as one `nn.Sequential`."""
    layers = _numbered_layers(tensors, epsilon)
    inputs = layers[0].weight.shape[1]
    outputs = len(layers[-1].weight)
    is_kair_ffdnet = inputs == outputs + 1 and layers[-1].bias is not None
    if is_kair_ffdnet:
        return _chain(layers, _IMAGE, sigma_first=False)
    return _chain(layers, _NOISE, sigma_first=True)


def kair_sequential(tensors: Tensors) -> Chain:
    return sequential(tensors, _KAIR_EPSILON)


def deepinv_ffdnet(tensors: Tensors) -> Chain:
    """Each of its blocks but the last is a sequence of its own."""
    *hidden, last = _numbers(tensors, "blocks.")
    layers = []
    for number in hidden:
        (layer,) = _numbered_layers(under(tensors, f"blocks.{number}."))
        layers.append(layer)
    layers.append(_layer(tensors, f"blocks.{last}"))
    return _chain(layers, _IMAGE, sigma_first=False)


def deepinv_dncnn(tensors: Tensors) -> Chain:
    hidden = [f"conv_list.{number}" for number in _numbers(tensors, "conv_list.")]
    layers = [_layer(tensors, name) for name in ("in_conv", *hidden, "out_conv")]
    return _chain(layers, _CORRECTION, sigma_first=False)


def ircnn(tensors: Tensors) -> Bank:
    networks = []
    for band in range(_IRCNN_NETWORKS):
        own = under(tensors, f"{band}.")
        by_number = {".".join(name.split(".")[-2:]): value for name, value in own.items()}
        networks.append(Chain(_dilated(_numbered_layers(by_number)), _NOISE))
    return Bank(networks)


def _numbers(tensors: Tensors, prefix: str = "") -> list[int]:
    """Of the numbered modules directly under `prefix`."""
    names = {name.split(".")[0] for name in under(tensors, prefix)}
    return sorted(int(name) for name in names if name.isdigit())


def _layer(tensors: Tensors, name: str) -> _Layer:
    return _Layer(tensors[f"{name}.weight"], tensors.get(f"{name}.bias"))


def _drunet_stage(tensors: Tensors, name: str) -> nn.Module:
    numbers = _numbers(tensors, f"{name}.")
    if not numbers:  # a stage of one block is saved without a number
        return nn.Sequential(_drunet_block(tensors, name))
    return nn.Sequential(*(_drunet_step(tensors, f"{name}.{number}") for number in numbers))


def _drunet_step(tensors: Tensors, name: str) -> nn.Module:
    if f"{name}.res.0.weight" in tensors:
        return _drunet_block(tensors, name)
    layer = _layer(tensors, name)
    if name.startswith("m_down"):
        return convolution(*layer, stride=2)
    inputs, outputs = layer.weight.shape[:2]
    up = nn.ConvTranspose2d(inputs, outputs, 2, stride=2, bias=layer.bias is not None)
    up.load_state_dict(under(tensors, f"{name}."))
    return up


def _drunet_block(tensors: Tensors, name: str) -> nn.Module:
    first = convolution(*_layer(tensors, f"{name}.res.0"))
    second = convolution(*_layer(tensors, f"{name}.res.2"))
    return Residual(first, nn.ReLU(inplace=True), second)


def _numbered_layers(tensors: Tensors, epsilon: float = _TORCH_EPSILON) -> list[_Layer]:
    """Each numbered convolution, with the batch norm after it folded in."""
    layers: list[_Layer] = []
    for number in _numbers(tensors):
        module = under(tensors, f"{number}.")
        if "running_var" not in module:
            layers.append(_layer(tensors, str(number)))
            continue
        if number - 1 not in _numbers(tensors):
            raise ValueError("a batch norm after an activation cannot be folded")
        folded = nn.utils.fuse_conv_bn_weights(
            layers[-1].weight,
            layers[-1].bias,
            module["running_mean"],
            module["running_var"],
            epsilon,
            module.get("weight"),
            module.get("bias"),
        )
        layers[-1] = _Layer(*folded)
    return layers


def _chain(layers: list[_Layer], sign: int, sigma_first: bool) -> Chain:
    """Try each way in which these layers are commonly wired; `sign` and `sigma_first` give the likeliest."""
    plain = [convolution(*layer) for layer in layers]
    likeliest = Chain(plain, sign)
    channels = likeliest.channels
    if len(layers) < 2 or channels not in (1, 3) or likeliest.maps not in (0, 1, 4, channels):
        raise ValueError("not an image-to-image chain")

    stacks = [plain]
    if len(layers) == len(_IRCNN_DILATIONS):
        stacks.append(_dilated(layers))
    orders = [sigma_first, not sigma_first] if likeliest.maps else [False]
    signs = dict.fromkeys((sign, _NOISE, _IMAGE, _CORRECTION))
    return best_reading([Chain(stack, sign, order) for stack, order, sign in product(stacks, orders, signs)])


def _dilated(layers: list[_Layer]) -> list[nn.Conv2d]:
    pairs = zip(layers, _IRCNN_DILATIONS, strict=True)
    return [convolution(*layer, dilation=dilation) for layer, dilation in pairs]
