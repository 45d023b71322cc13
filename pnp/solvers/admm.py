"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg 2013)."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.splitting import CG_STEPS, Splitting, State, pulled


@solver(takes_sigmas=True, takes_cg_steps=True)
def admm(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    rho: Weights | None = None,
    relaxation: float | None = None,
    sigmas: Sequence[float] | None = None,
    cg_steps: int = CG_STEPS,
    **options: Unpack[Options],
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·h(Tx), with z = Tx.

        x = (AᴴA + ρTᴴT)⁻¹ (Aᴴy + ρTᴴ(z − u))
        z = shrink(Tx + u, weight/ρ)              a denoiser runs at σ = √(weight/ρ)
        u = u + Tx − z

    ρ adapts, unless it is given or `sigmas` gives each iteration's σ. `relaxation` α puts αTx + (1 − α)z for Tx.
    """
    problem = Problem(A, y, prior, weight, options)
    split = Splitting(problem, problem.priors, rho, relaxation, sigmas)
    solve = split.solver(lambda penalties: problem.A.prepare_solve(penalties, problem.x0, cg_steps))

    def step(state: State) -> State:
        x = solve(pulled(problem.back, state.blocks), state)
        return split.advance(x, state)

    return split.run(step)
