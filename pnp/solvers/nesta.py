"""NESTA: Nesterov's method on a smoothed prior, with continuation (Becker, Bobin and Candès 2011)."""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, per_item, ratio
from pnp.errors import InputError
from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem
from pnp.solvers.projection import ball, infeasibility, nearest_fit
from pnp.solvers.registry import solver

_DENOISER_SIGMAS = 0.15, 0.04  # first and last, for images on [0, 1]
_SHORTEST_STAGE, _LOOSEST = 5, 300.0


class State(NamedTuple):
    x: Tensor
    ahead: Tensor
    anchor: Tensor  # the stage's first point, less its weighted gradient steps
    k: Tensor  # iterations into the stage; this and the rest are for each item
    stage: Tensor
    mean: Tensor  # of the recent values of the smoothed prior
    unrest: Tensor  # the last value's relative distance from that mean


@solver(takes_epsilon=True, takes_bounds=False, steps_per_exact_solve=5)
def nesta(
    A: Any,
    y: Tensor,
    prior: Priors,
    epsilon: Scalar,
    *,
    mu: float | None = None,
    stages: int = 5,
    projection_steps: int = 10,
    **options: Unpack[Options],
) -> Result:
    """Minimise h(Tx) subject to ‖Ax − y‖ ≤ epsilon, with P the projection onto that set and L = ‖T‖²/μ.

        g = Tᴴ(Tv − shrink(Tv, μ))/μ              the gradient of h smoothed by μ; a denoiser runs at σ = √μ
        x = P(v − g/L)
        z = P(v₀ − Σ (i + 1)/2 · gᵢ/L)
        v = x + 2/(k + 3) · (z − x)

    μ falls to `mu` over `stages` restarts; by default `mu` shrinks with `tol`. P is exact for periodic blurs, masks
    and single-coil MRI, and otherwise takes `projection_steps` warm-started inner iterations.
    """
    if stages < 1 or projection_steps < 1 or not (mu is None or 0 < mu < float("inf")):
        raise InputError("mu, stages and projection_steps must be above 0.")
    problem = Problem(A, y, prior, 1.0, options, ball(epsilon))
    batch, tol = problem.batch, options.get("tol", 1e-5)
    first, last = _smoothing(problem, mu, tol)
    curvature = sum(term.transform.norm() ** 2 for term in problem.priors) or 1
    project, project_anchor = (nearest_fit(problem, epsilon, projection_steps) for _ in range(2))

    def step(state: State) -> State:
        v, k, progress = state.ahead, state.k, state.stage / stages
        smoothing = first ** (1 - progress) * last**progress
        descent, value = _smoothed(problem, v, smoothing)
        length = smoothing / curvature
        x = project(v - descent / curvature, length)
        anchor = state.anchor - descent * per_item((k + 1) / (2 * curvature), v)
        z = project_anchor(anchor, length * (k + 1) * (k + 2) / 4)
        ahead = x + (z - x) * per_item(2 / (k + 3), v)

        mean = torch.where(k > 0, state.mean, value)
        unrest = torch.where(k >= _SHORTEST_STAGE, ratio((value - mean).abs(), mean), 1)
        # The early stages cover the distance, so they may not be much looser than the last.
        settled = torch.maximum(unrest, state.unrest) < tol * _LOOSEST ** (1 - progress)
        restart = (state.stage < stages).logical_and(settled.logical_or(k + 1 >= problem.max_iter / (stages + 1)))
        ahead, anchor = (torch.where(per_item(restart, x), x, each) for each in (ahead, anchor))  # type: ignore[arg-type]
        k = torch.where(restart, 0, k + 1)
        return State(x, ahead, anchor, k, state.stage + restart, mean.lerp(value, 0.2), unrest)

    def test(before: State, after: State, batch: int) -> Tensor:
        unrest = torch.where(before.stage < stages, 1, torch.maximum(before.unrest, after.unrest))
        return torch.maximum(unrest, infeasibility(problem, after.x, epsilon))

    x, zero = problem.x0, problem.x0.real.new_zeros(problem.x0.shape[:batch])
    result, _ = problem.run(step, State(x, x, x, zero, zero + 1, zero, zero + 1), residual=test)
    result.settings["mu"] = last
    return result


def _smoothing(problem: Problem, mu: float | None, tol: float) -> tuple[Tensor, Tensor]:
    """The μ that the continuation starts from, and the one that it ends at."""
    sizes = problem.priors[0].transform(problem.x0).detach().abs().flatten(problem.batch)
    first, one = 0.9 * sizes.amax(-1), torch.ones_like(sizes.amax(-1))
    # The second part keeps μ above 0 for a flat image.
    typical = sizes.mean(-1) + 1e-3 * problem.x0.detach().abs().flatten(problem.batch).mean(-1) + 1e-12
    last = typical * min(max(100 * tol, 3e-5), 0.1)
    if not problem.convex:
        first, last = (one * sigma**2 for sigma in _DENOISER_SIGMAS)
    last = last if mu is None else one * mu
    return torch.maximum(first, last), last


def _smoothed(problem: Problem, x: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """μ times the gradient of the priors' Moreau envelope, and its value."""
    descents, values = [], []
    for term in problem.priors:
        z = term.transform(x)
        shrunk = term.prox(z, mu)
        cut = z - shrunk
        descents.append(term.transform.adjoint(cut))
        values.append(term.value(shrunk) + dot(cut, cut, problem.batch) / (2 * mu))
    return sum(descents[1:], descents[0]), sum(values[1:], values[0])
