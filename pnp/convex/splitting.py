"""ADMM for two blocks and for a sum of terms, and Douglas–Rachford splitting."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.convex.balance import RELAXATION, Balance, squares
from pnp.convex.inputs import start
from pnp.convex.matrix import operator
from pnp.convex.solution import Callback, Prox, Solution
from pnp.errors import InputError
from pnp.operators import Identity
from pnp.operators.inverse import Inverse
from pnp.solvers.loop import iterate
from pnp.solvers.splitting import State, pulled, with_penalty
from pnp.solvers.terms import Term


class Pair(NamedTuple):
    x: Tensor
    z: Tensor
    target: Tensor  # c − Bz, which Ax has to meet
    u: Tensor


def two_block_admm(
    x_step: Prox,
    z_step: Prox,
    A: Any,
    B: Any,
    c: Tensor,
    *,
    rho: float | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise f(x) + g(z) subject to Ax + Bz = c. A and B are operators, matrices, or None for the identity.

    x = x_step(c − Bz − u, 1/ρ)         x_step(v, step) = argmin step·f(x) + ½‖Ax − v‖²
    z = z_step(c − Ax − u, 1/ρ)         z_step(v, step) = argmin step·g(z) + ½‖Bz − v‖²
    u = u + Ax + Bz − c
    """
    return alternate(x_step, z_step, A, B, start(c, "c"), c, Balance(rho), None, max_iter, tol, callback)


def alternate(
    x_step: Prox,
    z_step: Prox,
    A: Any,
    B: Any,
    c: Tensor,
    target: Tensor,
    balance: Balance,
    certify: Callable[[Tensor, Tensor, Tensor], Tensor] | None,
    max_iter: int,
    tol: float,
    callback: Callback,
) -> Solution:
    """`two_block_admm` from a guess at Ax. `certify(x, multiplier, residual)` gives an error to stop on instead."""
    A, B = operator(A, target), operator(B, target)

    def step(state: Pair) -> Pair:
        x = x_step(state.target - state.u, 1 / balance.rhos[0])
        v = state.target.lerp(A(x), RELAXATION).add_(state.u)
        z = z_step(c - v, 1 / balance.rhos[0])
        target = c - B(z)
        return Pair(x, z, target, v.sub_(target))

    def test(before: Pair, after: Pair, batch: int) -> Tensor:
        residual = balance.test(squares(before.target, after.target, before.u, after.u))
        return certify(after.x, balance.rhos[0] * after.u, residual) if certify else residual

    def adapt(state: Pair, done: int) -> Pair:
        return state._replace(u=state.u * factor) if (factor := balance.correct(done)) else state

    state = Pair(target, target, target, torch.zeros_like(target))
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test, adapt=adapt, callback=callback)
    return Solution._of(result, z=state.z, dual=balance.rhos[0] * state.u, settings={"rho": balance.rhos[0]})


def douglas_rachford(
    prox_f: Prox,
    prox_g: Prox,
    x0: Tensor,
    *,
    rho: float | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise f(x) + g(x) by z = prox_g(v), x = prox_f(2z − v), v = v + α(x − z), with steps of 1/ρ.

    With v = z + u this is ADMM for x − z = 0, in which form ρ can change along the way.
    """
    return equate(prox_f, prox_g, start(x0), Balance(rho), None, max_iter, tol, callback)


def equate(prox_f: Prox, prox_g: Prox, x0: Tensor, *run: Any) -> Solution:
    """`alternate` for x − z = 0."""
    result = alternate(prox_f, lambda v, step: -prox_g(-v, step), None, None, x0.new_zeros(()), x0, *run)
    return Solution._of(result, z=-result.z)


def sum_admm(
    terms: Sequence[tuple[Prox, Any]],
    x0: Tensor,
    *,
    rho: float | None = None,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise Σ gⱼ(Hⱼx), given pairs (prox of gⱼ, Hⱼ). All the zⱼ form one block, so that the method converges.

    x  = (Σ ρⱼHⱼᴴHⱼ)⁻¹ Σ ρⱼHⱼᴴ(zⱼ − uⱼ)
    zⱼ = proxⱼ(Hⱼx + uⱼ, 1/ρⱼ)
    uⱼ = uⱼ + Hⱼx − zⱼ
    """
    if not terms or not all(isinstance(t, tuple | list) and len(t) == 2 and callable(t[0]) for t in terms):
        raise InputError("Give one term or more, each a pair (prox, H), with None for H = I.")
    parts = [Term(operator(H, start(x0)), prox, torch.zeros_like) for prox, H in terms]
    balance = Balance(rho, len(parts))
    # The first operator that has structure to use leads the solve.
    lead = next((j for j, part in enumerate(parts) if not isinstance(part.transform, Identity)), 0)

    @lru_cache(1)
    def inverse(*rhos: float) -> Inverse:
        others = [(rhos[j] / rhos[lead], part.transform) for j, part in enumerate(parts) if j != lead]
        return parts[lead].transform.prepare_solve(others, x0, None)

    def step(state: State) -> State:
        x = inverse(*balance.rhos)(pulled(None, state.blocks) / balance.rhos[lead], state.x)
        return State(x, [part.advance(x, block, RELAXATION) for part, block in zip(parts, state.blocks, strict=True)])

    def test(before: State, after: State, batch: int) -> Tensor:
        pairs = zip(before.blocks, after.blocks, strict=True)
        return balance.test(torch.stack([squares(old.z, new.z, old.u, new.u) for old, new in pairs]))

    def adapt(state: State, done: int) -> State:
        changed = balance.correct(done)
        return State(state.x, list(map(with_penalty, parts, state.blocks, balance.rhos))) if changed else state

    state = State(x0, [part.start(part.transform(x0), balance.rhos[0]) for part in parts])
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test, adapt=adapt, callback=callback)
    z, dual = [block.z for block in state.blocks], [block.rho * block.u for block in state.blocks]
    return Solution._of(result, z=z, dual=dual, settings={"rho": balance.rhos})
