"""C-SALSA: SALSA with the data as a constraint (Afonso, Bioucas-Dias and Figueiredo 2011)."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp._tensors import Scalar, norm, ratio
from pnp.errors import InputError
from pnp.fidelity import Ball
from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.salsa import salsa_step
from pnp.solvers.splitting import Splitting, State, residual


def csalsa(
    A: Any,
    y: Tensor,
    prior: Priors,
    epsilon: Scalar,
    *,
    rho: Weights | None = None,
    relaxation: float | None = None,
    sigmas: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise h(Tx) subject to ‖Ax − y‖ ≤ epsilon.

    The steps are those of `salsa`, with the projection onto that ball as the data's prox. A denoiser runs at
    σ = √(1/ρ₂). The run counts as converged only when the constraint holds to a relative 10·tol.
    """
    if not isinstance(epsilon, Tensor) and not epsilon >= 0:
        raise InputError(f"epsilon must be 0 or more, not {epsilon}.")
    problem = Problem(A, y, prior, 1.0, options, Ball(epsilon))
    split = Splitting(problem, [problem.data_term(factored=True), *problem.priors], rho, relaxation, sigmas)
    scale = epsilon + 1e-3 * norm(problem.y, problem.batch)

    def test(before: State, after: State, batch: int) -> Tensor:
        excess = norm(problem.A(after.x) - problem.y, batch) - epsilon
        return torch.maximum(residual(before, after, batch), ratio(excess, 10 * scale))

    return split.run(salsa_step(split), test)
