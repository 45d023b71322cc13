"""Sparse inverse covariance, by ADMM."""

from typing import Any

import torch
from torch import Tensor

from pnp.convex.balance import Balance
from pnp.convex.inputs import nonnegative_number, precision, real_matrix
from pnp.convex.solution import Solution, as_solution, in_kind_of
from pnp.convex.splitting import Run, equate
from pnp.errors import InputError
from pnp.priors.base import soft_threshold

# On a unit diagonal, a smaller Cholesky pivot means a matrix that is singular to rounding error.
SMALLEST_PIVOT = 1e-7


def graphical_lasso(
    covariance: Any,
    weight: float,
    *,
    max_iter: int = 20000,
    tol: float = 1e-6,
) -> Solution:
    """Find a sparse inverse covariance X: minimise −log det X + ⟨covariance, X⟩ + weight·‖X‖₁.

    Parameters
    ----------
    covariance : array or tensor, (n, n)
        Symmetric. It may be singular if the weight is above 0.
    weight : float
        0 or more, in the units of the covariance. It acts on the diagonal too.
    max_iter : int
        The most iterations.
    tol : float
        The duality gap at which to stop. It is absolute, since the objective is a logarithm.

    Returns
    -------
    Solution
        X in `x`, of the covariance's kind, and `gap`. A zero in X says that two variables are
        independent, given the rest.

    References
    ----------
    J. Friedman, T. Hastie and R. Tibshirani, "Sparse inverse covariance estimation with the
    graphical lasso", Biostatistics, 2008.

    Examples
    --------
    A covariance below the weight is taken for chance:

    >>> abs(graphical_lasso([[3.0, 0.5], [0.5, 1.0]], weight=1.0).x).round(3)
    array([[0.25, 0.  ],
           [0.  , 0.5 ]])
    """
    given = real_matrix(covariance, "The covariance")
    weight = nonnegative_number(weight, "The weight")
    units = _natural_units(given, weight, precision(covariance))
    S = (given + given.T) / 2 / units
    weights = weight / units

    def shrink_entries(v: Tensor, step: float) -> Tensor:
        return soft_threshold(v, weights * step)

    def likelihood_prox(v: Tensor, step: float) -> Tensor:
        # X − step·X⁻¹ = v − step·S is a quadratic in each eigenvalue. Its roots multiply to −step,
        # so the positive one follows from the larger without cancellation.
        values, vectors = torch.linalg.eigh(v - step * S)
        larger_root = (values.abs() + (values**2 + 4 * step).sqrt()) / 2
        positive_root = torch.where(values > 0, larger_root, step / larger_root)
        X = (vectors * positive_root) @ vectors.T
        return (X + X.T) / 2

    def gap(X: Tensor, multiplier: Tensor) -> Tensor:
        # The dual: maximise log det (S + U) + n over |U| ≤ weights.
        U = (-multiplier).clamp(-weights, weights)
        objective = (S * X + weights * X.abs()).sum() - _log_det(X)
        return objective - _log_det(S + U) - len(S)

    run = Run(Balance(None), max_iter, tol, certificate=lambda X, dual, residual: gap(X, dual))
    result = equate(shrink_entries, likelihood_prox, torch.eye(len(S)).to(S), run)
    last_gap = float(gap(result.x, result.dual).clamp_min(0))
    solution = as_solution(result, x=result.x / units, z=None, dual=None, gap=last_gap)
    return in_kind_of(covariance, solution)


def _natural_units(S: Tensor, weight: float, eps: float) -> Tensor:
    """Check S, and give a unit for each entry in which X has about a unit diagonal.

    One penalty then suits every entry. (S + weight·I)⁻¹ stands in for the X that is not yet known.
    """
    variances = S.diagonal()
    if S.shape != S.T.shape or (variances < 0).any() or (variances + weight == 0).any():
        raise InputError(
            "The covariance must be square, with variances above 0 (or of 0, with a weight above 0).",
        )
    spread = (variances + weight).sqrt()
    units = torch.outer(spread, spread)
    correlation = (S + weight * torch.eye(len(S)).to(S)) / units
    factor, failed = torch.linalg.cholesky_ex(correlation)
    singular = failed or factor.diagonal().min() < SMALLEST_PIVOT
    asymmetry = ((S - S.T) / units).abs().max()
    if singular or asymmetry > eps**0.5:  # half the digits is more than rounding explains
        raise InputError(
            "The covariance must be symmetric, and positive definite once the weight is on its diagonal.",
        )
    spread = spread * torch.cholesky_inverse(factor).diagonal().rsqrt()
    return torch.outer(spread, spread)


def _log_det(X: Tensor) -> Tensor:
    """−∞ unless X is positive definite."""
    factor, failed = torch.linalg.cholesky_ex(X)
    if failed:
        return X.new_tensor(-torch.inf)
    return 2 * factor.diagonal().log().sum()
