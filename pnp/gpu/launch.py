"""How the kernels are compiled and started."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Callable) -> Any:
    """Like `triton.jit`, but with one program for all sizes and addresses: the one that passed its trial."""
    parameters = inspect.signature(function).parameters.values()
    variables = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables)


def launch(compiled: Any, programs: int, *arguments: Any) -> None:
    """Run a kernel on the device of its tensors, of which the first argument is one.

    The grid has one axis, since CUDA ends the others at 65,535.
    """
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    # The kernels know no strides, and another type would be compiled anew.
    assert all(tensor.is_contiguous() and tensor.dtype == tensors[0].dtype for tensor in tensors)
    with torch.cuda.device_of(tensors[0]):  # Triton would use the current one
        compiled[(programs,)](*arguments)
