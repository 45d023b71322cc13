"""SALSA: ADMM with the data term split off as well."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from pnp._tensors import per_item
from pnp.fidelity import Fidelity
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse
from pnp.solvers.block import Block, sum_of_pulls
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.result import Result
from pnp.solvers.splitting import CG_STEPS, Splitting, State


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
    """Minimise f(Ax) + weight·h(Tx), for any data term f.

    Write A = SB, where S only drops entries. Moving S into the data's prox gives the solve a
    closed form for masks, open boundaries and coil maps. With g₁ = f(S·), H₁ = B, g₂ = weight·h
    and H₂ = T, each iteration is::

        x  = (Σ ρⱼHⱼᴴHⱼ)⁻¹ Σ ρⱼHⱼᴴ(zⱼ − uⱼ)
        vⱼ = αHⱼx + (1 − α)zⱼ + uⱼ
        zⱼ = prox of gⱼ/ρⱼ at vⱼ              a denoiser runs at σ = √(weight/ρ₂)
        uⱼ = vⱼ − zⱼ

    Parameters
    ----------
    $problem
    $weight
    $fidelity
    $rho
    $relaxation
    $sigmas
    $options

    Returns
    -------
    $returns

    References
    ----------
    M. Afonso, J. Bioucas-Dias and M. Figueiredo, "Fast image recovery using variable splitting and
    constrained optimization", IEEE TIP, 2010.

    M. Almeida and M. Figueiredo, "Deconvolving images with unknown boundaries using the
    alternating direction method of multipliers", IEEE TIP, 2013.

    Examples
    --------
    >>> import torch
    >>> from pnp.fidelity import L1
    >>> from pnp.operators import Blur
    >>> from pnp.priors import TV
    >>> scene = torch.eye(2).kron(torch.ones(4, 4))
    >>> A = Blur(torch.ones(3, 3) / 9, scene.shape)
    >>> y = A(scene)
    >>> y[1, 2] = 3  # an outlier
    >>> image = salsa(A, y, TV(), weight=0.1, fidelity=L1()).image
    >>> torch.allclose(image, scene, atol=0.05)
    True
    """
    problem = Problem(A, y, prior, weight, options, fidelity, sigmas)
    terms = [problem.data_term(factored=True), *problem.priors]
    split = Splitting(problem, terms, rho, relaxation)
    solve = split.prepared(lambda penalties: prepare_joint_solve(penalties, problem.x0))
    alpha = split.relaxation

    def update_x(state: State) -> Tensor:
        return solve(sum_of_pulls(state.blocks), state)

    def update_z_and_u(x: Tensor, block: Block) -> Block:
        v = block.relaxed(x, alpha) + block.u
        z = block.term.prox(v, 1 / block.rho)
        u = v - z
        return block.updated(z, u)

    def step(state: State) -> State:
        x = update_x(state)
        # TV has a loop that makes the same two updates in fewer passes over memory.
        blocks = [block.fused_update(x, alpha) or update_z_and_u(x, block) for block in state.blocks]
        return State(x, blocks)

    return split.run(step)


def prepare_joint_solve(penalties: Penalties, like: Tensor) -> Inverse:
    """(Σ ρⱼHⱼᴴHⱼ)⁻¹. Dividing by ρ₁ gives it the form that B, the first H, knows how to solve."""
    data_rho, B = penalties[0]
    relative = [(rho / data_rho, T) for rho, T in penalties[1:]]
    inverse = B.prepare_solve(relative, like, CG_STEPS)
    return lambda rhs, guess: inverse(rhs / per_item(data_rho, rhs), guess)
