"""TwIST: two-step iterative shrinkage (Bioucas-Dias and Figueiredo 2007)."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from pnp._tensors import dot, per_item
from pnp.errors import InputError
from pnp.priors import SoftThreshold
from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver


class State(NamedTuple):
    x: Tensor
    misfit: Tensor  # Ax − y
    previous: Tensor
    previous_misfit: Tensor
    cost: Tensor


@solver(denoises_at_fixed_level=True, steps_per_exact_solve=5)
def twist(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    kappa: float | None = None,
    prox_steps: int = 10,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·g(x), mixing each shrinkage step with the last two iterates.

        s  = prox(x − Aᴴ(Ax − y)/‖A‖²)
        x⁺ = (1 − α)x⁻ + (α − β)x + βs            or s, if that would raise the objective

    α and β are optimal for eigenvalues of AᴴA/‖A‖² between `kappa` and 1. A denoiser or a constraint has no value
    to guard the step with, so it gets milder ones. The prox of ‖Tx‖ takes `prox_steps` warm-started iterations.
    """
    problem = Problem(A, y, prior, weight, options)
    guarded = all(isinstance(term.prior, SoftThreshold) for term in problem.priors)
    low, high = (1e-3, 1.0) if guarded else (0.1, 1.3)
    if not 0 < (low := low if kappa is None else kappa) <= 1:
        raise InputError(f"kappa must be above 0 and at most 1, not {kappa}.")
    alpha = 2 / (1 + math.sqrt(1 - ((high - low) / (high + low)) ** 2))
    beta = 2 * alpha / (low + high)
    prox, length = problem.proximal(prox_steps), 1 / (problem.A.norm(problem.x0) ** 2 or 1)

    def mixed(old: Tensor, now: Tensor, shrunk: Tensor) -> Tensor:
        return old.lerp(now, alpha).add(shrunk - now, alpha=beta)

    def cost(x: Tensor, misfit: Tensor) -> Tensor:
        return dot(misfit, misfit, problem.batch) / 2 + problem.prior_value(x)

    def step(state: State) -> State:
        shrunk = prox(state.x - length * problem.A.adjoint(state.misfit), length)
        shrunk_misfit = problem.A(shrunk) - problem.y
        # The misfit is affine in x, so the mixture's needs no product.
        x, misfit = mixed(state.previous, state.x, shrunk), mixed(state.previous_misfit, state.misfit, shrunk_misfit)
        if guarded:
            keep = (cost(x, misfit) < state.cost).to(state.cost.dtype)
            x, misfit = (_chosen(keep, *pair) for pair in ((x, shrunk), (misfit, shrunk_misfit)))
        return State(x, misfit, state.x, state.misfit, cost(x, misfit) if guarded else state.cost)

    x, misfit = problem.x0, problem.A(problem.x0) - problem.y
    return problem.run(step, State(x, misfit, x, misfit, cost(x, misfit)))[0]


def _chosen(keep: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.where(per_item(keep, first) > 0, first, second)  # type: ignore[arg-type]
