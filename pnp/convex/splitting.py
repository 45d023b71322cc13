"""ADMM for two blocks, and Douglas–Rachford splitting, which is a case of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.convex.balance import RELAXATION, Balance, squared_residuals
from pnp.convex.inputs import check_tensor
from pnp.convex.matrix import linear_map
from pnp.convex.solution import Callback, Prox, Solution, as_solution
from pnp.solvers.loop import iterate

# (x, multiplier, relative residual) -> an error to stop on, in place of that residual
Certificate = Callable[[Tensor, Tensor, Tensor], Tensor]


class Run(NamedTuple):
    """How ADMM sets its penalty, and when it stops."""

    balance: Balance
    max_iter: int
    tol: float
    callback: Callback = None
    certificate: Certificate | None = None


class State(NamedTuple):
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
    """Minimise f(x) + g(z) subject to Ax + Bz = c.

    Parameters
    ----------
    x_step : callable
        `x_step(v, step)` gives the x that minimises step·f(x) + ½‖Ax − v‖².
    z_step : callable
        `z_step(v, step)` gives the z that minimises step·g(z) + ½‖Bz − v‖².
    A, B : operator, matrix or None
        None is the identity.
    c : tensor
        The right side. The method works in its precision and on its device.
    rho : float, optional
        A fixed penalty, in units of the objective over those of c². By default it adapts.
    max_iter : int
        The most iterations.
    tol : float
        The relative primal and dual residuals at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        `x`, `z`, the constraint's multiplier `dual`, and the last penalty in `settings["rho"]`.

    References
    ----------
    S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, "Distributed optimization and
    statistical learning via the alternating direction method of multipliers", 2011, section 3.

    Examples
    --------
    The cheapest split of c into x + z, at a cost of ½‖x‖² + ‖z‖²:

    >>> import torch
    >>> x_step = lambda v, step: v / (1 + step)
    >>> z_step = lambda v, step: v / (1 + 2 * step)
    >>> result = two_block_admm(x_step, z_step, None, None, torch.tensor([3.0]))
    >>> round(result.x.item(), 3), round(result.z.item(), 3)
    (2.0, 1.0)
    """
    check_tensor(c, "c")
    return alternate(x_step, z_step, A, B, c, guess=c, run=Run(Balance(rho), max_iter, tol, callback))


def alternate(
    x_step: Prox,
    z_step: Prox,
    A: Any,
    B: Any,
    c: Tensor,
    guess: Tensor,
    run: Run,
) -> Solution:
    """The iteration of `two_block_admm`, from a `guess` at Ax. With α the relaxation:

    x = x_step(c − Bz − u, 1/ρ)
    v = α·Ax + (1 − α)(c − Bz) + u
    z = z_step(c − v, 1/ρ)
    u = v − (c − Bz)
    """
    A = linear_map(A, like=guess)
    B = linear_map(B, like=guess)
    balance = run.balance

    def step(state: State) -> State:
        x = x_step(state.target - state.u, 1 / balance.rho)
        v = state.target.lerp(A(x), RELAXATION).add_(state.u)
        z = z_step(c - v, 1 / balance.rho)
        target = c - B(z)
        u = v.sub_(target)
        return State(x, z, target, u)

    def error(before: State, after: State, batch: int) -> Tensor:
        squares = squared_residuals(before.target, after.target, before.u, after.u)
        residual = balance.relative_residual(squares)
        if run.certificate:
            return run.certificate(after.x, balance.rho * after.u, residual)
        return residual

    def adapt(state: State, done: int) -> State:
        if not balance.is_due(done):
            return state
        (factor,) = balance.correct()
        return state._replace(u=state.u * factor)

    result, state = iterate(
        step,
        State(x=guess, z=guess, target=guess, u=torch.zeros_like(guess)),
        max_iter=run.max_iter,
        tol=run.tol,
        residual=error,
        adapt=adapt,
        callback=run.callback,
    )
    return as_solution(result, z=state.z, dual=balance.rho * state.u, settings={"rho": balance.rho})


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
    """Minimise f(x) + g(x), given the prox of each.

    With steps of 1/ρ and a relaxation α::

        z = prox_g(v)
        x = prox_f(2z − v)
        v = v + α(x − z)

    With v = z + u this is ADMM for x − z = 0, in which form ρ can change along the way.

    Parameters
    ----------
    prox_f, prox_g : callable
        `prox(v, step)` gives the x that minimises step·f(x) + ½‖x − v‖², and likewise for g.
    x0 : tensor
        The start. The method works in its precision and on its device.
    rho : float, optional
        A fixed penalty, in units of the objective over those of x². By default it adapts.
    max_iter : int
        The most iterations.
    tol : float
        The relative primal and dual residuals at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        `x` from `prox_f` and `z` from `prox_g`, which agree to `tol`; `dual`, a subgradient of g
        there; and the last penalty in `settings["rho"]`.

    References
    ----------
    J. Eckstein and D. Bertsekas, "On the Douglas–Rachford splitting method and the proximal point
    algorithm for maximal monotone operators", Math. Program., 1992.

    Examples
    --------
    The nearest point to y with no negative entry:

    >>> import torch
    >>> y = torch.tensor([2.0, -1.0])
    >>> nonnegative = lambda v, step: v.clamp_min(0)
    >>> near_y = lambda v, step: (v + step * y) / (1 + step)
    >>> douglas_rachford(nonnegative, near_y, torch.zeros(2)).x.round(decimals=3)
    tensor([2., 0.])
    """
    check_tensor(x0, "x0")
    return equate(prox_f, prox_g, x0, Run(Balance(rho), max_iter, tol, callback))


def equate(prox_f: Prox, prox_g: Prox, x0: Tensor, run: Run) -> Solution:
    """`alternate` for x − z = 0. Its second unknown is −z, so that A and B are both the identity."""

    def negated_step(v: Tensor, step: float) -> Tensor:
        return -prox_g(-v, step)

    result = alternate(prox_f, negated_step, A=None, B=None, c=x0.new_zeros(()), guess=x0, run=run)
    return as_solution(result, z=-result.z)
