"""Dense matrices: as operators, and as linear equations."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import per_item
from pnp.convex.inputs import nonzero, real
from pnp.convex.solution import InfeasibleError
from pnp.operators.base import Identity, Operator, Penalties, cached_like
from pnp.operators.inverse import Inverse


class Matrix(Operator):
    """A real matrix as an operator on vectors. One SVD serves its solves at every penalty."""

    exact_adjoint = True

    def __init__(self, matrix: Any) -> None:
        self._matrix = real(matrix, "The matrix", 2)
        self.out_shape, self.shape = (self._matrix.shape[0],), (self._matrix.shape[1],)

    @cached_like
    def _entries(self, like: Tensor) -> Tensor:
        return self._matrix.to(like)

    @cached_like
    def _svd(self, like: Tensor) -> tuple[Tensor, Tensor]:
        _, values, rows = torch.linalg.svd(self._matrix, full_matrices=False)
        return (values**2).to(like.real), rows.to(like)

    def __call__(self, x: Tensor) -> Tensor:
        return self.check_image(x) @ self._entries(x).T

    def adjoint(self, y: Tensor) -> Tensor:
        return self.check_data(y) @ self._entries(y)

    def prepare_solve(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        if not (penalties and all(isinstance(T, Identity) for _, T in penalties)):
            return super().prepare_solve(penalties, like, None)  # nothing preconditions it, so a few steps would not do
        (squares, rows), rho = self._svd(like), per_item(sum(rho for rho, _ in penalties), like)

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            seen = rhs @ rows.T
            x = (seen / (squares + rho)) @ rows
            return x if len(rows) == self.shape[0] else x + (rhs - seen @ rows) / rho

        return inverse


def operator(A: Any, like: Tensor) -> Operator:
    """None stands for the identity on `like`, and an array for its `Matrix`."""
    return Identity(like.shape) if A is None else A if isinstance(A, Operator) else Matrix(A)


def independent(A: Tensor, b: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Ax = b rewritten with orthonormal rows, for data that were rounded to `eps`."""
    lengths = nonzero(A.norm(dim=1))
    A, b = A / lengths[:, None], b / lengths
    left, values, rows = torch.linalg.svd(A, full_matrices=False)
    rank = int((values > 4 * eps * values.norm()).sum())
    seen = b @ left[:, :rank]
    if (miss := (b - left[:, :rank] @ seen).norm() / nonzero(b.norm())) > eps**0.5:
        raise InfeasibleError(
            f"The problem is infeasible: no x solves the equations (least relative misfit {miss:.1e})."
        )
    return rows[:rank], seen / values[:rank]
