"""The log-barrier and primal–dual interior-point methods, for small dense problems.

Both eliminate the equations, find a strictly feasible point (`phase_one.py`), and follow the
central path from there (`central_path.py`).
"""

from typing import Any

import torch
from torch import Tensor

from pnp.convex.central_path import BARRIER, PRIMAL_DUAL, Method, follow_central_path
from pnp.convex.equations import orthonormal_equations
from pnp.convex.inputs import linear_system, precision, real_vector
from pnp.convex.phase_one import strictly_feasible_point
from pnp.convex.solution import Map, Solution, as_solution, in_kind_of
from pnp.errors import InputError


def barrier(
    f: Map,
    x0: Any,
    inequality: Map,
    A: Any = None,
    b: Any = None,
    *,
    max_iter: int = 500,
    tol: float = 1e-8,
) -> Solution:
    """Minimise f(x) subject to inequality(x) ≤ 0 and Ax = b, by the log-barrier method.

    Parameters
    ----------
    f : callable
        The objective: a convex torch function from a float64 vector to one number. It is
        differentiated twice, automatically.
    x0 : array or tensor, (n,)
        The start. It need not be feasible, but the inequalities must be finite there.
    inequality : callable
        Gives a tensor of convex functions of x, each in any units.
    A : array or tensor, (m, n), optional
        The matrix of the equations. Its rows need not be independent.
    b : array or tensor, (m,), optional
        Their right side.
    max_iter : int
        The most Newton steps, after a strictly feasible point is found.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x` and the inequalities' multipliers `dual`, of x0's kind. `gap`, in the units of f, is an
        estimate that is exact on the central path.

    Raises
    ------
    InfeasibleError
        If no point meets the equations, and the inequalities strictly.
    SolverError
        If the objective is unbounded below.

    References
    ----------
    S. Boyd and L. Vandenberghe, "Convex Optimization", 2004, section 11.3.

    Examples
    --------
    The lowest x₀ + 2x₁ on a disc:

    >>> barrier(lambda x: x[0] + 2 * x[1], [0.0, 0.0], lambda x: x @ x - 5).x.round(3)
    array([-1., -2.])
    """
    return _minimise(f, x0, inequality, A, b, BARRIER, max_iter, tol)


def primal_dual(
    f: Map,
    x0: Any,
    inequality: Map,
    A: Any = None,
    b: Any = None,
    *,
    max_iter: int = 500,
    tol: float = 1e-8,
) -> Solution:
    """Minimise f(x) subject to inequality(x) ≤ 0 and Ax = b, in fewer steps than `barrier`.

    Parameters
    ----------
    f : callable
        The objective: a convex torch function from a float64 vector to one number. It is
        differentiated twice, automatically.
    x0 : array or tensor, (n,)
        The start. It need not be feasible, but the inequalities must be finite there.
    inequality : callable
        Gives a tensor of convex functions of x, each in any units.
    A : array or tensor, (m, n), optional
        The matrix of the equations. Its rows need not be independent.
    b : array or tensor, (m,), optional
        Their right side.
    max_iter : int
        The most Newton steps, after a strictly feasible point is found.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x` and the inequalities' multipliers `dual`, of x0's kind. `gap`, in the units of f, is an
        estimate that is exact on the central path.

    Raises
    ------
    InfeasibleError
        If no point meets the equations, and the inequalities strictly.
    SolverError
        If the objective is unbounded below.

    References
    ----------
    S. Boyd and L. Vandenberghe, "Convex Optimization", 2004, section 11.7.

    Examples
    --------
    The shortest x with x₀ + x₁ = 4 and x₀ ≤ 1:

    >>> result = primal_dual(lambda x: x @ x, [0.0, 0.0], lambda x: x[0] - 1, A=[[1, 1]], b=[4])
    >>> result.x.round(3)
    array([1., 3.])
    """
    return _minimise(f, x0, inequality, A, b, PRIMAL_DUAL, max_iter, tol)


def _minimise(
    f: Map,
    x0: Any,
    inequality: Map,
    A: Any,
    b: Any,
    method: Method,
    max_iter: int,
    tol: float,
) -> Solution:
    start = real_vector(x0, "x0")
    origin, basis = _solutions_of_equations(A, b, start)

    def point(coordinates: Tensor) -> Tensor:
        return origin + basis @ coordinates

    def objective(coordinates: Tensor) -> Tensor:
        return f(point(coordinates))

    def constraints(coordinates: Tensor) -> Tensor:
        return inequality(point(coordinates)).flatten()

    inside = strictly_feasible_point(constraints, start @ basis)
    result = follow_central_path(objective, constraints, inside, method, max_iter, tol)
    return in_kind_of(x0, as_solution(result, x=point(result.x)))


def _solutions_of_equations(A: Any, b: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """One solution of Ax = b, and orthonormal columns that span the ways to move from it."""
    unknowns = len(like)
    if A is None and b is None:
        return torch.zeros_like(like), torch.eye(unknowns).to(like)
    matrix, right_side = linear_system(A, b, "b")
    rows, values = orthonormal_equations(matrix, right_side, precision(A, b))
    rank, columns = rows.shape
    if columns != unknowns or rank == unknowns:
        raise InputError(
            f"A must have {unknowns} columns, as x0 has entries, and must leave x some freedom.",
        )
    null_space = torch.linalg.svd(rows).Vh[rank:].T
    return values @ rows, null_space
