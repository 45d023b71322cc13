"""Dense matrices as operators."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import per_item
from pnp.convex.inputs import real_matrix
from pnp.operators.base import Identity, Operator, Penalties
from pnp.operators.cache import derived_from
from pnp.operators.inverse import Inverse


class Matrix(Operator):
    """A real matrix as an operator on vectors. One SVD serves its solves at every penalty.

    Parameters
    ----------
    matrix : array or tensor, (m, n)
        It is applied along the last axis, in the precision and on the device of its argument.

    Attributes
    ----------
    shape, out_shape : tuple
        (n,) and (m,).

    References
    ----------
    G. Golub and C. Van Loan, "Matrix Computations", 4th edition, 2013, section 6.1.4.

    Examples
    --------
    >>> import torch
    >>> A = Matrix([[1.0, 0.0], [0.0, 2.0]])
    >>> A(torch.tensor([1.0, 1.0]))
    tensor([1., 2.])
    >>> A.solve(torch.tensor([2.0, 10.0]), 1.0)  # (AᵀA + I)⁻¹ rhs
    tensor([1., 2.])
    """

    exact_adjoint = True

    def __init__(self, matrix: Any) -> None:
        self._matrix = real_matrix(matrix, "The matrix")
        rows, columns = self._matrix.shape
        self.shape = (columns,)
        self.out_shape = (rows,)

    @derived_from("_matrix")
    def _entries(self, like: Tensor) -> Tensor:
        return self._matrix.to(like)

    @derived_from("_matrix")
    def _eigenpairs(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Of AᵀA, with the vectors in rows. A wide matrix leaves out those of its null space."""
        _, singular_values, vectors = torch.linalg.svd(self._matrix, full_matrices=False)
        return (singular_values**2).to(like.real), vectors.to(like)

    def __call__(self, x: Tensor) -> Tensor:
        return self.check_image(x) @ self._entries(x).T

    def adjoint(self, y: Tensor) -> Tensor:
        return self.check_data(y) @ self._entries(y)

    def prepare_solve(self, penalties: Penalties, like: Tensor, steps: int | None = None) -> Inverse:
        only_identities = all(isinstance(T, Identity) for _, T in penalties)
        if not (penalties and only_identities):
            # Nothing preconditions this system, so a few steps would not do.
            return super().prepare_solve(penalties, like, None)
        eigenvalues, vectors = self._eigenpairs(like)
        rho = per_item(sum(rho for rho, _ in penalties), like)
        is_wide = len(vectors) < self.shape[0]

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            coordinates = rhs @ vectors.T
            x = (coordinates / (eigenvalues + rho)) @ vectors
            if is_wide:
                in_null_space = rhs - coordinates @ vectors
                x = x + in_null_space / rho
            return x

        return inverse


def linear_map(A: Any, like: Tensor) -> Operator:
    """None stands for the identity on `like`, and an array for its `Matrix`."""
    if A is None:
        return Identity(like.shape)
    if isinstance(A, Operator):
        return A
    return Matrix(A)
