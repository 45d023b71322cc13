"""Tensor helpers. `batch` is the number of leading axes that index items: independent problems.

The solvers' path uses `narrow` and `select`, not `[...]`: a CPU build of torch cannot index the fake CUDA tensors with
which that path is tested.
"""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

Scalar = float | Tensor  # one number, or one for each item
Number = TypeVar("Number", bound=Scalar)


def as_tensor(values: Any) -> Tensor:
    """A tensor from anything array-like, including flipped, read-only and big-endian NumPy arrays."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    dtype = {"g": "d", "G": "D"}.get(array.dtype.char) or array.dtype.newbyteorder("=")  # torch has no long double
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def constant(values: Any, like: Tensor) -> Tensor:
    """Real `values` on the device and in the precision of `like`."""
    return as_tensor(values).to(like.real.dtype).to(like.device)


def first_item(x: Tensor, batch: int) -> Tensor:
    return x.flatten(0, batch - 1).select(0, 0) if batch else x


def batch_axes(x: Tensor, shape: tuple[int, ...]) -> int:
    """How many axes of `x` come before its channels and its trailing `shape`."""
    return max(0, x.ndim - len(shape) - 1)


def per_item(value: Number, like: Tensor) -> Number:
    """`value` shaped to broadcast over the leading axes of `like`."""
    if isinstance(value, Tensor):
        return value.reshape(value.shape + (1,) * (like.ndim - value.ndim))  # type: ignore[return-value]
    return value


def total(x: Tensor, batch: int) -> Tensor:
    return x.flatten(batch).sum(-1)


def dot(a: Tensor, b: Tensor, batch: int) -> Tensor:
    return total((a.conj() * b).real, batch)


def norm(x: Tensor, batch: int) -> Tensor:
    return torch.linalg.vector_norm(x.flatten(batch), dim=-1)


def ratio(top: Tensor, bottom: Tensor, otherwise: float = 0.0) -> Tensor:
    """top / bottom for a non-negative `bottom`, with finite values and gradients where that is zero."""
    usable = bottom > torch.finfo(bottom.dtype).tiny
    return torch.where(usable, top / torch.where(usable, bottom, 1), otherwise)


def has_values(x: Tensor) -> bool:
    """False while torch only traces shapes and devices, when nothing can be read back."""
    return not (x.is_meta or is_fake(x))
