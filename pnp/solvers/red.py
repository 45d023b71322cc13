"""RED: regularisation by denoising."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

from torch import Tensor

from pnp._tensors import Scalar, per_item
from pnp.errors import InputError
from pnp.priors.dual import with_momentum
from pnp.solvers.penalty import penalty_for_sigma, prior_penalties
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.result import Result
from pnp.solvers.splitting import CG_STEPS

# As in `fista`. It gains 5 dB in sparse-view CT, and more would add up a denoiser's errors.
_DENOISER_MOMENTUM = 2 / 3
# A convex prior's ρ, over ADMM's. The smoothing then costs under 0.2 dB, and a run needs about √ρ steps.
_CONVEX_SHARPENING = 80


class State(NamedTuple):
    x: Tensor
    v: Tensor
    done: int


# As in `hqs`, no multiplier carries the residual, so a denoiser acts about twice as hard as in ADMM.
@solver(takes_sigmas=True, takes_cg_steps=True, denoiser_strength=2)
def red(
    A: Any,
    y: Tensor,
    prior: Priors,
    weight: Weights,
    *,
    sigma: float | None = None,
    sigmas: Sequence[float] | None = None,
    cg_steps: int = CG_STEPS,
    **options: Unpack[Options],
) -> Result:
    """Regularisation by denoising: find the x at which Aᴴ(Ax − y) + ρ·(x − D(x, σ)) = 0.

    D is the denoiser, and ρ = weight/σ² is the paper's λ. If D is linear and symmetric, that x
    minimises ½‖Ax − y‖² + ρ/2·⟨x, x − D(x)⟩. If D is the prox of σ²·g, it minimises
    ½‖Ax − y‖² + weight·g(x), with g smoothed over a width of σ². So `weight` means what it does in
    `admm`, and σ sets the smoothing. For a prior h(Tx), such as TV, it is h that is smoothed.

    Each iteration is the paper's fixed-point step, with momentum β::

        z  = D(v, σ)
        x⁺ = (AᴴA + ρI)⁻¹ (Aᴴy + ρz)
        v  = x⁺ + β·(x⁺ − x)

    Parameters
    ----------
    $problem
    $weight
    sigma : float, optional
        The denoiser's σ throughout, in the image's units; give this or `sigmas`. By default 0.04,
        and for a convex prior a small share of the first image's typical Tx.
    $sigmas
    $cg_steps
    $options

    Returns
    -------
    $returns

    References
    ----------
    Y. Romano, M. Elad and P. Milanfar, "The little engine that could: regularization by denoising
    (RED)", SIAM Journal on Imaging Sciences, 2017.

    E. Reehorst and P. Schniter, "Regularization by denoising: clarifications and new
    interpretations", IEEE Transactions on Computational Imaging, 2019, for the momentum.

    Examples
    --------
    With D(x) = x/2 and ρ = 2, the equation is x − y + x = 0.

    >>> import torch
    >>> from pnp.operators import Identity
    >>> y = torch.tensor([[2.0, 6.0]])
    >>> result = red(Identity((1, 2)), y, lambda x, sigma: x / 2, weight=0.02, sigma=0.1)
    >>> result.image.round(decimals=3)
    tensor([[1., 3.]])
    """
    problem = Problem(A, y, prior, weight, options, sigmas=sigmas)
    first_rhos = _first_penalties(problem, sigma)

    def step(state: State) -> State:
        rhs = problem.back
        penalties = []
        for term, rho in zip(problem.priors, first_rhos, strict=True):
            if problem.sigmas:
                rho = rho * (problem.sigmas[0] / problem.sigma_after(state.done)) ** 2
            z = term.prox(term.transform(state.v), 1 / rho)
            rhs = rhs + per_item(rho, rhs) * term.transform.adjoint(z)
            penalties.append((rho, term.transform))
        solve = problem.A.prepare_solve(penalties, problem.x0, cg_steps)
        x = solve(rhs, state.v)
        if problem.convex:
            v = with_momentum(state.x, x, state.done)
        else:
            v = x + _DENOISER_MOMENTUM * (x - state.x)
        return State(x, v, state.done + 1)

    result, _ = problem.run(step, State(problem.x0, problem.x0, 0))
    return result


def _first_penalties(problem: Problem, sigma: float | None) -> list[Scalar]:
    if sigma is not None:
        if problem.sigmas or not 0 < sigma < math.inf:
            raise InputError("Give one sigma, finite and above 0, or a schedule of sigmas, but not both.")
        # As under a schedule, σ is the first prior's, and the others share its penalty.
        return [penalty_for_sigma(problem.priors[0].weight, sigma)] * len(problem.priors)
    rhos = prior_penalties(problem)
    if problem.convex and not problem.sigmas:
        return [_CONVEX_SHARPENING * rho for rho in rhos]
    return rhos
