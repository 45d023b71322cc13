"""Sparse inverse covariance (Friedman, Hastie and Tibshirani 2008), by ADMM."""

from typing import Any

import torch
from torch import Tensor

from pnp.convex.balance import Balance
from pnp.convex.inputs import number, precision, real
from pnp.convex.solution import Solution
from pnp.convex.splitting import equate
from pnp.errors import InputError
from pnp.priors.base import soft_threshold


def graphical_lasso(covariance: Any, weight: float, *, max_iter: int = 20000, tol: float = 1e-6) -> Solution:
    """Minimise −log det X + ⟨covariance, X⟩ + weight·‖X‖₁, diagonal included. `tol` is on the absolute duality gap."""
    S, weight = real(covariance, "The covariance", 2), number(weight, "The weight", zero=True)
    if S.shape != S.T.shape or (S.diagonal() < 0).any() or (S.diagonal() + weight == 0).any():
        raise InputError("The covariance must be square, with variances above 0 (or of 0, with a weight above 0).")
    spread = (S.diagonal() + weight).sqrt()
    units = torch.outer(spread, spread)
    factor, failed = torch.linalg.cholesky_ex((S + weight * torch.eye(len(S)).to(S)) / units)
    if failed or factor.diagonal().min() < 1e-7 or ((S - S.T) / units).abs().max() > precision(covariance) ** 0.5:
        raise InputError("The covariance must be symmetric, and positive definite once the weight is on its diagonal.")
    # One penalty suits every entry in units where X has about a unit diagonal; (S + weight·I)⁻¹ stands in for it.
    spread = spread * torch.cholesky_inverse(factor).diagonal().rsqrt()
    units = torch.outer(spread, spread)
    S, w = (S + S.T) / 2 / units, weight / units

    def likelihood(v: Tensor, step: float) -> Tensor:
        # X − step·X⁻¹ = v − step·S: the positive root for each eigenvalue, in the form that does not cancel.
        values, vectors = torch.linalg.eigh(v - step * S)
        far = (values.abs() + (values**2 + 4 * step).sqrt()) / 2
        X = vectors * torch.where(values > 0, far, step / far) @ vectors.T
        return (X + X.T) / 2

    def gap(X: Tensor, dual: Tensor, *_: Tensor) -> Tensor:
        # The dual: maximise log det (S + U) + n over |U| ≤ w.
        return (S * X + w * X.abs()).sum() - _log_det(X) - _log_det(S + (-dual).clamp(-w, w)) - len(S)

    first = torch.eye(len(S)).to(S)
    result = equate(
        lambda v, step: soft_threshold(v, w * step), likelihood, first, Balance(None), gap, max_iter, tol, None
    )
    certificate = float(gap(result.x, result.dual).clamp_min(0))
    return Solution._of(result, x=result.x / units, z=None, dual=None, gap=certificate)._like(covariance)


def _log_det(X: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(X)
    return X.new_tensor(-torch.inf) if failed else 2 * factor.diagonal().log().sum()
