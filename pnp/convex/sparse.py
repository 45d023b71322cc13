"""A primal–dual interior-point method (Mehrotra 1992) for loss(Ax − y) + Σ wⱼ|xⱼ|.

These are linear or quadratic programs, on which ADMM needs thousands of iterations when A is badly scaled or its
columns are correlated. Newton's method notices neither. With loss(r) = max of νᵀr − q‖ν‖²/2 over lower ≤ ν ≤ upper,

    the dual is:  maximise −yᵀν − q‖ν‖²/2  subject to  |Aᵀν| ≤ w  and  lower ≤ ν ≤ upper,

and the multipliers of its constraints are the positive and negative parts of x, and of r = Ax − y − qν.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.convex.inputs import nonzero
from pnp.convex.interior import to_boundary
from pnp.convex.solution import Solution
from pnp.solvers.loop import iterate

_EPS = torch.finfo(torch.float64).eps


class State(NamedTuple):
    x: Tensor  # the best so far; rounding may spoil later points
    dual: Tensor
    excess: float
    point: tuple[Tensor, ...]  # x, ν, the dual's slacks and their multipliers


def sparse_fit(
    A: Tensor, y: Tensor, weight: Tensor | float, loss: str | tuple[float, float], max_iter: int, tol: float
) -> Solution:
    """`loss` is "squares", "exact" for Ax = y with independent rows, or the slopes (lower, upper) of a kink at 0."""
    (m, n), q, box = A.shape, float(loss == "squares"), loss if isinstance(loss, tuple) else None
    lengths, unit = nonzero(A.norm(dim=0)), nonzero(y.abs().max())
    A, y, w = A / lengths, y / unit, weight / lengths / unit**q
    sizes, floor = A.abs(), 0 if w.any() else 1e-6  # without a weight, the optimum may be 0

    def objective(x: Tensor) -> Tensor:
        r = A @ x - y
        return w @ x.abs() + (torch.maximum(box[0] * r, box[1] * r).sum() if box else q * r @ r / 2)

    def bound(nu: Tensor) -> Tensor:
        return -nu @ (y + q * nu / 2)

    def excess(x: Tensor, nu: Tensor) -> float:
        """The gap, charged for what x and ν violate and excused for what rounding hides."""
        value, blur = objective(x), 4 * _EPS * (sizes @ x.abs() + y.abs())
        gap = (value - bound(nu)).abs() + x.abs() @ ((nu @ A).abs() - w).clamp_min(0)
        gap = gap + value * (A @ x - y).norm() if loss == "exact" else gap.minimum(value)
        return max(0.0, float(gap - (blur.sum() if box else blur @ (nu.abs() + q * blur))))

    def step(state: State) -> State:
        x, nu, slack, part = state.point
        if slack @ part < 1e-5 * tol * nonzero(objective(x)):
            return state
        stiff, widening = part / slack, (slack[:n] + slack[n : 2 * n]) / 2 - w
        D, E = stiff[:n] + stiff[n : 2 * n], q + (stiff[2 * n :].view(2, m).sum(0) if box else torch.zeros_like(y))
        solve = _newton(A, D, E)

        def direction(products: Tensor, narrowing: Tensor) -> tuple[Tensor, ...]:
            """Towards slack·part = products, with the bound on Aᵀν brought in by `narrowing`."""
            aim, r = products / slack, A @ x - y - q * nu
            p = aim[:n] - aim[n : 2 * n] + (stiff[:n] - stiff[n : 2 * n]) * narrowing - x
            d_x, d_nu, d_g = solve(p, r - aim[2 * n : 2 * n + m] + aim[2 * n + m :] if box else r)
            d_slack = torch.cat([d_g - narrowing, -d_g - narrowing, *([-d_nu, d_nu] if box else [])])
            return d_x, d_nu, d_slack, aim - part - stiff * d_slack

        def moved(move: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            length = to_boundary(torch.cat([slack, part]), torch.cat(move[2:]))
            return tuple(old + length * change for old, change in zip(state.point, move, strict=True))

        guess = direction(torch.zeros_like(slack), widening)
        kept = (torch.dot(*moved(guess)[2:]) / (slack @ part)).clamp_max(1) ** 3
        point = moved(direction(kept * (slack * part).mean() - guess[2] * guess[3], (1 - kept) * widening))
        if not torch.cat(point).isfinite().all():
            return state
        now = excess(*point[:2])
        return State(point[0], point[1], now, point) if now <= state.excess else state._replace(point=point)

    def test(before: State, after: State, batch: int) -> Tensor:
        # Going on well past `tol` costs a step or two, and separates the zeros of x from the rest.
        unfinished = 1e3 * torch.dot(*after.point[2:]) if after.excess else w.new_zeros(())
        return unfinished.clamp_min(after.excess) / nonzero(objective(after.x) + floor)

    # The bound on Aᵀν starts wide and closes as the gap does, so that even a weight of 0 leaves an interior.
    x, nu = torch.zeros_like(w), torch.full_like(y, sum(box) / 2 if box else 0)
    wide = w + 2 * (nu @ A).abs() + (w.median() if loss == "exact" else 1)
    slack = torch.cat([wide + nu @ A, wide - nu @ A, *([box[1] - nu, nu - box[0]] if box else [])])
    state = State(x, nu, torch.inf, (x, nu, slack, wide.median() / slack))
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test)

    # Interior points have no exact zeros: drop as many small entries as leaves the answer as good.
    x, nu = state.x, state.dual
    allowed = max(2 * state.excess, tol / 10 * float(objective(x)))
    pruned = (x * (x.abs() > 10.0**-k * x.abs().max()) for k in range(14))
    x = next((each for each in pruned if excess(each, nu) <= allowed), x)
    nu = nu / ((nu @ A).abs() / w).nan_to_num(0).max().clamp_min(1)  # feasible, so that the bound is a true one
    gap = (objective(x) - bound(nu)).clamp_min(0)
    result.converged |= loss != "exact" and bool(gap < tol * objective(x))
    return Solution._of(result, x=x * unit / lengths, gap=float(gap * unit ** (1 + q)))


def _newton(A: Tensor, D: Tensor, E: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]:
    """(p, r) -> (x, ν, Aᵀν) with x + D·Aᵀν = p and E·ν − Ax = r, through a system of A's smaller dimension."""
    if A.shape[0] <= A.shape[1]:
        return _eliminate(A, D, E)
    solve = _eliminate(-A.T, 1 / E, 1 / D)

    def transposed(p: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nu, x, _ = solve(r / E, p / D)
        return x, nu, (p - x) / D  # as a product, Aᵀν would lose slacks below rounding error

    return transposed


def _eliminate(A: Tensor, D: Tensor, E: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]:
    root = A * D.sqrt()
    gram = root @ root.T + E.diag()
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed or (factor.diagonal() ** 2 / gram.diagonal()).min() < 1e-10:  # QR does not square the conditioning
        factor = torch.linalg.qr(torch.cat([root.T, E.sqrt().diag()]), mode="r").R.T

    def solve(p: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, nu, g = p, torch.zeros_like(r), torch.zeros_like(p)
        for _ in range(3):  # a solve, and two refinements
            more = torch.cholesky_solve((r + A @ x - E * nu)[:, None], factor)[:, 0]
            back = more @ A
            x, nu, g = x - D * back, nu + more, g + back
        return x, nu, g

    return solve
