"""A convolution with the ReLU or sum that follows it.

For inference on a CPU, oneDNN does both in one pass over memory, with weights that it has laid out once.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from pnp._tensors import has_values
from pnp.networks.precision import has_fast_bfloat16

_AVAILABLE = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_convolution_pointwise")
_prepared: WeakKeyDictionary[nn.Conv2d, tuple[tuple, tuple]] = WeakKeyDictionary()


def convolve_relu(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if not _fusable(layer, x):
        return layer(x).relu_()
    return torch.ops.mkldnn._convolution_pointwise(x, *_arguments(layer, x), "relu", [], None)


def convolve_add(layer: nn.Conv2d, x: Tensor, other: Tensor) -> Tensor:
    if not _fusable(layer, x):
        return layer(x).add_(other)
    return torch.ops.mkldnn._convolution_pointwise.binary(x, other, *_arguments(layer, x), "add", None, None, [], None)


def _fusable(layer: nn.Conv2d, x: Tensor) -> bool:
    if layer.weight.requires_grad or x.requires_grad or x.device.type != "cpu" or not _AVAILABLE:
        return False
    if torch.is_autocast_enabled("cpu"):
        return x.dtype == torch.bfloat16 and has_fast_bfloat16(x.device) and has_values(x)
    return x.dtype == torch.float32 and has_values(x)


def _arguments(layer: nn.Conv2d, x: Tensor) -> tuple:
    versions = [(part.data_ptr(), part.is_inference() or part._version) for part in layer.parameters()]
    key = (x.shape, x.dtype, versions)
    if _prepared.get(layer, (None,))[0] != key:
        geometry = (list(layer.padding), list(layer.stride), list(layer.dilation), 1)
        weight = torch.ops.mkldnn._reorder_convolution_weight(layer.weight.to(x.dtype), *geometry, list(x.shape))
        _prepared[layer] = key, (weight, None if layer.bias is None else layer.bias.to(x.dtype), *geometry)
    return _prepared[layer][1]
