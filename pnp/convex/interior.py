"""The log-barrier and primal–dual interior-point methods, for small dense problems.

Both take Newton steps on ∇f + Jᵀλ = 0 and λᵢsᵢ = μ, where s = −c(x) and J is the Jacobian of c:

    (∇²f + Σ λᵢ∇²cᵢ + Jᵀ diag(λ/s) J) Δx = −∇f − Jᵀ(μ/s)

The barrier method puts λ = μ/s, and lowers μ once x is central. The primal–dual method steps in λ too, and lowers μ
as soon as x is near the central path. Equations are eliminated beforehand.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from pnp.convex.inputs import nonzero, precision, real, system
from pnp.convex.matrix import independent
from pnp.convex.multipliers import differentiate
from pnp.convex.solution import InfeasibleError, Map, Solution
from pnp.errors import InputError
from pnp.solvers.loop import iterate


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    mu: float
    gap: float
    error: float


def barrier(
    f: Map, x0: Any, inequality: Map, A: Any = None, b: Any = None, *, max_iter: int = 500, tol: float = 1e-8
) -> Solution:
    """Minimise f(x) subject to inequality(x) ≤ 0 and Ax = b, for convex torch functions. x0 need not be feasible."""
    return _solve(f, x0, inequality, A, b, False, max_iter, tol)


def primal_dual(
    f: Map, x0: Any, inequality: Map, A: Any = None, b: Any = None, *, max_iter: int = 500, tol: float = 1e-8
) -> Solution:
    """The problem of `barrier`, in fewer Newton steps."""
    return _solve(f, x0, inequality, A, b, True, max_iter, tol)


def to_boundary(positive: Tensor, move: Tensor) -> float:
    """The longest step, up to 1, that stays a little inside positive > 0."""
    return 0.99 / max(0.99, float((-move / positive).max()))


def _solve(f: Map, x0: Any, inequality: Map, A: Any, b: Any, with_dual: bool, max_iter: int, tol: float) -> Solution:
    x = real(x0, "x0", 1)
    origin, basis = torch.zeros_like(x), torch.eye(len(x)).to(x)
    if A is not None or b is not None:
        rows, seen = independent(*system(A, b, "b"), precision(A, b))
        if rows.shape[1] != len(x) or len(rows) == len(x):
            raise InputError(f"A must have {len(x)} columns, as x0 has entries, and must leave x some freedom.")
        origin, basis = seen @ rows, torch.linalg.svd(rows).Vh[len(rows) :].T

    def c(t: Tensor) -> Tensor:
        return inequality(origin + basis @ t).flatten()

    result = _follow(lambda t: f(origin + basis @ t), c, _phase_one(c, x @ basis), with_dual, max_iter, tol)
    return Solution._of(result, x=origin + basis @ result.x)._like(x0)


def _phase_one(c: Map, x: Tensor) -> Tensor:
    """A point with c < 0, by minimising s subject to c(x) ≤ s, in growing balls that keep that problem bounded."""
    if not (len(c(x)) and c(x).isfinite().all()):
        raise InputError("Give one inequality or more, and an x0 at which they are finite.")
    if c(x).max() < 0:
        return x
    lengths = nonzero(jacobian(c, x, vectorize=True).norm(dim=1))
    worst = float((c(x) / lengths).max())
    size = worst + float(x.norm()) or 1.0
    for radius in 10 * size, 1e3 * size, 1e6 * size:

        def relaxed(v: Tensor, radius: float = radius) -> Tensor:
            ball = ((v[1:] - x) / radius).square().sum() - 1
            return torch.cat([c(v[1:]) / lengths - v[0], ball[None], -v[:1] - size])

        first = torch.cat([x.new_tensor([worst + size]), x])
        found = _follow(lambda v: v[0], relaxed, first, True, 200, 1e-8, lambda v: bool(v[0] < 0))
        if c(found.x[1:]).max() < 0:
            return found.x[1:]
    if found.x[0] - found.gap > 1e-9 * size:
        miss = c(found.x[1:]).max()
        raise InfeasibleError(f"The problem is infeasible: the best point still exceeds an inequality by {miss:.3g}.")
    raise InfeasibleError("No point meets the inequalities strictly; give any that can only be tight as Ax = b.")


def _follow(
    f: Map, c: Map, x: Tensor, with_dual: bool, max_iter: int, tol: float, enough: Callable | None = None
) -> Solution:
    """Follow the central path from a strictly feasible x, until the gap is small or x is `enough`."""
    first, slope = differentiate(f, x)
    if not slope.isfinite().all() or not abs(first) < torch.inf:
        raise InputError(
            "The objective must be finite wherever the inequalities hold strictly; add its domain to them."
        )
    count, spread = len(c(x)), float(slope.norm() * nonzero(x.norm())) or 1.0

    @torch.no_grad()
    def step(state: State) -> State:
        x, mu, slack = state.x, state.mu, -c(state.x)
        if state.error < tol or (enough and enough(x)):
            return state._replace(error=0.0) if enough else state
        dual = state.dual if with_dual else mu / slack
        (value, slope), J = differentiate(f, x), jacobian(c, x, vectorize=True)
        H = hessian(lambda x: f(x) + dual @ c(x), x, vectorize=True) + J.T * (dual / slack) @ J
        scale, pull = nonzero(H.diagonal()).rsqrt(), slope + J.T @ (mu / slack)
        move = -scale * torch.linalg.solve(H * scale * scale[:, None] + 1e-14 * torch.eye(len(x)).to(x), scale * pull)
        decrement, length = float(-pull @ move), to_boundary(slack, -J @ move)
        for _ in range(60):
            rise = f(x + length * move) - value - mu * (-c(x + length * move) / slack).log().sum()
            if rise <= 1e-14 * abs(value) - 0.01 * length * decrement:  # NaN, outside the domain, fails too
                break
            length /= 2
        change = (mu + dual * (J @ move)) / slack - dual
        gap = float(slack @ dual) + abs(decrement)
        error = gap / (abs(value) + 1e-6 * min(spread, abs(first - value) or spread))
        lower = decrement < mu * (1 if with_dual else 1e-3)
        return State(x + length * move, dual + to_boundary(dual, change) * change, mu / 20 if lower else mu, gap, error)

    result, state = iterate(
        step,
        State(x, -spread / count / c(x).detach(), spread / count, torch.inf, torch.inf),
        max_iter=max_iter,
        tol=tol,
        residual=lambda before, after, batch: x.new_tensor(after.error),
        diagnose=lambda: "the objective is unbounded below, or a function is not convex",
    )
    return Solution._of(result, dual=state.dual, gap=state.gap)
