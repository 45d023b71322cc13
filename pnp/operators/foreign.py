"""Operators made from a user's functions, or from another library's objects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import dot, has_values
from pnp.errors import InputError, SolverError
from pnp.operators.base import Operator
from pnp.operators.inverse import noise_like


class Linear(Operator):
    """A pair of functions as a full operator. `shape` and `out_shape` are optional checks on the trailing axes."""

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        out_shape: Sequence[int] = (),
    ) -> None:
        self._functions = forward, adjoint
        self.shape, self.out_shape = tuple(shape), tuple(out_shape)

    def _forward(self, x: Tensor) -> Tensor:
        return self._functions[0](x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._functions[1](y)


def as_operator(A: Any, y: Tensor | None = None, shape: Sequence[int] | None = None) -> Operator:
    """`A` as an operator: a pair (forward, adjoint), a deepinv physics, or a SciPy `LinearOperator`.

    The image's `shape` is found from the data `y` if it is not given. A SciPy operator maps the flattened image to a
    vector, on the CPU and without gradients.
    """
    if isinstance(A, Operator):
        return A
    if hasattr(A, "rmatvec"):
        if shape is None and y is not None and y.ndim >= 2 and y.shape[-2] * y.shape[-1] == A.shape[0] == A.shape[1]:
            shape = out_shape = y.shape[-2:]
        else:
            out_shape = A.shape[:1]
        if shape is None or np.prod(shape) != A.shape[1]:
            raise InputError(f"Give the shape of the image's {A.shape[1]} pixels: as_operator(A, shape=(H, W)).")
        return Linear(_flat(A.matvec, shape, out_shape), _flat(A.rmatvec, out_shape, shape), shape, out_shape)
    pair = (A.A, A.A_adjoint) if hasattr(A, "A_adjoint") else A
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
        raise InputError(f"A {type(A).__name__} is not an operator; give a pair of functions (forward, adjoint).")
    if shape is None:
        if y is None:
            raise InputError("Give the image's shape, or the data y from which to find it.")
        shape = pair[1](y).shape[-2:]
    return Linear(pair[0], pair[1], shape)


def _flat(product: Callable, shape: Sequence[int], out_shape: Sequence[int]) -> Callable[[Tensor], Tensor]:
    def apply(x: Tensor) -> Tensor:
        rows = x.detach().cpu().resolve_conj().numpy().reshape(-1, np.prod(shape))
        out = torch.from_numpy(np.stack([product(row) for row in rows]))
        dtype = x.dtype.to_complex() if out.is_complex() else x.dtype
        return out.to(x.device, dtype).reshape(*x.shape[: -len(shape)], *out_shape)

    return apply


def check_adjoint(A: Operator, x: Tensor, y: Tensor) -> None:
    """Raise unless ⟨Au, v⟩ = ⟨u, Aᴴv⟩ for a random u, and a v close enough to Au that neither side is near zero."""
    if A.exact_adjoint or not has_values(x):
        return
    with torch.no_grad():
        u = noise_like(x)
        image = A(u)
        if image.shape != y.shape:
            raise InputError(f"The operator gives {tuple(image.shape)}, but the data are {tuple(y.shape)}.")
        v = image + 0.5 * image.abs().mean() * noise_like(image, seed=1)
        left, right = float(dot(image, v, 0)), float(dot(u, A.adjoint(v), 0))
    if not abs(left - right) <= 0.01 * abs(left):
        raise SolverError(
            f"The operator's adjoint is wrong: <Au, v> = {left:.4g} but <u, A'v> = {right:.4g}. "
            "Look for a missing flip, conjugate or scale factor."
        )
