"""FISTA (Beck and Teboulle 2009)."""

import math
from typing import Any, NamedTuple, Unpack

from torch import Tensor

from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver


class State(NamedTuple):
    x: Tensor
    ahead: Tensor
    t: float


@solver(denoises_at_fixed_level=True, steps_per_exact_solve=5)
def fista(
    A: Any, y: Tensor, prior: Priors, weight: Weights, *, prox_steps: int = 10, **options: Unpack[Options]
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·g(x) by accelerated proximal gradient steps of length 1/‖A‖².

        x⁺ = prox(v − Aᴴ(Av − y)/‖A‖²)
        t⁺ = (1 + √(1 + 4t²))/2
        v  = x⁺ + (t − 1)/t⁺ · (x⁺ − x)

    The prox of ‖Tx‖ takes `prox_steps` warm-started inner iterations.
    """
    problem = Problem(A, y, prior, weight, options)
    prox, length = problem.proximal(prox_steps), 1 / (problem.A.norm(problem.x0) ** 2 or 1)

    def step(state: State) -> State:
        x = prox(state.ahead - length * problem.gradient(state.ahead), length)
        t = (1 + math.sqrt(1 + 4 * state.t**2)) / 2
        t = t if problem.convex else min(t, 3)  # more momentum would add up a denoiser's errors
        return State(x, x + (state.t - 1) / t * (x - state.x), t)

    return problem.run(step, State(problem.x0, problem.x0, 1.0))[0]
