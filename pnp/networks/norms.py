"""Weights that were saved in parts, by torch's `spectral_norm` or `weight_norm`.

Each has an old form in `torch.nn.utils`, and a new one in `torch.nn.utils.parametrizations`.
"""

import re

from torch import Tensor

_NEW = "parametrizations.weight."
_SPECTRAL_NORMS = (
    ("weight_orig", "weight_u", "weight_v"),
    (_NEW + "original", _NEW + "0._u", _NEW + "0._v"),
)
_WEIGHT_NORMS = (
    ("weight_g", "weight_v"),
    (_NEW + "original0", _NEW + "original1"),
)
_PART = re.compile(r"(|.*\.)(weight_(?:orig|u|v|g)|parametrizations\.weight\..+)")
_TRANSPOSED = re.compile(r"(.*\.)?m_up\d\.0\.")  # DRUNet's, the only such layers in any layout


def with_plain_weights(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each such layer gets the `weight` that it uses in evaluation. Unknown parts stay as they are."""
    plain = {}
    parts_of: dict[str, dict[str, Tensor]] = {}
    for name, value in tensors.items():
        match = _PART.fullmatch(name)
        if match:
            parts_of.setdefault(match[1], {})[match[2]] = value
        else:
            plain[name] = value

    for layer, parts in parts_of.items():
        if layer + "weight" in plain:  # Ryu et al.'s real spectral norm saves its result too
            continue
        weight = _weight(layer, parts)
        if weight is None:
            plain |= {layer + name: value for name, value in parts.items()}
        else:
            plain[layer + "weight"] = weight
    return plain


def _weight(layer: str, parts: dict[str, Tensor]) -> Tensor | None:
    for names in _SPECTRAL_NORMS:
        if parts.keys() == set(names):
            weight, left, right = (parts[name] for name in names)
            return weight / _largest_singular_value(layer, weight, left, right)
    for length_name, direction_name in _WEIGHT_NORMS:
        if parts.keys() == {length_name, direction_name}:
            length = parts[length_name]
            direction = parts[direction_name]
            return length * direction / direction.square().sum_to_size(length.shape).sqrt()
    return None


def _largest_singular_value(layer: str, weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """As the saved singular vectors give it. The matrix has a row for each output channel."""
    if _TRANSPOSED.fullmatch(layer) or len(left) != len(weight):
        weight = weight.transpose(0, 1)
    return left @ weight.flatten(1) @ right
