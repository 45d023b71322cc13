"""Half-quadratic splitting, the iteration of DPIR."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from torch import Tensor

from pnp._tensors import per_item
from pnp.priors.dual import with_momentum
from pnp.solvers.penalty import prior_penalties
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.result import Result
from pnp.solvers.splitting import CG_STEPS

_FIRST_GROWTH = 0.1  # times ADMM's penalty: the first steps are long, and cover the distance
# The last is (max_iter)²/200 + 1 times ADMM's, since with momentum a run needs about √ρ steps.
_SQUARED_STEPS_PER_GROWTH = 200


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    done: int


# Without a multiplier to carry the residual, a denoiser acts about twice as hard as in ADMM.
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

    Each iteration is::

        z = shrink(Tx, weight/ρ)              a denoiser runs at σ = √(weight/ρ)
        x = (AᴴA + ρTᴴT)⁻¹ (Aᴴy + ρTᴴz)

    Without a multiplier the optimum is reached only as ρ → ∞, so the growth is spread over all of
    `max_iter`, unless `sigmas` sets it. The step is a gradient step on a smoothed h, and with
    convex priors it is given momentum.

    Parameters
    ----------
    $problem
    $weight
    $sigmas
    $cg_steps
    $options

    Returns
    -------
    $returns

    References
    ----------
    K. Zhang, Y. Li, W. Zuo, L. Zhang, L. Van Gool and R. Timofte, "Plug-and-play image restoration
    with deep denoiser prior", IEEE TPAMI, 2021.

    Examples
    --------
    >>> import torch
    >>> from pnp.operators import Blur
    >>> from pnp.priors import TV
    >>> scene = torch.eye(2).kron(torch.ones(4, 4))
    >>> A = Blur(torch.ones(3, 3) / 9, scene.shape)
    >>> image = hqs(A, A(scene), TV(), weight=1e-4, max_iter=100).image
    >>> torch.allclose(image, scene, atol=0.05)
    True
    """
    problem = Problem(A, y, prior, weight, options, sigmas=sigmas)
    first_rhos = prior_penalties(problem)
    growths = _growths(problem)

    def step(state: State) -> State:
        growth = growths[min(state.done, len(growths) - 1)]
        start = state.x
        if problem.convex:
            start = with_momentum(state.previous, state.x, state.done)

        rhs = problem.back
        penalties = []
        for term, first_rho in zip(problem.priors, first_rhos, strict=True):
            rho = growth * first_rho
            z = term.prox(term.transform(start), 1 / rho)
            rhs = rhs + per_item(rho, rhs) * term.transform.adjoint(z)
            penalties.append((rho, term.transform))
        solve = problem.A.prepare_solve(penalties, problem.x0, cg_steps)
        x = solve(rhs, start)
        return State(x, state.x, state.done + 1)

    # Standing still means nothing while ρ is yet to grow.
    result, _ = problem.run(step, State(problem.x0, problem.x0, 0), min_iter=len(growths))
    return result


def _growths(problem: Problem) -> list[float]:
    """The factor on the first penalties at each iteration."""
    if problem.sigmas:
        return [(problem.sigmas[0] / sigma) ** 2 for sigma in problem.sigmas]
    steps = max(problem.max_iter, 1)
    last = steps**2 / _SQUARED_STEPS_PER_GROWTH + 1
    return np.geomspace(_FIRST_GROWTH, last, steps).tolist()
