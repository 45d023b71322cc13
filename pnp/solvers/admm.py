"""Plug-and-play ADMM."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp.operators import Identity
from pnp.solvers.block import Block, add_pulls
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.registry import solver
from pnp.solvers.result import Result
from pnp.solvers.splitting import CG_STEPS, Splitting, State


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
    """Minimise ½‖Ax − y‖² + weight·h(Tx) by ADMM, with a copy z of Tx for each prior.

    Each iteration is::

        x = (AᴴA + ρTᴴT)⁻¹ (Aᴴy + ρTᴴ(z − u))
        v = αTx + (1 − α)z + u
        z = shrink(v, weight/ρ)               a denoiser runs at σ = √(weight/ρ)
        u = v − z

    Parameters
    ----------
    $problem
    $weight
    $rho
    $relaxation
    $sigmas
    $cg_steps
    $options

    Returns
    -------
    $returns

    References
    ----------
    S. Venkatakrishnan, C. Bouman and B. Wohlberg, "Plug-and-play priors for model based
    reconstruction", IEEE GlobalSIP, 2013.

    Examples
    --------
    >>> import torch
    >>> from pnp.operators import Blur
    >>> from pnp.priors import TV
    >>> scene = torch.eye(2).kron(torch.ones(4, 4))
    >>> A = Blur(torch.ones(3, 3) / 9, scene.shape)
    >>> image = admm(A, A(scene), TV(), weight=1e-4, max_iter=100).image
    >>> torch.allclose(image, scene, atol=0.05)
    True
    """
    problem = Problem(A, y, prior, weight, options, sigmas=sigmas)
    split = Splitting(problem, problem.priors, rho, relaxation)
    solve = split.prepared(lambda penalties: problem.A.prepare_solve(penalties, problem.x0, cg_steps))
    alpha = split.relaxation
    warm_start = _WarmStart(problem)

    def update_x(state: State) -> Tensor:
        return solve(add_pulls(problem.back, state.blocks), warm_start(state))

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


class _WarmStart:
    """Where conjugate gradients begin: at the last x, moved as far as z − u has moved since.

    Wherever A is blind, x has to follow z − u. Under a denoiser's small ρ, a few steps with no
    preconditioner would hardly move it there, and the run would stall.
    """

    def __init__(self, problem: Problem) -> None:
        has_preconditioner = problem.A.normal_spectrum(problem.x0) is not None
        all_on_image = all(isinstance(term.transform, Identity) for term in problem.priors)
        self._moves = all_on_image and not problem.convex and not has_preconditioner
        self._last_target = problem.x0

    def __call__(self, state: State) -> State:
        if not self._moves:
            return state
        target = torch.stack([block.pull for block in state.blocks]).mean(0)
        guess = state.x + (target - self._last_target)
        self._last_target = target
        return state._replace(x=guess)
