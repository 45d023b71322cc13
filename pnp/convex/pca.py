"""Robust principal component analysis, by ADMM."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import ratio
from pnp.convex.balance import Balance
from pnp.convex.inputs import nonzero, positive_number, real_matrix
from pnp.convex.solution import Callback, Solution, as_solution, in_kind_of
from pnp.convex.splitting import Run, alternate
from pnp.priors.base import soft_threshold

# Both are judgements.
PENALTY_BIAS = 5  # noisy data settle sooner at a ρ above the one that balances the residuals
# Under huge errors a small gap says little about L, so the residual must be within this many `tol`.
RESIDUAL_ALLOWANCE = 10

# An eigenvalue of XᵀX below this share of the largest is rounding error, in float64.
EIGENVALUE_ROUNDING = 1e-15


def robust_pca(
    M: Any,
    weight: float | None = None,
    *,
    max_iter: int = 10000,
    tol: float = 1e-5,
    callback: Callback = None,
) -> Solution:
    """Split M into a low-rank L and a sparse S: minimise ‖L‖_* + weight·‖S‖₁ subject to L + S = M.

    Parameters
    ----------
    M : array or tensor, (m, n)
        A real matrix in any units, such as a video with one frame in each column.
    weight : float, optional
        Above 0, with no unit. A larger one leaves less in S. The default, 1/√max(m, n), is that of
        the reference.
    max_iter : int
        The most iterations.
    tol : float
        The duality gap at which to stop, as a share of the objective. 1e-3 is enough for pictures.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        L in `x` and S in `z`, both of M's kind; `gap`, in the units of M; `settings["weight"]`.

    References
    ----------
    E. Candès, X. Li, Y. Ma and J. Wright, "Robust principal component analysis?", J. ACM, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> M = np.ones((10, 10))
    >>> M[2, 7] = 50
    >>> result = robust_pca(M)
    >>> print(result.x[2, 7].round(2), result.z[2, 7].round(2))
    1.0 49.0
    """
    data = real_matrix(M, "M")
    if weight is None:
        weight = max(data.shape) ** -0.5
    weight = positive_number(weight, "The weight")
    gap = data.new_zeros(())

    def shrink_entries(v: Tensor, step: float) -> Tensor:
        return soft_threshold(v, weight * step)

    def certificate(L: Tensor, multiplier: Tensor, residual: Tensor) -> Tensor:
        # The dual: maximise −⟨Y, M⟩ over ‖Y‖₂ ≤ 1 and |Y| ≤ weight. The multiplier always meets
        # the second, and is shrunk until it meets the first.
        nonlocal gap
        objective = _singular_values(L).sum() + weight * torch.dist(data, L, p=1)
        spectral_norm = _singular_values(multiplier)[-1]
        dual_objective = -torch.tensordot(multiplier, data) / spectral_norm.clamp_min(1)
        gap = objective - dual_objective
        return ratio(gap, objective).maximum(residual / RESIDUAL_ALLOWANCE)

    # At this penalty, the first threshold on S is the size of a mean entry.
    first_rho = weight / float(nonzero(data.abs().mean()))
    balance = Balance(None, first=first_rho, bias=PENALTY_BIAS)
    run = Run(balance, max_iter, tol, callback, certificate)
    result = alternate(
        _shrink_singular_values,
        shrink_entries,
        A=None,
        B=None,
        c=data,
        guess=data,
        run=run,
    )
    settings = result.settings | {"weight": weight}
    return in_kind_of(M, as_solution(result, dual=None, gap=float(gap), settings=settings))


def _is_tall(X: Tensor) -> bool:
    return X.shape[0] >= X.shape[1]


def _short_side_svd(X: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values, ascending, and the short side's vectors. Far faster than a long X's SVD."""
    gram = X.T @ X if _is_tall(X) else X @ X.T
    squares, vectors = torch.linalg.eigh(gram)
    above_rounding = squares > EIGENVALUE_ROUNDING * squares[-1]
    return (squares * above_rounding).sqrt(), vectors


def _singular_values(X: Tensor) -> Tensor:
    values, _ = _short_side_svd(X)
    return values


def _shrink_singular_values(X: Tensor, threshold: float) -> Tensor:
    """The prox of the nuclear norm."""
    values, vectors = _short_side_svd(X)
    kept = values > threshold
    vectors = vectors[:, kept]
    shrunk = vectors * (1 - threshold / values[kept])
    if _is_tall(X):
        return torch.linalg.multi_dot([X, shrunk, vectors.T])
    return torch.linalg.multi_dot([shrunk, vectors.T, X])
