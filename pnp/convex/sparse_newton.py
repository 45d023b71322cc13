"""The linear system of a Newton step in `sparse.py`. For diagonal D > 0 and E ≥ 0, it is

x + D·Aᵀν = p
E·ν − A·x = r
"""

from collections.abc import Callable

import torch
from torch import Tensor

# (p, r) -> (x, ν, Aᵀν)
NewtonSolve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

# A Cholesky pivot this far below its diagonal entry has lost ten of its sixteen digits.
SMALLEST_PIVOT = 1e-10
# One solve and two refinements, since D spans many decades near the optimum. By judgement.
PASSES = 3


def factorise(A: Tensor, D: Tensor, E: Tensor) -> NewtonSolve:
    """Prepare the solve, through a matrix of A's smaller dimension."""
    rows, columns = A.shape
    if rows <= columns:
        return _eliminate_x(A, D, E)

    # Divided by D and by E, the two equations have the same form again, with x and ν swapped.
    solve_swapped = _eliminate_x(-A.T, 1 / E, 1 / D)

    def solve(p: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nu, x, _ = solve_swapped(r / E, p / D)
        correlations = (p - x) / D  # as a product, Aᵀν would lose slacks below rounding error
        return x, nu, correlations

    return solve


def _eliminate_x(A: Tensor, D: Tensor, E: Tensor) -> NewtonSolve:
    """Solve (A·D·Aᵀ + E)·ν = r + A·p, and then x = p − D·Aᵀν."""
    factor = _triangular_factor(A, D, E)

    def solve(p: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x = p
        nu = torch.zeros_like(r)
        correlations = torch.zeros_like(p)
        for _ in range(PASSES):
            unmet = r + A @ x - E * nu
            nu_change = torch.cholesky_solve(unmet[:, None], factor)[:, 0]
            correlation_change = nu_change @ A
            x = x - D * correlation_change
            nu = nu + nu_change
            correlations = correlations + correlation_change
        return x, nu, correlations

    return solve


def _triangular_factor(A: Tensor, D: Tensor, E: Tensor) -> Tensor:
    """The lower triangular L with L·Lᵀ = A·D·Aᵀ + E."""
    root = A * D.sqrt()
    gram = root @ root.T + E.diag()
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed or (factor.diagonal() ** 2 / gram.diagonal()).min() < SMALLEST_PIVOT:
        # QR is slower, but does not square the condition number.
        stacked_roots = torch.cat([root.T, E.sqrt().diag()])
        return torch.linalg.qr(stacked_roots, mode="r").R.T
    return factor
