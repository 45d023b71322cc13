"""Robust principal component analysis (Candès, Li, Ma and Wright 2011), by ADMM."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import ratio
from pnp.convex.balance import Balance
from pnp.convex.inputs import nonzero, number, real
from pnp.convex.solution import Callback, Solution
from pnp.convex.splitting import alternate
from pnp.priors.base import soft_threshold


def robust_pca(
    M: Any, weight: float | None = None, *, max_iter: int = 10000, tol: float = 1e-5, callback: Callback = None
) -> Solution:
    """Minimise ‖L‖_* + weight·‖S‖₁ subject to L + S = M; `.x` is L and `.z` is S.

    The weight defaults to 1/√max(m, n).
    """
    data = real(M, "M", 2)
    w = max(data.shape) ** -0.5 if weight is None else number(weight, "The weight")
    gap = data.new_zeros(())

    def certify(L: Tensor, dual: Tensor, residual: Tensor) -> Tensor:
        # The dual: maximise −⟨Y, M⟩ over ‖Y‖₂ ≤ 1 and |Y| ≤ weight. The multiplier always meets the second.
        nonlocal gap
        value = _spectrum(L)[0].sum() + w * torch.dist(data, L, 1)
        gap = value + torch.tensordot(dual, data) / _spectrum(dual)[0][-1].clamp_min(1)
        return ratio(gap, value).maximum(residual / 10)  # the gap alone says little about L if the errors are huge

    balance = Balance(None, first=w / float(nonzero(data.abs().mean())), bias=5)  # noisy data settle sooner at a high ρ
    result = alternate(
        _shrink_singular_values,
        lambda v, step: soft_threshold(v, w * step),
        *(None, None, data, data, balance, certify, max_iter, tol, callback),
    )
    return Solution._of(result, dual=None, gap=float(gap), settings=result.settings | {"weight": w})._like(M)


def _spectrum(X: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values, ascending, and the vectors of the short side. For a long X, far faster than an SVD."""
    squares, vectors = torch.linalg.eigh(X.T @ X if X.shape[0] >= X.shape[1] else X @ X.T)
    return (squares * (squares > 1e-15 * squares[-1])).sqrt(), vectors


def _shrink_singular_values(X: Tensor, threshold: float) -> Tensor:
    values, vectors = _spectrum(X)
    values, vectors = values[values > threshold], vectors[:, values > threshold]
    factors = [vectors * (1 - threshold / values), vectors.T]
    return torch.linalg.multi_dot([X, *factors] if X.shape[0] >= X.shape[1] else [*factors, X])
