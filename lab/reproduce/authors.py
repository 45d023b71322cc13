"""SALSA and C-SALSA as their authors' MATLAB package runs them, and SPGL1 from its own package.

They differ from the library's: fixed or growing penalties, no relaxation, and TV split on x = v with an inner loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from pnp.fidelity import Ball
from pnp.operators import Identity, Operator
from pnp.priors import TV
from pnp.priors.base import Prior
from pnp.solvers import Result
from pnp.solvers.loop import Progress
from pnp.solvers.problem import Problem

Watch = Callable[[Progress], bool]


class Salsa(NamedTuple):
    tau: float
    mu: float
    tol: float  # on the objective's relative change
    steps: int = 0  # of Chambolle's method


class Csalsa(NamedTuple):
    mu: float
    growth: float
    tol: float  # on the relative change in x
    steps: int = 0


def _split(problem: Problem, steps: int) -> tuple[Operator, Callable[[Tensor, float], Tensor]]:
    """(P, shrink) for the split u = Px. For TV, P = I and the shrinkage is Chambolle's (2004), warm-started."""
    term = problem.priors[0]
    if not isinstance(term.prior, TV):
        return term.transform, term.prior.shrink
    D = term.transform
    dual = torch.zeros_like(D(problem.x0))

    def chambolle(v: Tensor, threshold: float) -> Tensor:
        nonlocal dual
        scaled = v / threshold
        for _ in range(steps):
            ascent = D(scaled - D.adjoint(dual)).mul_(0.249)
            dual = (dual + ascent).div_(ascent.square().sum(0).sqrt_().add_(1))
        return v - threshold * D.adjoint(dual)

    return Identity(D.shape), chambolle


def salsa(A: Operator, y: Tensor, prior: Prior, weight: float, *, setting: Salsa, callback: Watch) -> Result:
    """`callback` is to follow the objective, and to stop the run at `setting.tol`."""
    problem = Problem(A, y, prior, weight, {"max_iter": 2000})
    (P, shrink), mu = _split(problem, setting.steps), setting.mu
    solve = problem.A.prepare_solve([(mu, P)], problem.x0, None)
    x, Px = problem.x0, P(problem.x0)
    d = torch.zeros_like(Px)
    for iteration in range(1, problem.max_iter + 1):
        u = shrink(Px - d, weight / mu)
        x = solve(problem.back + mu * P.adjoint(u + d), x)
        Px = P(x)
        d = d + u - Px
        if converged := callback(Progress(iteration, problem.max_iter, x)):
            break
    return Result(problem.synthesis(x), x, converged, iteration)


def csalsa(A: Operator, y: Tensor, prior: Prior, epsilon: float, *, setting: Csalsa, callback: Watch) -> Result:
    problem = Problem(A, y, prior, 1.0, {"max_iter": 1000})
    (P, shrink), mu, B = _split(problem, setting.steps), setting.mu, problem.A
    solve = B.prepare_solve([(1.0, P)], problem.x0, None)
    x = torch.zeros_like(problem.x0)
    u, v = P(x), y
    d, e = torch.zeros_like(u), torch.zeros_like(y)
    for iteration in range(1, problem.max_iter + 1):
        last, x = x, solve(P.adjoint(u + d) + B.adjoint(v + e), x)
        Px, Bx = P(x), B(x)
        u, v = shrink(Px - d, 1 / mu), Ball(epsilon).prox(Bx - e, y, 1.0, 0)
        d, e, mu = d + u - Px, e + v - Bx, mu * setting.growth  # d and e are not rescaled
        callback(Progress(iteration, problem.max_iter, x))
        if converged := bool((x - last).norm() < setting.tol * x.norm() and (Bx - y).norm() <= epsilon):
            break
    return Result(problem.synthesis(x), x, converged, iteration)


def onto_l1_ball(values: np.ndarray, weights: float, radius: float) -> np.ndarray:
    """Michelot's (1986) projection. The package's own sorts every coefficient, which would be most of its time."""
    rest, threshold = np.abs(values), 0.0
    while radius > 0 and (excess := rest.sum(dtype=float) - radius) > 0:
        threshold, count = float(excess) / len(rest), len(rest)
        rest = np.compress(rest > threshold, rest)
        if len(rest) == count:
            break
    return values - values.clip(-threshold, threshold) if radius > 0 else np.zeros_like(values)


def spgl1(A: Operator, y: Tensor, prior: Prior, epsilon: float, *, callback: Watch) -> Result:
    """The package has no callback, so `callback` sees the argument of each forward product."""
    import spgl1 as package

    problem, seen = Problem(A, y, prior, 1.0, {"x0": y}), 0
    B = problem.A

    def forward(flat: np.ndarray) -> np.ndarray:
        nonlocal seen
        x, seen = torch.from_numpy(flat).to(y.dtype).view(B.shape), seen + 1
        callback(Progress(seen, 0, x))
        return B(x).flatten().numpy()

    def adjoint(flat: np.ndarray) -> np.ndarray:
        return B.adjoint(torch.from_numpy(flat).to(y.dtype).view(y.shape)).flatten().numpy()

    matrix = LinearOperator((y.numel(), problem.x0.numel()), forward, adjoint, dtype=y.numpy().dtype)
    flat, _, _, info = package.spgl1(matrix, y.flatten().numpy(), sigma=epsilon, iter_lim=400, project=onto_l1_ball)
    x = torch.from_numpy(flat).to(y.dtype).view(B.shape)
    return Result(problem.synthesis(x), x, info["niters"] < 400, info["niters"])
