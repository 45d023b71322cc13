"""The primal–dual hybrid gradient method (Chambolle and Pock 2011), and near-circulant splitting (Ryu et al. 2020)."""

from collections.abc import Callable
from typing import Any, Unpack

from torch import Tensor

from pnp._tensors import per_item
from pnp.fidelity import Fidelity
from pnp.operators import Operator
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse, filtered, reciprocal
from pnp.solvers.loop import Result
from pnp.solvers.majorizer import circulant_majorizer, scalar_majorizer
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.splitting import Splitting, State
from pnp.solvers.terms import Block


@solver(takes_fidelity=True, steps_per_exact_solve=5)
def pdhg(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    fidelity: Fidelity | None = None,
    rho: Weights | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise f(Ax) + weight·h(Tx) = Σ gⱼ(Hⱼx), with dual steps ρⱼ and M = Σ ρⱼ‖Hⱼ‖²·I.

        x⁺ = x − M⁻¹ Σ Hⱼᴴpⱼ
        pⱼ = prox of ρⱼ·gⱼ* at pⱼ + ρⱼHⱼ(2x⁺ − x)

    By Moreau's identity the second line is the z and u update of ADMM, with pⱼ = ρⱼuⱼ.
    """
    problem = Problem(A, y, prior, weight, options, fidelity)
    return _primal_dual(problem, rho, lambda H: scalar_majorizer(H, problem.x0))


@solver(takes_fidelity=True, steps_per_exact_solve=5)
def ncs(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    fidelity: Fidelity | None = None,
    rho: Weights | None = None,
    **options: Unpack[Options],
) -> Result:
    """`pdhg` with a circulant M ⪰ Σ ρⱼHⱼᴴHⱼ, which takes long steps at the frequencies that A passes weakly."""
    problem = Problem(A, y, prior, weight, options, fidelity)
    return _primal_dual(problem, rho, lambda H: circulant_majorizer(H, problem.x0, problem.batch))


def _primal_dual(problem: Problem, rho: Weights | None, majorizer: Callable[[Operator], Tensor]) -> Result:
    terms = [problem.data_term(factored=False), *problem.priors]
    split = Splitting(problem, terms, rho, relaxation=1.0)
    bounds = [majorizer(term.transform) for term in terms]

    def build(penalties: Penalties) -> Inverse:
        response = reciprocal([(rho, bound) for (rho, _), bound in zip(penalties, bounds, strict=True)], problem.x0)
        return lambda direction, x: x - filtered(direction, response, len(problem.A.shape))

    descend = split.solver(build)

    def step(state: State) -> State:
        pairs = list(zip(terms, state.blocks, strict=True))
        x = descend(sum(per_item(b.rho, state.x) * t.transform.adjoint(b.u) for t, b in pairs), state)  # type: ignore[arg-type]
        ahead = 2 * x - state.x
        return State(x, [Block(*t.split(t.transform(ahead), b), b.pull, b.rho) for t, b in pairs])

    return split.run(step)
