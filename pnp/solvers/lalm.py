"""The linearised augmented Lagrangian method."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from pnp._tensors import per_item
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse, filtered, reciprocal
from pnp.solvers.loop import Result
from pnp.solvers.majorizer import circulant_majorizer
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.splitting import Splitting, State, pulled


@solver(takes_sigmas=True, steps_per_exact_solve=2)
def lalm(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    rho: Weights | None = None,
    relaxation: float | None = None,
    sigmas: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·h(Tx), with one product by A and one by Aᴴ an iteration.

        x = x − D⁻¹ (Aᴴ(Ax − y) + ρTᴴ(Tx − z + u))

    and z and u as in `admm`. D ⪰ AᴴA + ρTᴴT is diagonal for a mask, and otherwise circulant.
    """
    problem = Problem(A, y, prior, weight, options)
    split = Splitting(problem, problem.priors, rho, relaxation, sigmas)
    like, ndim = problem.x0, len(problem.A.shape)
    diagonal = problem.A.normal_diagonal(like)
    C = circulant_majorizer(problem.A, like, problem.batch) if diagonal is None else diagonal

    def build(penalties: Penalties) -> Inverse:
        bounds = [(rho, circulant_majorizer(T, like, problem.batch)) for rho, T in penalties]
        gain = reciprocal([(1.0, C), *((rho, D if diagonal is None else D.amax()) for rho, D in bounds)], like)

        def descend(rhs: Tensor, x: Tensor) -> Tensor:
            direction = rhs - sum(per_item(rho, x) * T.normal(x) for rho, T in penalties)
            return x + (filtered(direction, gain, ndim) if diagonal is None else direction * gain)

        return descend

    solve = split.solver(build)

    def step(state: State) -> State:
        x = solve(pulled(-problem.gradient(state.x), state.blocks), state)
        return split.advance(x, state)

    return split.run(step)
