"""SALSA: ADMM with the data term split off as well (Afonso, Bioucas-Dias and Figueiredo 2010)."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

from torch import Tensor

from pnp._tensors import per_item
from pnp.fidelity import Fidelity
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse
from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.splitting import CG_STEPS, Splitting, State, pulled


@solver(takes_fidelity=True, takes_sigmas=True, steps_per_exact_solve=2)
def salsa(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    fidelity: Fidelity | None = None,
    rho: Weights | None = None,
    relaxation: float | None = None,
    sigmas: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise f(Ax) + weight·h(Tx), for any data term f; by default ½‖Ax − y‖². With A = SB:

        x  = (ρ₁BᴴB + ρ₂TᴴT)⁻¹ (ρ₁Bᴴ(z₁ − u₁) + ρ₂Tᴴ(z₂ − u₂))
        z₁ = prox of f(S·)/ρ₁ at Bx + u₁          u₁ = u₁ + Bx − z₁
        z₂ = shrink(Tx + u₂, weight/ρ₂)           u₂ = u₂ + Tx − z₂

    S is the part of A that only drops entries. Moving it into the prox gives the solve a closed form for masks, open
    boundaries (Almeida and Figueiredo 2013) and coil maps. `rho` is one penalty, or the data's and then each prior's.
    """
    problem = Problem(A, y, prior, weight, options, fidelity)
    split = Splitting(problem, [problem.data_term(factored=True), *problem.priors], rho, relaxation, sigmas)
    return split.run(salsa_step(split))


def salsa_step(split: Splitting) -> Callable[[State], State]:
    def build(penalties: Penalties) -> Inverse:
        (first, B), *others = penalties
        inverse = B.prepare_solve([(rho / first, T) for rho, T in others], split.problem.x0, CG_STEPS)
        return lambda rhs, guess: inverse(rhs / per_item(first, rhs), guess)

    solve = split.solver(build)
    return lambda state: split.advance(solve(pulled(None, state.blocks), state), state)
