"""Consensus ADMM, in one process or many, and projection onto an intersection of sets."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnp._tensors import dot
from pnp.convex.balance import Balance, squares
from pnp.convex.inputs import start
from pnp.convex.solution import Callback, Map, Prox, Solution, refute
from pnp.errors import InputError
from pnp.solvers.loop import iterate


class State(NamedTuple):
    x: Tensor
    u: Tensor  # one scaled multiplier for each local term


def consensus(
    local_proxes: Sequence[Prox],
    x0: Tensor,
    *,
    prox: Prox | None = None,
    rho: float | None = None,
    average: Map | None = None,
    processes: int = 1,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise Σ fᵢ(x) + g(x), over N = processes·len(local_proxes) terms. `prox` is that of g.

        xᵢ = proxᵢ(x − uᵢ, 1/ρ)
        x  = prox(mean(xᵢ + uᵢ), 1/(Nρ))
        uᵢ = uᵢ + xᵢ − x

    `average` gives a tensor's mean over the processes, and may overwrite it. It is called with one image in each
    iteration and with four numbers at each stopping test; those alone decide when to stop and how ρ changes.
    """
    if not local_proxes or not all(map(callable, local_proxes)):
        raise InputError("Give one local prox or more, each a callable (v, step).")
    if processes < 1 or (processes > 1 and average is None):
        raise InputError(f"There must be one process, or more together with `average`; got {processes}.")
    balance, mean, count = Balance(rho), average or (lambda x: x), len(local_proxes)

    def step(state: State) -> State:
        length = 1 / balance.rhos[0]
        v = torch.stack([f(state.x - u, length) + u for f, u in zip(local_proxes, state.u, strict=True)]).to(x0)
        x = mean(v.mean(0))
        x = prox(x, length / (count * processes)).to(x0) if prox else x
        return State(x, v - x)

    def test(before: State, after: State, batch: int) -> Tensor:
        each = [squares(before.x, after.x, old, new) for old, new in zip(before.u, after.u, strict=True)]
        return balance.test(mean(torch.stack(each).mean(0)))

    def adapt(state: State, done: int) -> State:
        return State(state.x, state.u * factor) if (factor := balance.correct(done)) else state

    state = State(x0, start(x0).new_zeros(count, *x0.shape))
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test, adapt=adapt, callback=callback)
    return Solution._of(result, dual=balance.rhos[0] * state.u, settings={"rho": balance.rhos[0]})


def project(point: Tensor, projections: Sequence[Map], *, max_iter: int = 5000, tol: float = 1e-6) -> Solution:
    """The nearest point in an intersection of convex sets, given the projection onto each."""

    def nearness(v: Tensor, step: float) -> Tensor:
        return point + (v - point) / (1 + step)

    proxes = [lambda v, step, onto=onto: onto(v) for onto in projections]
    result = consensus(proxes, start(point, "The point"), prox=nearness, max_iter=max_iter, tol=tol)
    misses = torch.stack([result.x - onto(result.x) for onto in projections])
    refute(result.x, dot(misses, misses, 0) / 2, misses.sum(0))
    return result
