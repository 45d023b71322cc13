"""Half-quadratic splitting, the iteration of DPIR (Zhang et al. 2021)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from torch import Tensor

from pnp._tensors import Scalar, per_item
from pnp.errors import InputError
from pnp.solvers.loop import Result, change
from pnp.solvers.penalty import first_penalties
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.splitting import CG_STEPS


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    done: int


@solver(takes_sigmas=True, takes_cg_steps=True, denoiser_strength=2)
def hqs(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    sigmas: Sequence[float] | None = None,
    cg_steps: int = CG_STEPS,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·h(z) + ρ/2·‖Tx − z‖² in z and x by turns, while ρ grows.

        z = shrink(Tx, weight/ρ)                  a denoiser runs at σ = √(weight/ρ)
        x = (AᴴA + ρTᴴT)⁻¹ (Aᴴy + ρTᴴz)

    Without a multiplier the optimum is reached only as ρ → ∞, so the growth is spread over `max_iter`, unless
    `sigmas` gives each iteration's σ. The step is a gradient step on a smoothed h; convex priors add momentum to it.
    """
    problem = Problem(A, y, prior, weight, options)
    terms, x0 = problem.priors, problem.x0
    sigmas = None if sigmas is None else [float(sigma) for sigma in sigmas]
    if sigmas and not min(sigmas) > 0:
        raise InputError("The sigmas must be above 0.")
    if sigmas and options.get("max_iter") is None:
        problem.max_iter = len(sigmas)
    first: list[Scalar | None] = [(terms[0].weight + 1e-20) / sigmas[0] ** 2 if sigmas else None] * len(terms)
    rhos = first_penalties(problem, terms, [term.transform(x0) for term in terms], first)
    length = max(problem.max_iter, 1)
    growth = (sigmas[0] / np.array(sigmas)) ** 2 if sigmas else np.geomspace(0.1, length**2 / 200 + 1, length)

    def step(state: State) -> State:
        now = [rho * float(growth[min(state.done, len(growth) - 1)]) for rho in rhos]
        ahead = state.previous.lerp(state.x, 1 + problem.convex * state.done / (state.done + 3))
        rhs = problem.back
        for rho, term in zip(now, terms, strict=True):
            rhs = rhs + per_item(rho, rhs) * term.transform.adjoint(term.prox(term.transform(ahead), 1 / rho))
        solve = problem.A.prepare_solve(
            [(rho, term.transform) for rho, term in zip(now, terms, strict=True)], x0, cg_steps
        )
        return State(solve(rhs, ahead), state.x, state.done + 1)

    def test(before: State, after: State, batch: int) -> Tensor:
        # Standing still means nothing while ρ is yet to grow.
        return change(before, after, batch).clamp_min(options.get("tol", 1e-5) * (after.done < len(growth)))

    result, _ = problem.run(step, State(x0, x0, 0), residual=test)
    if result.stop_reason == "max_iter" and result.iterations == len(sigmas or ()):
        result.stop_reason = "schedule"
    return result
