"""Conjugates, and gradient methods on the dual problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp._tensors import norm, ratio
from pnp.convex.inputs import number, start
from pnp.convex.matrix import operator
from pnp.convex.solution import Callback, Map, Prox, Solution
from pnp.solvers.loop import iterate


class State(NamedTuple):
    x: Tensor
    dual: Tensor


def conjugate(prox: Prox) -> Prox:
    """The prox of the convex conjugate, by Moreau's identity."""
    return lambda v, step: v - step * prox(v / step, 1 / step)


def dual_proximal_gradient(
    argmin: Map,
    prox: Prox,
    A: Any,
    x0: Tensor,
    *,
    curvature: float = 1.0,
    max_iter: int = 5000,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise f(x) + g(Ax), where f is strongly convex with modulus `curvature` and `prox` is that of g.

        x = argmin(Aᴴμ)                     argmin(s) minimises f(x) + ⟨s, x⟩
        μ = prox of η·g* at μ + ηAx         η = curvature/‖A‖²

    `x0` gives only the shape, precision and device.
    """
    A, dual_prox = operator(A, start(x0)), conjugate(prox)
    length = number(curvature, "The curvature") / (A.norm(x0) ** 2 or 1)

    def step(state: State) -> State:
        x = argmin(A.adjoint(state.dual))
        return State(x, dual_prox(state.dual + length * A(x), length))

    def test(before: State, after: State, batch: int) -> Tensor:
        # The step in μ is η(Ax − z). Its own size stands in as a scale where Ax tends to 0.
        size = length * norm(A(after.x), 0) + 1e-3 * norm(after.dual, 0)
        return ratio(norm(after.dual - before.dual, 0), size)

    state = State(x0, torch.zeros_like(A(x0)))
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test, callback=callback)
    return Solution._of(result, dual=state.dual, settings={"step": length})


def dual_gradient(argmin: Map, A: Any, b: Tensor, **options: Any) -> Solution:
    """Minimise f(x) subject to Ax = b, by μ = μ + η(Ax − b): `dual_proximal_gradient` with g the indicator of b."""
    A = operator(A, start(b, "b"))
    return dual_proximal_gradient(argmin, lambda v, step: b, A, A.adjoint(b), **options)
