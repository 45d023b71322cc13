"""A primal–dual interior-point method (Mehrotra 1992) for loss(Ax − y) + Σ wⱼ|xⱼ|.

These are linear or quadratic programs, on which ADMM needs thousands of iterations when A is badly
scaled or its columns are correlated. Newton's method notices neither.

The method works on the dual problem of `sparse_problem.py`. Its inequalities come in four groups,
and their multipliers are the positive and negative parts of x and of r = Ax − y − qν:

    slack           multiplier
    w + Aᵀν         x⁺
    w − Aᵀν         x⁻
    upper − ν       r⁺              the last two only for a loss with a kink
    ν − lower       r⁻

At the optimum, each slack times its multiplier is 0. Every step lowers those products together.
The bound on Aᵀν starts wider than w and closes as they fall, so that even w = 0 leaves an interior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pnp.convex.central_path import step_to_boundary
from pnp.convex.inputs import nonzero
from pnp.convex.solution import Solution, as_solution
from pnp.convex.sparse_newton import factorise
from pnp.convex.sparse_problem import EXACT, Loss, SparseProblem
from pnp.solvers.loop import iterate

# Mehrotra's rule: aim at the share of the products that the predictor would leave, to this power.
CENTRING_POWER = 3

# The rest are judgements.
# Going this far past `tol` costs a step or two, and separates the zeros of x from the rest.
OVERSOLVE = 1e3
# Once the products are this share of what `tol` allows, a further step only adds rounding error.
EXHAUSTED = 1e-5
# Without a weight the optimum may be 0, so the gap is taken relative to the objective plus this.
UNWEIGHTED_FLOOR = 1e-6
# Entries are tried as zeros below 1, 0.1, ... of the largest, down to about rounding error.
PRUNING_DECADES = 14


class Point(NamedTuple):
    """An interior point, or a direction in which to move one."""

    x: Tensor
    nu: Tensor
    slacks: Tensor
    multipliers: Tensor

    def complementarity(self) -> Tensor:
        return self.slacks @ self.multipliers

    def moved(self, direction: "Point") -> "Point":
        """As far along `direction` as keeps the slacks and multipliers positive."""
        positives = torch.cat([self.slacks, self.multipliers])
        changes = torch.cat([direction.slacks, direction.multipliers])
        length = step_to_boundary(positives, changes)
        return Point(*(old + length * change for old, change in zip(self, direction, strict=True)))


class State(NamedTuple):
    """The latest point, and the x and ν with the least gap: rounding may spoil later ones."""

    point: Point
    x: Tensor
    nu: Tensor
    gap: float


def sparse_fit(
    A: Tensor,
    y: Tensor,
    weight: Tensor | float,
    loss: Loss,
    max_iter: int,
    tol: float,
) -> Solution:
    """Minimise loss(Ax − y) + Σ weightⱼ·|xⱼ|, until the gap is `tol` of the objective."""
    problem = SparseProblem(A, y, weight, loss)
    floor = 0 if problem.weights.any() else UNWEIGHTED_FLOOR

    def step(state: State) -> State:
        objective = nonzero(problem.objective(state.point.x))
        if state.point.complementarity() < EXHAUSTED * tol * objective:
            return state
        point = _predict_and_correct(problem, state.point)
        if not torch.cat(point).isfinite().all():
            return state
        gap = problem.estimated_gap(point.x, point.nu)
        if gap <= state.gap:
            return State(point, point.x, point.nu, gap)
        return state._replace(point=point)

    def relative_gap(before: State, after: State, batch: int) -> Tensor:
        if after.gap == 0:
            return y.new_zeros(())
        gap = (OVERSOLVE * after.point.complementarity()).clamp_min(after.gap)
        return gap / nonzero(problem.objective(after.x) + floor)

    first = _first_point(problem)
    state = State(first, first.x, first.nu, torch.inf)
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=relative_gap)

    x = _with_exact_zeros(problem, state, tol)
    gap = problem.true_gap(x, state.nu)
    if loss != EXACT and gap < tol * problem.objective(x):
        # `tol` is met, even if the steps past it were cut short.
        result.converged = True
        result.stop_reason = "converged"
    return as_solution(result, x=problem.x_in_given_units(x), gap=problem.gap_in_given_units(gap))


def _first_point(problem: SparseProblem) -> Point:
    """x = 0, with ν in the middle of its bounds and all the products equal."""
    nu = torch.zeros_like(problem.y)
    kink_slacks = []
    if problem.loss.slopes:
        lower, upper = problem.loss.slopes
        nu = nu + (lower + upper) / 2
        kink_slacks = [upper - nu, nu - lower]

    # A loss has slopes of about 1 in these units. Under a constraint, only w gives ν a scale.
    margin = problem.weights.median() if problem.loss == EXACT else 1
    correlations = nu @ problem.A
    bound = problem.weights + 2 * correlations.abs() + margin
    slacks = torch.cat([bound + correlations, bound - correlations, *kink_slacks])
    return Point(torch.zeros_like(problem.weights), nu, slacks, bound.median() / slacks)


def _predict_and_correct(problem: SparseProblem, point: Point) -> Point:
    """One step: two Newton directions from one factorisation."""
    newton = NewtonSystem(problem, point)
    slack_plus, slack_minus, _, _ = newton.groups(point.slacks)
    widening = (slack_plus + slack_minus) / 2 - problem.weights

    # The predictor aims straight at the optimum. How far it gets shows what is safe to ask.
    predictor = newton.direction(torch.zeros_like(point.slacks), widening)
    share_left = point.moved(predictor).complementarity() / point.complementarity()
    centring = share_left.clamp_max(1) ** CENTRING_POWER

    # The corrector aims at the central path, and makes up for the term that Newton's method drops.
    mean_product = (point.slacks * point.multipliers).mean()
    second_order = predictor.slacks * predictor.multipliers
    corrector = newton.direction(centring * mean_product - second_order, (1 - centring) * widening)
    return point.moved(corrector)


class NewtonSystem:
    """The optimality conditions, linearised at one point. With s the slacks and λ the multipliers:

        x = x⁺ − x⁻
        Ax − y − qν = r⁺ − r⁻
        s·λ = products,     so that    λ + Δλ = products/s − (λ/s)·Δs

    Putting the last into the others leaves the system of `sparse_newton.py`, in Δx and Δν.
    """

    def __init__(self, problem: SparseProblem, point: Point) -> None:
        self.problem = problem
        self.point = point
        self.stiffness = point.multipliers / point.slacks

        x_plus, x_minus, r_plus, r_minus = self.groups(self.stiffness)
        nu_stiffness = torch.full_like(problem.y, problem.loss.curvature)
        if problem.loss.slopes:
            nu_stiffness += r_plus + r_minus
        self.solve = factorise(problem.A, D=x_plus + x_minus, E=nu_stiffness)
        self.imbalance = x_plus - x_minus
        self.residual = problem.residual(point.x) - problem.loss.curvature * point.nu

    def groups(self, values: Tensor) -> tuple[Tensor, ...]:
        """One value for each inequality, split into those that go with x⁺, x⁻, r⁺ and r⁻."""
        rows, columns = self.problem.A.shape
        return values.tensor_split([columns, 2 * columns, 2 * columns + rows])

    def direction(self, products: Tensor, narrowing: Tensor) -> Point:
        """Towards s·λ = `products`, with the bound on Aᵀν brought in by `narrowing`."""
        aim = products / self.point.slacks
        x_plus, x_minus, r_plus, r_minus = self.groups(aim)
        x_unmet = x_plus - x_minus + self.imbalance * narrowing - self.point.x
        r_unmet = self.residual
        if self.problem.loss.slopes:
            r_unmet = r_unmet - r_plus + r_minus

        x_change, nu_change, correlation_change = self.solve(x_unmet, r_unmet)

        group_changes = [correlation_change - narrowing, -correlation_change - narrowing]
        if self.problem.loss.slopes:
            group_changes += [-nu_change, nu_change]
        slack_change = torch.cat(group_changes)
        multiplier_change = aim - self.point.multipliers - self.stiffness * slack_change
        return Point(x_change, nu_change, slack_change, multiplier_change)


def _with_exact_zeros(problem: SparseProblem, state: State, tol: float) -> Tensor:
    """Interior points have no zeros: drop as many small entries as leaves the answer as good."""
    # As good means no more than twice the gap, or a gap that is still well inside `tol`.
    allowed_gap = max(2 * state.gap, tol / 10 * float(problem.objective(state.x)))
    sizes = state.x.abs()
    for decade in range(PRUNING_DECADES):
        pruned = state.x * (sizes > 10.0**-decade * sizes.max())
        if problem.estimated_gap(pruned, state.nu) <= allowed_gap:
            return pruned
    return state.x
