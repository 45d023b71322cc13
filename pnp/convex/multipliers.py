"""The method of multipliers, for smooth functions that torch can differentiate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.convex.descent import descend, value_and_gradient
from pnp.convex.infeasible import raise_if_infeasible
from pnp.convex.inputs import check_tensor, nonzero, positive_number
from pnp.convex.solution import Callback, Map, Solution, as_solution, identity, in_kind_of
from pnp.errors import InputError
from pnp.operators.krylov import noise_like
from pnp.solvers.loop import iterate

# The usual rule (Bertsekas 1982): ρ grows when a step fails to cut the violation to a quarter.
EXPECTED_FALL = 4
PENALTY_GROWTH = 5

# The rest are judgements.
FIRST_PENALTY = 10  # times the objective's curvature, guessed as its slope over the problem's size
INNER_ACCURACY = 100  # each x step is solved this much better than the last step's error
SCALE_FLOOR = 1e-3  # of a size at the start; it keeps a relative error finite where x or ∇f is 0
# A constraint's steepness is sampled by moves that are long enough to see past a flat spot.
PROBES = 8
PROBE_SHARE = 0.3  # of the mean |x|
LEAST_PROBE_SHARE = 0.01  # of the mean |x0|, in case x goes to 0


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    rho: float
    violation: float
    error: float  # the larger of the relative violation and the relative gradient


class Constraints:
    """c(x): the equalities and then the inequalities, in one vector."""

    def __init__(self, equality: Map | None, inequality: Map | None, x0: Tensor) -> None:
        self.functions = [function for function in (equality, inequality) if function]
        self.equalities = equality(x0).numel() if equality else 0
        self.first_extent = float(x0.abs().mean()) or 1.0

    def __call__(self, x: Tensor) -> Tensor:
        values = [function(x).flatten() for function in self.functions]
        return torch.cat([x.new_zeros(0), *values])

    def clip(self, values: Tensor) -> Tensor:
        """[·]: the entries of the inequalities are kept at 0 or above."""
        return torch.cat([values[: self.equalities], values[self.equalities :].clamp_min(0)])

    def steepness(self, x: Tensor) -> Tensor:
        """Of each constraint, in random directions. Divided by it, they all suit one penalty."""
        stride = PROBE_SHARE * float(x.abs().mean()) + LEAST_PROBE_SHARE * self.first_extent
        probes = [self(x + stride * noise_like(x, seed)) for seed in range(PROBES)]
        rises = (torch.stack(probes) - self(x)).detach()
        return nonzero(rises.square().nanmean(0).sqrt() / stride)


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
    """Minimise f(x) subject to equality(x) = 0, inequality(x) ≤ 0, and x in a set.

    With c the equalities and then the inequalities, and [·] clipping the latter at 0::

        x = argmin over the set of f(x) + ‖[λ + ρc(x)]‖²/2ρ
        λ = [λ + ρc(x)]

    It uses only gradients, so it suits many unknowns that have about the same scale.

    Parameters
    ----------
    f : callable
        The objective: a smooth torch function from a float64 tensor to one number.
    x0 : tensor
        The start. It need not be feasible, but f and the constraints must be finite there.
    equality, inequality : callable, optional
        Smooth torch functions of x that give tensors, with each entry in any units.
    projection : callable, optional
        Gives the nearest point of the set.
    rho : float, optional
        A fixed penalty, in units of f over those of x², since each constraint is divided by its
        steepness. By default it grows whenever the violation falls too slowly.
    max_iter : int
        The most updates of λ.
    tol : float
        The relative violation and relative gradient at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each update. It ends the run by returning True.

    Returns
    -------
    Solution
        `x`, and in `dual` the multipliers of the equalities and then of the inequalities.

    Raises
    ------
    InfeasibleError
        If no point meets the constraints.

    References
    ----------
    M. Hestenes, "Multiplier and gradient methods", J. Optim. Theory Appl., 1969.
    D. Bertsekas, "Constrained Optimization and Lagrange Multiplier Methods", 1982.

    Examples
    --------
    The shortest x whose entries add up to 1:

    >>> import torch
    >>> x0 = torch.zeros(2)
    >>> method_of_multipliers(lambda x: x @ x, x0, equality=lambda x: x.sum() - 1).x
    tensor([0.5000, 0.5000])
    """
    check_tensor(x0, "x0")
    onto_set = projection or identity
    start = onto_set(x0.detach().double())
    c = Constraints(equality, inequality, start)
    first_value, first_gradient = value_and_gradient(f, start)
    if not (math.isfinite(first_value) and c(start).isfinite().all()):
        raise InputError(
            "The objective and the constraints must be finite at x0; start inside their domain.",
        )
    first_slope = float(first_gradient.norm()) or 1.0
    distance_to_feasible = c.clip(c(start) / c.steepness(start)).norm()
    first_size = float(start.norm() + distance_to_feasible) or 1.0

    def step(state: State) -> State:
        if state.error < tol:
            return state
        steepness = c.steepness(state.x)
        old_dual = state.dual * steepness  # the multipliers of c/steepness
        _, gradient = value_and_gradient(f, state.x)
        slope_scale = float(gradient.norm()) + SCALE_FLOOR * first_slope
        accuracy = max(tol / 2, min(state.error, 1) / INNER_ACCURACY)

        def next_dual(x: Tensor) -> Tensor:
            return c.clip(old_dual + state.rho * (c(x) / steepness))

        def lagrangian(x: Tensor) -> Tensor:
            return f(x) + next_dual(x).square().sum() / (2 * state.rho)

        def squared_violation(x: Tensor) -> Tensor:
            return c.clip(c(x) / steepness).square().sum() / 2

        x, slope = descend(lagrangian, state.x, onto_set, slope_scale * accuracy)
        dual = next_dual(x)

        violation = float((dual - old_dual).norm()) / state.rho
        relative_violation = violation / (float(x.norm()) + SCALE_FLOOR * first_size)
        penalty = state.rho
        if violation > state.violation / EXPECTED_FALL and relative_violation > tol:
            value, gradient = value_and_gradient(squared_violation, x)
            raise_if_infeasible(x, x.new_tensor(value), gradient, onto_set)
            if rho is None:
                penalty *= PENALTY_GROWTH
        error = max(relative_violation, slope / slope_scale)
        return State(x, dual / steepness, penalty, violation, error)

    first_rho = FIRST_PENALTY * first_slope / first_size
    if rho is not None:
        first_rho = positive_number(rho, "rho")
    result, state = iterate(
        step,
        State(start, torch.zeros_like(c(start)), first_rho, violation=math.inf, error=math.inf),
        max_iter=max_iter,
        tol=tol,
        residual=lambda before, after, batch: start.new_tensor(after.error),
        callback=callback,
    )
    return in_kind_of(x0, as_solution(result, dual=state.dual, settings={"rho": state.rho}))
