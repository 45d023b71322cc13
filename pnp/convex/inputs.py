"""Checks on the arguments. `name` is what a message calls the argument."""

import math
from typing import Any

import torch
from torch import Tensor

from pnp._devices import in_precision
from pnp._tensors import as_tensor
from pnp.errors import InputError


def real_vector(values: Any, name: str) -> Tensor:
    return _real_array(values, name, "vector", ndim=1)


def real_matrix(values: Any, name: str) -> Tensor:
    return _real_array(values, name, "matrix", ndim=2)


def _real_array(values: Any, name: str, kind: str, ndim: int) -> Tensor:
    """Finite real `values` in float64, off any autograd graph."""
    try:
        x = as_tensor(values).detach()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a dense array or tensor of numbers, not {type(values).__name__}.",
        ) from error
    if x.is_complex() or x.ndim != ndim or x.numel() == 0:
        raise InputError(
            f"{name} must be a real {kind} with entries, not {x.dtype} of shape {tuple(x.shape)}.",
        )
    if not x.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; replace or drop those values.")
    return in_precision(x, torch.float64)


def linear_system(A: Any, y: Any, name: str = "y") -> tuple[Tensor, Tensor]:
    """A matrix, and a vector with one entry for each of its rows."""
    A = real_matrix(A, "A")
    y = real_vector(y, name)
    if len(A) != len(y):
        raise InputError(f"A has {len(A)} rows, but {name} has {len(y)} entries.")
    return A, y.to(A.device)


def positive_number(value: Any, name: str) -> float:
    number = _float_or_nan(value)
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be one finite number, above 0, not {value!r}.")
    return number


def nonnegative_number(value: Any, name: str) -> float:
    number = _float_or_nan(value)
    if not 0 <= number < math.inf:
        raise InputError(f"{name} must be one finite number, 0 or more, not {value!r}.")
    return number


def _float_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def check_tensor(x: Any, name: str) -> None:
    """For an argument whose precision and device the method takes on."""
    floating = isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex())
    if not floating or x.ndim == 0:
        raise InputError(
            f"{name} must be a floating-point tensor with one axis or more; convert it first.",
        )
    if not x.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; replace those values.")


def precision(*given: Any) -> float:
    """The rounding error of the coarsest input. Half precision counts as single."""
    for values in given:
        dtype = str(getattr(values, "dtype", ""))
        if dtype.endswith(("float16", "float32")):
            return torch.finfo(torch.float32).eps
    return torch.finfo(torch.float64).eps


def nonzero(scale: Tensor) -> Tensor:
    """A scale that is safe to divide by: 1 where it was 0."""
    return torch.where(scale > 0, scale, 1)
