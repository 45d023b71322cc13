"""Newton's method along the central path of: minimise f(x) subject to c(x) ≤ 0.

The path is where ∇f + Jᵀλ = 0 and λᵢsᵢ = μ, with s = −c(x) the slacks and J the Jacobian of c.
A Newton step on those equations is

    (∇²f + Σ λᵢ∇²cᵢ + Jᵀ diag(λ/s) J) Δx = −∇f − Jᵀ(μ/s)
    Δλ = (μ + λ·JΔx)/s − λ

The barrier method puts λ = μ/s, and lowers μ once x is central. The primal–dual method steps in λ
too, and lowers μ as soon as x is near the path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from pnp.convex.descent import VALUE_ROUNDING, value_and_gradient
from pnp.convex.inputs import nonzero
from pnp.convex.solution import Map, Solution, as_solution
from pnp.errors import InputError
from pnp.solvers.loop import iterate

# Usual values (Boyd and Vandenberghe 2004, sections 9.2, 11.3 and 11.7).
BOUNDARY_SHARE = 0.99  # of the way to the boundary that a step may go
SUFFICIENT_DECREASE = 0.01  # the share of the tangent's decrease that a step must reach
MU_DIVISOR = 20

# The rest are judgements.
MOST_HALVINGS = 60  # 2⁻⁶⁰ is below the rounding error of float64
RIDGE = 1e-14  # on a unit diagonal; it keeps a flat direction from making the system singular
OBJECTIVE_FLOOR = 1e-6  # of the objective's range; the gap's scale where the optimum is 0


class Method(NamedTuple):
    steps_in_dual: bool
    central_below: float  # μ is lowered once Newton's decrement is this share of it


BARRIER = Method(steps_in_dual=False, central_below=1e-3)
PRIMAL_DUAL = Method(steps_in_dual=True, central_below=1.0)


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    mu: float
    gap: float
    relative_gap: float


def step_to_boundary(positive: Tensor, move: Tensor) -> float:
    """The longest step, up to 1, that stays a little inside positive > 0."""
    fastest_fall = float((-move / positive).max())
    return BOUNDARY_SHARE / max(BOUNDARY_SHARE, fastest_fall)


def follow_central_path(
    f: Map,
    c: Map,
    x0: Tensor,
    method: Method,
    max_iter: int,
    tol: float,
    good_enough: Callable[[Tensor], bool] | None = None,
) -> Solution:
    """From a strictly feasible x0, until the gap is `tol` of the objective or x is `good_enough`."""
    first_value, first_gradient = value_and_gradient(f, x0)
    if not (math.isfinite(first_value) and first_gradient.isfinite().all()):
        raise InputError(
            "The objective must be finite wherever the inequalities hold strictly; add its domain to them.",
        )
    # A guess at how far f can fall: its change over a move as long as x0.
    expected_fall = float(first_gradient.norm() * nonzero(x0.norm())) or 1.0

    @torch.no_grad()
    def step(state: State) -> State:
        if good_enough and good_enough(state.x):
            return state._replace(relative_gap=0.0)
        if state.relative_gap < tol:
            return state
        x = state.x
        mu = state.mu
        slack = -c(x)
        dual = state.dual if method.steps_in_dual else mu / slack

        value, gradient = value_and_gradient(f, x)
        J = jacobian(c, x, vectorize=True)
        curvature = hessian(lambda x: f(x) + dual @ c(x), x, vectorize=True)
        barrier_gradient = gradient + J.T @ (mu / slack)
        move = -_solve_scaled(curvature + J.T * (dual / slack) @ J, barrier_gradient)
        dual_move = (mu + dual * (J @ move)) / slack - dual
        decrement = float(-barrier_gradient @ move)

        length = step_to_boundary(slack, -J @ move)
        for _ in range(MOST_HALVINGS):
            trial = x + length * move
            rise = f(trial) - value - mu * (-c(trial) / slack).log().sum()
            # Outside the domain the rise is NaN, which fails this test too.
            if rise <= VALUE_ROUNDING * abs(value) - SUFFICIENT_DECREASE * length * decrement:
                break
            length /= 2
        dual_length = step_to_boundary(dual, dual_move)

        gap = float(slack @ dual) + abs(decrement)
        fall = abs(first_value - value) or expected_fall
        scale = abs(value) + OBJECTIVE_FLOOR * min(expected_fall, fall)
        if decrement < mu * method.central_below:
            mu /= MU_DIVISOR
        return State(x + length * move, dual + dual_length * dual_move, mu, gap, gap / scale)

    # On the path, the gap is μ times the number of inequalities.
    first_slack = -c(x0).detach()
    first_mu = expected_fall / len(first_slack)
    result, state = iterate(
        step,
        State(x0, first_mu / first_slack, first_mu, gap=math.inf, relative_gap=math.inf),
        max_iter=max_iter,
        tol=tol,
        residual=lambda before, after, batch: x0.new_tensor(after.relative_gap),
        diagnose=lambda: "the objective is unbounded below, or a function is not convex",
    )
    return as_solution(result, dual=state.dual, gap=state.gap)


def _solve_scaled(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹·rhs, solved with a unit diagonal so that the units of the unknowns do not matter."""
    scale = nonzero(matrix.diagonal()).rsqrt()
    scaled = matrix * scale * scale[:, None] + RIDGE * torch.eye(len(rhs)).to(rhs)
    return scale * torch.linalg.solve(scaled, scale * rhs)
