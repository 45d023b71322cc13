"""ADMM for a sum of any number of terms, each behind its own linear map."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.convex.balance import RELAXATION, Balance, squared_residuals
from pnp.convex.inputs import check_tensor
from pnp.convex.matrix import linear_map
from pnp.convex.solution import Callback, Prox, Solution, as_solution
from pnp.errors import InputError
from pnp.operators import Identity, Operator
from pnp.operators.inverse import Inverse
from pnp.solvers.loop import iterate


class State(NamedTuple):
    x: Tensor
    z: list[Tensor]  # a copy of Hⱼx for each term
    u: list[Tensor]  # its multiplier, over ρⱼ


def sum_admm(
    terms: Sequence[tuple[Prox, Any]],
    x0: Tensor,
    *,
    rho: float | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise Σ gⱼ(Hⱼx), given the prox of each gⱼ.

    With a penalty ρⱼ for each term and a relaxation α::

        x  = (Σ ρⱼHⱼᴴHⱼ)⁻¹ Σ ρⱼHⱼᴴ(zⱼ − uⱼ)
        vⱼ = α·Hⱼx + (1 − α)·zⱼ + uⱼ
        zⱼ = proxⱼ(vⱼ, 1/ρⱼ)
        uⱼ = vⱼ − zⱼ

    All the zⱼ form one block, since ADMM over three blocks in turn can diverge.

    Parameters
    ----------
    terms : sequence of (prox, H)
        `prox(v, step)` gives the z that minimises step·g(z) + ½‖z − v‖². H is an operator, a
        matrix, or None for the identity.
    x0 : tensor
        The start. The method works in its precision and on its device.
    rho : float, optional
        One fixed penalty, in units of the objective over those of (Hx)². By default each term has
        its own, which adapts.
    max_iter : int
        The most iterations.
    tol : float
        The relative primal and dual residuals at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        `x`. `z`, `dual` and `settings["rho"]` are lists, with an entry for each term.

    References
    ----------
    M. Afonso, J. Bioucas-Dias and M. Figueiredo, "An augmented Lagrangian approach to the
    constrained optimization formulation of imaging inverse problems", IEEE Trans. Image
    Process., 2011.

    Examples
    --------
    The nearest point to y whose second entry is no less than its first:

    >>> import torch
    >>> y = torch.tensor([3.0, 1.0], dtype=torch.float64)
    >>> near_y = lambda v, step: (v + step * y) / (1 + step)
    >>> nonnegative = lambda v, step: v.clamp_min(0)
    >>> sum_admm([(near_y, None), (nonnegative, [[-1, 1]])], y).x.numpy().round(3)
    array([2., 2.])
    """
    if not terms or not all(map(_is_term, terms)):
        raise InputError("Give one term or more, each a pair (prox, H), with None for H = I.")
    check_tensor(x0, "x0")
    proxes = [prox for prox, _ in terms]
    maps = [linear_map(H, like=x0) for _, H in terms]
    balance = Balance(rho, blocks=len(terms))
    lead = _first_with_structure(maps)
    others = [j for j in range(len(terms)) if j != lead]

    @lru_cache(maxsize=1)
    def inverse(*rhos: float) -> Inverse:
        """Of Σ ρⱼHⱼᴴHⱼ over the leading term's ρ. It is prepared again only when a ρ changes."""
        penalties = [(rhos[j] / rhos[lead], maps[j]) for j in others]
        return maps[lead].prepare_solve(penalties, x0, None)

    def step(state: State) -> State:
        rhos = balance.rhos
        # Both sides of the x update are divided by the leading term's ρ.
        pulls = [H.adjoint(z - u) for H, z, u in zip(maps, state.z, state.u, strict=True)]
        rhs = pulls[lead]
        for j in others:
            rhs = rhs.add(pulls[j], alpha=rhos[j] / rhos[lead])
        x = inverse(*rhos)(rhs, state.x)

        after = State(x, z=[], u=[])
        for j, H in enumerate(maps):
            v = state.z[j].lerp(H(x), RELAXATION) + state.u[j]
            z = proxes[j](v, 1 / rhos[j])
            after.z.append(z)
            after.u.append(v - z)
        return after

    def error(before: State, after: State, batch: int) -> Tensor:
        squares = list(map(squared_residuals, before.z, after.z, before.u, after.u))
        return balance.relative_residual(torch.stack(squares))

    def adapt(state: State, done: int) -> State:
        if not balance.is_due(done):
            return state
        factors = balance.correct()
        return state._replace(u=[u * factor for u, factor in zip(state.u, factors, strict=True)])

    copies = [H(x0) for H in maps]
    state = State(x0, z=copies, u=[torch.zeros_like(z) for z in copies])
    result, state = iterate(
        step,
        state,
        max_iter=max_iter,
        tol=tol,
        residual=error,
        adapt=adapt,
        callback=callback,
    )
    duals = [penalty * u for penalty, u in zip(balance.rhos, state.u, strict=True)]
    return as_solution(result, z=state.z, dual=duals, settings={"rho": balance.rhos})


def _is_term(term: Any) -> bool:
    return isinstance(term, tuple | list) and len(term) == 2 and callable(term[0])


def _first_with_structure(maps: Sequence[Operator]) -> int:
    """The map that leads the solve: any but the identity may know a fast way."""
    for index, H in enumerate(maps):
        if not isinstance(H, Identity):
            return index
    return 0
