"""Conjugates, and gradient methods on the dual problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp._tensors import norm, ratio
from pnp.convex.inputs import check_tensor, positive_number
from pnp.convex.matrix import linear_map
from pnp.convex.solution import Callback, Map, Prox, Solution, as_solution
from pnp.solvers.loop import iterate

# Where Ax tends to 0, this share of ‖μ‖ stands in as the scale of the stopping test. By judgement.
SCALE_FLOOR = 1e-3


class State(NamedTuple):
    x: Tensor
    dual: Tensor  # μ


def conjugate(prox: Prox) -> Prox:
    """Turn the prox of f into that of its convex conjugate f*, by Moreau's identity.

    Parameters
    ----------
    prox : callable
        `prox(v, step)` gives the x that minimises step·f(x) + ½‖x − v‖².

    Returns
    -------
    callable
        The same for f*(s) = sup over x of ⟨s, x⟩ − f(x).

    References
    ----------
    N. Parikh and S. Boyd, "Proximal algorithms", 2014, section 2.5.

    Examples
    --------
    The conjugate of ‖x‖₁ keeps each entry within ±1:

    >>> import torch
    >>> conjugate(torch.nn.functional.softshrink)(torch.tensor([-3.0, 0.5]), 2.0)
    tensor([-1.0000,  0.5000])
    """

    def conjugate_prox(v: Tensor, step: Any) -> Tensor:
        return v - step * prox(v / step, 1 / step)

    return conjugate_prox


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
    """Minimise f(x) + g(Ax) for a strongly convex f, with no linear solve.

    With the step η = curvature/‖A‖²::

        x = argmin(Aᴴμ)
        μ = prox of η·g* at μ + ηAx

    Parameters
    ----------
    argmin : callable
        `argmin(s)` gives the x that minimises f(x) + ⟨s, x⟩.
    prox : callable
        `prox(v, step)` gives the z that minimises step·g(z) + ½‖z − v‖².
    A : operator, matrix or None
        None is the identity.
    x0 : tensor
        It gives only the shape, precision and device of x.
    curvature : float
        The modulus of strong convexity of f, in units of f over those of x²: 1 for ½‖x − y‖².
    max_iter : int
        The most iterations.
    tol : float
        The change in μ at which to stop, as a share of ηAx.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        `x`, μ in `dual`, and η in `settings["step"]`.

    References
    ----------
    A. Beck, "First-Order Methods in Optimization", 2017, chapter 12.

    Examples
    --------
    ½‖x − y‖² + |x₁ − x₀| draws two values together by 1 each:

    >>> import torch
    >>> y = torch.tensor([0.0, 5.0])
    >>> shrink = torch.nn.functional.softshrink
    >>> dual_proximal_gradient(lambda s: y - s, shrink, [[-1, 1]], y).x.round(decimals=3)
    tensor([1., 4.])
    """
    check_tensor(x0, "x0")
    A = linear_map(A, like=x0)
    dual_prox = conjugate(prox)
    length = positive_number(curvature, "The curvature") / (A.norm(x0) ** 2 or 1)

    def step(state: State) -> State:
        x = argmin(A.adjoint(state.dual))
        dual = dual_prox(state.dual + length * A(x), length)
        return State(x, dual)

    def error(before: State, after: State, batch: int) -> Tensor:
        # The change in μ is η(Ax − z), where z is the point at which g is taken.
        scale = length * norm(A(after.x), 0) + SCALE_FLOOR * norm(after.dual, 0)
        return ratio(norm(after.dual - before.dual, 0), scale)

    state = State(x0, dual=torch.zeros_like(A(x0)))
    result, state = iterate(
        step,
        state,
        max_iter=max_iter,
        tol=tol,
        residual=error,
        callback=callback,
    )
    return as_solution(result, dual=state.dual, settings={"step": length})


def dual_gradient(argmin: Map, A: Any, b: Tensor, **options: Any) -> Solution:
    """Minimise a strongly convex f(x) subject to Ax = b, by ascent on the dual.

    This is `dual_proximal_gradient` with g the indicator of b::

        x = argmin(Aᴴμ)
        μ = μ + η(Ax − b)

    Parameters
    ----------
    argmin : callable
        `argmin(s)` gives the x that minimises f(x) + ⟨s, x⟩.
    A : operator, matrix or None
        None is the identity.
    b : tensor
        The right side. The method works in its precision and on its device.
    **options
        `curvature`, `max_iter`, `tol` and `callback`, as in `dual_proximal_gradient`.

    Returns
    -------
    Solution
        `x`, μ in `dual`, and η in `settings["step"]`.

    References
    ----------
    S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, "Distributed optimization and
    statistical learning via the alternating direction method of multipliers", 2011, section 2.1.

    Examples
    --------
    The shortest x with x₀ + 2x₁ = 5:

    >>> import torch
    >>> dual_gradient(lambda s: -s, [[1, 2]], torch.tensor([5.0])).x.round(decimals=3)
    tensor([1., 2.])
    """
    check_tensor(b, "b")
    A = linear_map(A, like=b)
    return dual_proximal_gradient(argmin, lambda v, step: b, A, A.adjoint(b), **options)
