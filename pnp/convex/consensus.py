"""Consensus ADMM, in one process or many."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.convex.balance import Balance, squared_residuals
from pnp.convex.inputs import check_tensor
from pnp.convex.solution import Callback, Map, Prox, Solution, as_solution, identity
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
    """Minimise Σ fᵢ(x) + g(x), where the terms fᵢ may be spread over several processes.

    With N terms in all::

        vᵢ = proxᵢ(x − uᵢ, 1/ρ) + uᵢ
        x  = prox(mean of the vᵢ, 1/(Nρ))
        uᵢ = vᵢ − x

    Parameters
    ----------
    local_proxes : sequence of callables
        The prox of each fᵢ in this process: `(v, step)` gives the x that minimises
        step·fᵢ(x) + ½‖x − v‖². Every process must have equally many.
    x0 : tensor
        The start, the same in every process. The method works in its precision and on its device.
    prox : callable, optional
        The prox of g. By default g is 0.
    rho : float, optional
        A fixed penalty, in units of the objective over those of x². By default it adapts.
    average : callable, optional
        Gives a tensor's mean over the processes, and may overwrite it. It is called with one image
        in each iteration, and with four numbers at each stopping test. Those alone decide when to
        stop and how ρ changes.
    processes : int
        How many processes take part.
    max_iter : int
        The most iterations.
    tol : float
        The relative primal and dual residuals at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.
        It must then do so in every process.

    Returns
    -------
    Solution
        `x`; the local terms' multipliers, stacked in `dual`; the last penalty in `settings["rho"]`.

    References
    ----------
    S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, "Distributed optimization and
    statistical learning via the alternating direction method of multipliers", 2011, section 7.1.

    Examples
    --------
    The point with the least squared distance to three others is their mean:

    >>> import torch
    >>> def near(point):
    ...     return lambda v, step: (v + step * point) / (1 + step)
    >>> consensus([near(1.0), near(2.0), near(6.0)], torch.zeros(1)).x.round(decimals=3)
    tensor([3.])
    """
    if not local_proxes or not all(map(callable, local_proxes)):
        raise InputError("Give one local prox or more, each a callable (v, step).")
    if processes < 1 or (processes > 1 and average is None):
        raise InputError(
            f"There must be one process, or more together with `average`; got {processes}.",
        )
    check_tensor(x0, "x0")
    balance = Balance(rho)
    mean_over_processes = average or identity
    term_count = len(local_proxes) * processes

    def step(state: State) -> State:
        length = 1 / balance.rho
        terms = zip(local_proxes, state.u, strict=True)
        v = torch.stack([local_prox(state.x - u, length) + u for local_prox, u in terms]).to(x0)
        x = mean_over_processes(v.mean(0))
        if prox:
            x = prox(x, length / term_count).to(x0)
        return State(x, u=v - x)

    def error(before: State, after: State, batch: int) -> Tensor:
        pairs = zip(before.u, after.u, strict=True)
        squares = [squared_residuals(before.x, after.x, old, new) for old, new in pairs]
        return balance.relative_residual(mean_over_processes(torch.stack(squares).mean(0)))

    def adapt(state: State, done: int) -> State:
        if not balance.is_due(done):
            return state
        (factor,) = balance.correct()
        return state._replace(u=state.u * factor)

    state = State(x0, u=x0.new_zeros(len(local_proxes), *x0.shape))
    result, state = iterate(
        step,
        state,
        max_iter=max_iter,
        tol=tol,
        residual=error,
        adapt=adapt,
        callback=callback,
    )
    return as_solution(result, dual=balance.rho * state.u, settings={"rho": balance.rho})
