"""Checks on the arguments."""

import math
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError


def real(values: Any, name: str, ndim: int) -> Tensor:
    """Finite real `values` in float64, off any autograd graph."""
    try:
        x = as_tensor(values).detach()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense array or tensor of numbers, not {type(values).__name__}.") from error
    if x.is_complex() or x.ndim != ndim or not x.numel():
        kind = "vector" if ndim == 1 else "matrix"
        raise InputError(f"{name} must be a real {kind} with entries, not {x.dtype} of shape {tuple(x.shape)}.")
    if not x.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; replace or drop those values.")
    return (x.cpu() if x.is_mps else x).double()


def system(A: Any, y: Any, name: str = "y") -> tuple[Tensor, Tensor]:
    A, y = real(A, "A", 2), real(y, name, 1)
    if len(A) != len(y):
        raise InputError(f"A has {len(A)} rows, but {name} has {len(y)} entries.")
    return A, y.to(A.device)


def number(value: Any, name: str, zero: bool = False) -> float:
    try:
        usable = 0 < float(value) < math.inf or (zero and value == 0)
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(f"{name} must be one finite number, {'0 or more' if zero else 'above 0'}, not {value!r}.")
    return float(value)


def start(x0: Any, name: str = "x0") -> Tensor:
    if not isinstance(x0, Tensor) or not (x0.is_floating_point() or x0.is_complex()) or not x0.ndim:
        raise InputError(f"{name} must be a floating-point tensor with one axis or more; convert it first.")
    if not x0.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; replace those values.")
    return x0


def precision(*given: Any) -> float:
    """The rounding error of the coarsest input."""
    single = any(str(getattr(each, "dtype", "")).endswith(("float16", "float32")) for each in given)
    return torch.finfo(torch.float32 if single else torch.float64).eps


def nonzero(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1)
