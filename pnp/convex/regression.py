"""Sparse regression and classification, all by the interior-point method of `sparse.py`."""

from typing import Any

import torch

from pnp.convex.equations import orthonormal_equations
from pnp.convex.inputs import linear_system, nonnegative_number, nonzero, precision
from pnp.convex.solution import Solution, as_solution, in_kind_of
from pnp.convex.sparse import sparse_fit
from pnp.convex.sparse_problem import ABSOLUTE, EXACT, HINGE, SQUARES
from pnp.errors import InputError


def lasso(A: Any, y: Any, weight: float, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise ½‖Ax − y‖² + weight·‖x‖₁.

    Parameters
    ----------
    A : array or tensor, (m, n)
        A real dense matrix. Its columns need no scaling.
    y : array or tensor, (m,)
        The data.
    weight : float
        0 or more, in the units of Aᵀy. From max |Aᵀy| up, the answer is 0.
    max_iter : int
        The most Newton steps. A solve usually takes 10 to 40.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x`, of A's kind and with exact zeros, and `gap`, in the units of the objective.

    References
    ----------
    R. Tibshirani, "Regression shrinkage and selection via the lasso", J. R. Stat. Soc. B, 1996.

    Examples
    --------
    >>> import numpy as np
    >>> lasso(np.eye(3), [3.0, 0.5, -2.0], weight=1.0).x.round(4)
    array([ 2.,  0., -1.])
    """
    weight = nonnegative_number(weight, "The weight")
    matrix, data = linear_system(A, y)
    return in_kind_of(A, sparse_fit(matrix, data, weight, SQUARES, max_iter, tol))


def robust_regression(
    A: Any,
    y: Any,
    weight: float,
    *,
    max_iter: int = 200,
    tol: float = 1e-6,
) -> Solution:
    """Minimise ‖Ax − y‖₁ + weight·‖x‖₁: a sparse fit that a few wild data do not move.

    Parameters
    ----------
    A : array or tensor, (m, n)
        A real dense matrix. Its columns need no scaling.
    y : array or tensor, (m,)
        The data.
    weight : float
        0 or more, in the units of A.
    max_iter : int
        The most Newton steps. A solve usually takes 10 to 40.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x`, of A's kind and with exact zeros, and `gap`, in the units of y.

    References
    ----------
    H. Wang, G. Li and G. Jiang, "Robust regression shrinkage and consistent variable selection
    through the LAD-lasso", J. Bus. Econ. Stat., 2007.

    Examples
    --------
    The line y = 2t, with one wrong value:

    >>> robust_regression([[1], [2], [3], [4]], [2, 4, 100, 8], weight=0.1).x.round(4)
    array([2.])
    """
    weight = nonnegative_number(weight, "The weight")
    matrix, data = linear_system(A, y)
    return in_kind_of(A, sparse_fit(matrix, data, weight, ABSOLUTE, max_iter, tol))


def hinge_classifier(
    A: Any,
    labels: Any,
    weight: float,
    *,
    max_iter: int = 200,
    tol: float = 1e-6,
) -> Solution:
    """Minimise Σ max(0, 1 − labelᵢ·aᵢᵀx) + weight·‖x‖₁: a sparse support vector machine.

    Parameters
    ----------
    A : array or tensor, (samples, features)
        One sample aᵢ in each row. There is no intercept; for one, add a column of ones.
    labels : array or tensor, (samples,)
        −1 or +1.
    weight : float
        0 or more, in the units of A.
    max_iter : int
        The most Newton steps. A solve usually takes 10 to 40.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x`, of A's kind and with exact zeros, and `gap`. A sample a is classed by the sign of aᵀx.

    References
    ----------
    J. Zhu, S. Rosset, T. Hastie and R. Tibshirani, "1-norm support vector machines", NIPS 2003.

    Examples
    --------
    Only the first feature tells the classes apart:

    >>> samples = [[2, 1], [2, -1], [-2, 1], [-2, -1]]
    >>> abs(hinge_classifier(samples, [1, 1, -1, -1], weight=0.1).x).round(4)
    array([0.5, 0. ])
    """
    samples, signs = linear_system(A, labels, "labels")
    if (signs.abs() != 1).any():
        raise InputError("The labels must be −1 or +1; for 0 and 1, pass 2 * labels - 1.")
    weight = nonnegative_number(weight, "The weight")
    signed_samples = samples * signs[:, None]
    margins = torch.ones_like(signs)
    return in_kind_of(A, sparse_fit(signed_samples, margins, weight, HINGE, max_iter, tol))


def basis_pursuit(A: Any, y: Any, *, max_iter: int = 200, tol: float = 1e-6) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = y.

    Parameters
    ----------
    A : array or tensor, (m, n)
        A real dense matrix. Its rows need not be independent.
    y : array or tensor, (m,)
        The data, with no noise beyond rounding.
    max_iter : int
        The most Newton steps. A solve usually takes 10 to 40.
    tol : float
        The duality gap at which to stop, as a share of the objective.

    Returns
    -------
    Solution
        `x`, of A's kind and with exact zeros, and `gap`, in the units of x.

    Raises
    ------
    InfeasibleError
        If the equations contradict each other.

    References
    ----------
    S. Chen, D. Donoho and M. Saunders, "Atomic decomposition by basis pursuit", SIAM J. Sci.
    Comput., 1998.

    Examples
    --------
    >>> basis_pursuit([[1, 0, 1], [0, 1, 1]], [2, 2]).x.round(4)
    array([0., 0., 2.])
    """
    matrix, data = linear_system(A, y)
    # With columns of length 1, a short one is not mistaken for rounding error.
    lengths = nonzero(matrix.norm(dim=0))
    rows, values = orthonormal_equations(matrix / lengths, data, precision(A, y))
    if len(rows) == 0:
        raise InputError("A is zero, so the equations say nothing about x.")
    result = sparse_fit(rows, values, 1 / lengths, EXACT, max_iter, tol)
    return in_kind_of(A, as_solution(result, x=result.x / lengths))
