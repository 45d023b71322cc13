"""Sparse regression and classification. `tol` is on the duality gap, relative to the objective."""

from typing import Any

from pnp.convex.inputs import nonzero, number, precision, system
from pnp.convex.matrix import independent
from pnp.convex.solution import Solution
from pnp.convex.sparse import sparse_fit
from pnp.errors import InputError


def lasso(A: Any, y: Any, weight: float, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise ½‖Ax − y‖² + weight·‖x‖₁."""
    return sparse_fit(*system(A, y), number(weight, "The weight", zero=True), "squares", max_iter, tol)._like(A)


def robust_regression(A: Any, y: Any, weight: float, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise ‖Ax − y‖₁ + weight·‖x‖₁."""
    return sparse_fit(*system(A, y), number(weight, "The weight", zero=True), (-1, 1), max_iter, tol)._like(A)


def hinge_classifier(A: Any, labels: Any, weight: float, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise Σ max(0, 1 − labelᵢ·aᵢᵀx) + weight·‖x‖₁, over the rows aᵢ of A. There is no intercept."""
    rows, signs = system(A, labels, "labels")
    if (signs.abs() != 1).any():
        raise InputError("The labels must be −1 or +1; for 0 and 1, pass 2 * labels - 1.")
    weight = number(weight, "The weight", zero=True)
    return sparse_fit(rows * signs[:, None], signs.abs(), weight, (-1, 0), max_iter, tol)._like(A)


def basis_pursuit(A: Any, y: Any, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = y."""
    matrix, data = system(A, y)
    lengths = nonzero(matrix.norm(dim=0))  # so that a short column is not mistaken for rounding error
    rows, seen = independent(matrix / lengths, data, precision(A, y))
    if not len(rows):
        raise InputError("A is zero, so the equations say nothing about x.")
    result = sparse_fit(rows, seen, 1 / lengths, "exact", max_iter, tol)
    return Solution._of(result, x=result.x / lengths)._like(A)
