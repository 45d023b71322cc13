"""The method of multipliers (Hestenes 1969; Powell 1969), for smooth functions that torch can differentiate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.convex.inputs import nonzero, number, start
from pnp.convex.solution import Callback, Map, Solution, refute
from pnp.errors import InputError
from pnp.operators.inverse import noise_like
from pnp.solvers.loop import iterate


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    rho: float
    violation: float
    error: float


def method_of_multipliers(
    f: Map,
    x0: Tensor,
    *,
    equality: Map | None = None,
    inequality: Map | None = None,
    projection: Map | None = None,
    rho: float | None = None,
    max_iter: int = 100,
    tol: float = 1e-6,
    callback: Callback = None,
) -> Solution:
    """Minimise f(x) subject to equality(x) = 0, inequality(x) ≤ 0, and x in the set that `projection` maps onto.

        x = argmin over the set of f(x) + ‖[λ + ρc(x)]‖²/2ρ
        λ = [λ + ρc(x)]

    c stacks the equalities and then the inequalities, and [·] clips the latter at 0. An automatic ρ grows whenever
    the violation falls too slowly.
    """
    onto = projection or (lambda x: x)
    x = onto(start(x0).detach().double())
    equalities = equality(x).numel() if equality else 0

    def given(x: Tensor) -> Tensor:
        return torch.cat([x.new_zeros(0), *(c(x).flatten() for c in (equality, inequality) if c)])

    value, slope = differentiate(f, x)
    if not (math.isfinite(value) and given(x).isfinite().all()):
        raise InputError("The objective and the constraints must be finite at x0; start inside their domain.")
    extent = float(x.abs().mean()) or 1.0

    def steepness(x: Tensor) -> Tensor:
        """Of each constraint, in random directions. Divided by it, they all suit one penalty."""
        stride = 0.3 * float(x.abs().mean()) + 0.01 * extent
        rises = torch.stack([given(x + stride * noise_like(x, seed)) for seed in range(8)]) - given(x)
        return nonzero(rises.detach().square().nanmean(0).sqrt() / stride)

    def clipped(v: Tensor) -> Tensor:
        return torch.cat([v[:equalities], v[equalities:].clamp_min(0)])

    force, reach = float(slope.norm()) or 1.0, float(x.norm() + clipped(given(x) / steepness(x)).norm()) or 1.0

    def step(state: State) -> State:
        if state.error < tol:
            return state
        units = steepness(state.x)

        def constraints(x: Tensor) -> Tensor:
            return given(x) / units

        def lagrangian(x: Tensor) -> Tensor:
            return f(x) + clipped(state.dual * units + state.rho * constraints(x)).square().sum() / (2 * state.rho)

        scale = float(differentiate(f, state.x)[1].norm()) + 1e-3 * force
        x, slope = descend(lagrangian, state.x, onto, scale * max(tol / 2, min(state.error, 1) / 100))
        dual = clipped(state.dual * units + state.rho * constraints(x))
        violation = float((dual - state.dual * units).norm()) / state.rho
        infeasible = violation / (float(x.norm()) + 1e-3 * reach)
        slow = violation > state.violation / 4 and infeasible > tol
        if slow:
            value, normal = differentiate(lambda x: clipped(constraints(x)).square().sum() / 2, x)
            refute(x, x.new_tensor(value), normal, onto)
        penalty = state.rho * (5 if slow and rho is None else 1)
        return State(x, dual / units, penalty, violation, max(infeasible, slope / scale))

    first = 10 * force / reach if rho is None else number(rho, "rho")
    result, state = iterate(
        step,
        State(x, torch.zeros_like(given(x)), first, math.inf, math.inf),
        max_iter=max_iter,
        tol=tol,
        residual=lambda before, after, batch: x.new_tensor(after.error),
        callback=callback,
    )
    return Solution._of(result, dual=state.dual, settings={"rho": state.rho})._like(x0)


@torch.enable_grad()
def differentiate(f: Map, x: Tensor) -> tuple[float, Tensor]:
    value = f(x := x.detach().requires_grad_())
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
        raise InputError("The objective must give one number, computed from x with torch operations.")
    return float(value.detach()), torch.autograd.grad(value, x)[0]


def descend(f: Map, x: Tensor, onto: Map, tol: float) -> tuple[Tensor, float]:
    """Spectral projected gradient (Birgin, Martínez and Raydan 2000): x, and the size of its projected gradient."""
    value, slope = differentiate(f, x)
    values, size = [value], math.inf
    length = 1e-3 * (float(x.norm()) or 1) / (float(slope.norm()) or 1)
    for _ in range(1000):
        move = onto(x - length * slope) - x
        if (size := float(move.norm()) / length) <= tol:
            break
        for _ in range(25):
            value, new = differentiate(f, x + move)
            # The last term lets the search go on where rounding hides the decrease.
            if value <= max(values[-10:]) + 1e-4 * float((slope * move).sum()) + 1e-14 * abs(values[-1]):
                break
            move = move / 4
        else:
            break
        bend = float(((new - slope) * move).sum())
        length = float(move.square().sum()) / bend if bend > 0 else 2 * length
        x, slope, values = x + move, new, [*values[-10:], value]
    return x, size
