"""The one loop that all solvers share: stopping, history, callbacks and the check for divergence."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from pnp._tensors import has_values, norm, per_item, ratio
from pnp.errors import InputError, SolverError
from pnp.solvers.result import Result

_CHECK_EVERY = 5  # a stopping test waits for the device
_BLOWN_UP = 1e8  # growth of ‖x‖, past the first test, that counts as divergence


class Progress(NamedTuple):
    """What a callback is given after each iteration. It ends the run by returning True."""

    iteration: int
    max_iter: int
    x: Tensor


class HasX(Protocol):
    @property
    def x(self) -> Tensor: ...


State = TypeVar("State", bound=HasX)


def change(before: HasX, after: HasX, batch: int) -> Tensor:
    """The relative change in x."""
    return ratio(norm(after.x - before.x, batch), norm(after.x, batch))


def iterate(
    step: Callable[[State], State],
    state: State,
    *,
    max_iter: int,
    tol: float,
    batch: int = 0,
    residual: Callable[[State, State, int], Tensor] = change,
    adapt: Callable[[State, int], State] | None = None,
    objective: Callable[[Tensor], Tensor] | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
    diagnose: Callable[[], str | None] | None = None,
) -> tuple[Result, State]:
    """Apply `step` until `residual(before, after, batch)` is below `tol`, and give the result and the last state.

    `adapt(state, steps done)` runs before each step. Each item of a batch keeps the x at which it met the test,
    so a batch equals its single runs. `diagnose` may name the cause of a divergence.
    """
    if max_iter < 1 or not tol >= 0:
        raise InputError(f"A run needs one iteration or more and a tolerance of 0 or more, not {max_iter} and {tol}.")
    x, done = state.x, torch.zeros(state.x.shape[:batch], dtype=torch.bool, device=state.x.device)
    history: dict[str, list] = {"iteration": [], "residual": []} | ({"objective": []} if objective else {})
    reason, ceiling = "max_iter", float("inf")
    for iteration in range(1, max_iter + 1):
        before = adapt(state, iteration - 1) if adapt else state
        state = step(before)
        stop = bool(callback and callback(Progress(iteration, max_iter, state.x)))
        test = stop or iteration % _CHECK_EVERY == 0 or iteration == max_iter
        if not (test or objective):
            continue
        x = torch.where(per_item(done, x), x, state.x) if batch else state.x
        with torch.no_grad():
            errors = residual(before, state, batch)
            if not has_values(x):
                continue
            size = float(norm(x, 0))
            if not size < ceiling:
                cause = (diagnose and diagnose()) or "a step or penalty is off, or the prior amplifies its input"
                raise SolverError(f"The run diverged by iteration {iteration}: {cause}.")
            ceiling = min(ceiling, _BLOWN_UP * size or ceiling)
            history["iteration"].append(iteration)
            history["residual"].append(float(errors.max()))
            if objective:
                history["objective"].append(float(objective(x).sum()))
        if stop:
            reason = "cancelled"
            break
        if test:
            done = done.logical_or(errors < tol)
            if done.all():
                reason = "converged"
                break
    return Result(x, x, reason == "converged", iteration, history, stop_reason=reason), state
