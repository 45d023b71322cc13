"""SALSA and C-SALSA as their authors' MATLAB package runs them.

They differ from the library's: the penalty μ is fixed or grows, nothing is over-relaxed, and TV is
split on u = x, with an inner loop for its prox. B is the operator, as in the authors' papers.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.fidelity import Ball
from pnp.operators import Identity, Operator
from pnp.priors import TV
from pnp.priors.base import Prior
from pnp.solvers import Result
from pnp.solvers.loop import Progress
from pnp.solvers.problem import Problem

Watch = Callable[[Progress], bool]
Shrink = Callable[[Tensor, float], Tensor]  # (v, threshold) -> the prior's prox

# Caps that no row of the tables reaches.
MOST_SALSA_ITERATIONS = 2000
MOST_CSALSA_ITERATIONS = 1000
CHAMBOLLE_STEP = 0.249  # just under 1/4, the limit that Chambolle (2004) found in practice


class Salsa(NamedTuple):
    tau: float  # the prior's weight
    mu: float
    tol: float  # on the objective's relative change
    steps: int = 0  # of Chambolle's method


class Csalsa(NamedTuple):
    mu: float
    growth: float  # of μ in each iteration
    tol: float  # on the relative change in x
    steps: int = 0  # of Chambolle's method


def salsa(
    B: Operator,
    y: Tensor,
    prior: Prior,
    weight: float,
    *,
    setting: Salsa,
    callback: Watch,
) -> Result:
    """Minimise ½‖Bx − y‖² + weight·g(Px).

        u = shrink(Px − d, weight/μ)
        x = (BᴴB + μPᴴP)⁻¹ (Bᴴy + μPᴴ(u + d))
        d = d + u − Px

    `callback` is to follow the objective, and to stop the run at `setting.tol`.
    """
    problem = Problem(B, y, prior, weight, {})
    P, shrink = _split(problem, setting.steps)
    mu = setting.mu
    solve = problem.A.prepare_solve([(mu, P)], problem.x0, None)

    x = problem.x0
    Px = P(x)
    d = torch.zeros_like(Px)
    for iteration in range(1, MOST_SALSA_ITERATIONS + 1):
        u = shrink(Px - d, weight / mu)
        x = solve(problem.back + mu * P.adjoint(u + d), x)
        Px = P(x)
        d = d + u - Px

        converged = callback(Progress(iteration, MOST_SALSA_ITERATIONS, x))
        if converged:
            break
    return Result(problem.synthesis(x), x, converged, iteration)


def csalsa(
    B: Operator,
    y: Tensor,
    prior: Prior,
    epsilon: float,
    *,
    setting: Csalsa,
    callback: Watch,
) -> Result:
    """Minimise g(Px) subject to ‖Bx − y‖ ≤ ε.

        x = (BᴴB + PᴴP)⁻¹ (Pᴴ(u + d) + Bᴴ(v + e))
        u = shrink(Px − d, 1/μ)
        v = the nearest point to Bx − e within ε of y
        d = d + u − Px
        e = e + v − Bx

    `callback` only watches.
    """
    problem = Problem(B, y, prior, 1.0, {})
    B = problem.A  # under a synthesis prior, this includes the frame
    P, shrink = _split(problem, setting.steps)
    mu = setting.mu
    solve = B.prepare_solve([(1.0, P)], problem.x0, None)

    x = torch.zeros_like(problem.x0)
    u = P(x)
    v = y
    d = torch.zeros_like(u)
    e = torch.zeros_like(y)
    for iteration in range(1, MOST_CSALSA_ITERATIONS + 1):
        last_x = x
        x = solve(P.adjoint(u + d) + B.adjoint(v + e), x)
        Px = P(x)
        Bx = B(x)
        u = shrink(Px - d, 1 / mu)
        v = Ball(epsilon).prox(Bx - e, y, 1.0, 0)
        d = d + u - Px
        e = e + v - Bx
        mu *= setting.growth  # the package does not rescale d and e to match

        callback(Progress(iteration, MOST_CSALSA_ITERATIONS, x))
        settled = (x - last_x).norm() < setting.tol * x.norm()
        converged = bool(settled and (Bx - y).norm() <= epsilon)
        if converged:
            break
    return Result(problem.synthesis(x), x, converged, iteration)


def _split(problem: Problem, steps: int) -> tuple[Operator, Shrink]:
    """P and the shrinkage, for the split u = Px. For TV, P = I."""
    term = problem.priors[0]
    if isinstance(term.prior, TV):
        return Identity(term.transform.shape), _chambolle(term.transform, problem.x0, steps)
    return term.transform, term.prior.shrink


def _chambolle(D: Operator, like: Tensor, steps: int) -> Shrink:
    """The prox of TV, by Chambolle's method (2004). Each call resumes from the last one's dual p.

    ascent = τ·D(v/threshold − Dᴴp)
    p      = (p + ascent)/(1 + |ascent|)
    """
    dual = torch.zeros_like(D(like))

    def shrink(v: Tensor, threshold: float) -> Tensor:
        nonlocal dual
        scaled = v / threshold
        for _ in range(steps):
            ascent = D(scaled - D.adjoint(dual)).mul_(CHAMBOLLE_STEP)
            lengths = ascent.square().sum(0).sqrt_()
            dual = (dual + ascent).div_(lengths.add_(1))
        return v - threshold * D.adjoint(dual)

    return shrink
