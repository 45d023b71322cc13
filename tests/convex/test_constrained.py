"""The method of multipliers and the interior-point methods."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnp import convex
from pnp.errors import SolverError
from tests.support import random

INTERIOR = [convex.barrier, convex.primal_dual]
G, E, C, ZERO = random(12, 5), random(2, 5, seed=1), random(5, seed=2), torch.zeros(5).double()
B = E @ torch.full_like(C, 0.1)


def multipliers(f, x0, inequality, A=None, b=None):
    equality = None if A is None else lambda x: A @ x - b
    return convex.method_of_multipliers(f, x0, equality=equality, inequality=inequality)


@pytest.mark.parametrize("method", [*INTERIOR, multipliers])
@pytest.mark.parametrize(("cost", "unit"), [(1, 1), (1e4, 1e-3), (1e-4, 1e3)])
def test_a_curved_problem_from_an_infeasible_start(method, cost, unit):
    x = cp.Variable(5)
    limits = [G.numpy() @ x <= 1, cp.sum_squares(x) <= 0.3, E.numpy() @ x == B.numpy()]
    best = cp.Problem(cp.Minimize(cp.log_sum_exp(x) + C.numpy() @ x), limits).solve(solver="CLARABEL")

    def f(x):
        return cost * (x.logsumexp(0) + C @ x)

    result = method(f, ZERO + 5, lambda x: unit * torch.cat([G @ x - 1, (x @ x - 0.3)[None]]), E, B)
    assert result.converged
    assert f(result.x) / cost == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)
    np.testing.assert_allclose(result.dual[-13:-1] * unit / cost, limits[0].dual_value, atol=2e-3)


@pytest.mark.parametrize("method", INTERIOR)
def test_a_badly_scaled_linear_program(method):
    x, units = cp.Variable(5), torch.logspace(-3, 3, 5).double()
    best = cp.Problem(cp.Minimize(C.numpy() @ x), [cp.abs(G.numpy() @ x - 0.5) <= 1]).solve(solver="CLARABEL")
    rows, limits = torch.cat([G, -G]) * units, torch.tensor([1.5] * 12 + [0.5] * 12)
    result = method(lambda x: C * units @ x, np.ones(5), lambda x: rows @ x - limits)
    assert result.converged and result.gap < 1e-6
    assert (C * units).numpy() @ result.x == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", INTERIOR)
def test_an_objective_with_a_domain(method):
    result = method(lambda x: x @ x.log() - C @ x, ZERO - 1, lambda x: -x, np.ones((2, 5)), [1, 1])
    np.testing.assert_allclose(result.x, C.softmax(0), atol=1e-5)


@pytest.mark.parametrize("method", [*INTERIOR, multipliers])
def test_an_optimum_of_zero_inside_the_set(method):
    result = method(lambda x: (x - C).square().sum(), ZERO, lambda x: x - 10)
    assert result.converged
    np.testing.assert_allclose(result.x, C, atol=1e-5)


@pytest.mark.parametrize("method", [*INTERIOR, multipliers])
@pytest.mark.parametrize(
    "constraints",
    [
        (lambda x: torch.stack([1 - x[0], x[0], -x[1]]),),
        (lambda x: x @ x - 1, torch.ones(1, 5).double(), torch.tensor([3.0])),
        (lambda x: x - 1, torch.ones(2, 5).double(), torch.tensor([1.0, 2.0])),
    ],
)
def test_infeasibility_is_reported(method, constraints):
    with pytest.raises(convex.InfeasibleError, match="infeasible"):
        method(lambda x: (x - C).square().sum(), ZERO, *constraints)


def test_the_primal_dual_method_takes_fewer_steps_than_the_barrier():
    slow, quick = (method(lambda x: C @ x, ZERO, lambda x: x @ x - 1) for method in INTERIOR)
    np.testing.assert_allclose(slow.x, -C / C.norm(), atol=1e-5)
    np.testing.assert_allclose(quick.x, -C / C.norm(), atol=1e-5)
    assert quick.iterations < slow.iterations


def test_a_set_without_interior_is_told_apart():
    with pytest.raises(convex.InfeasibleError, match="strictly"):
        convex.primal_dual(lambda x: x @ x, ZERO, lambda x: torch.stack([1 - x[0], x[0] - 1]))


@pytest.mark.parametrize("method", INTERIOR)
def test_an_unbounded_problem_is_reported(method):
    with pytest.raises(SolverError, match="unbounded"):
        method(lambda x: x.sum(), ZERO, lambda x: x - 1)


def test_an_explicit_set():
    x = cp.Variable(5, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(G.numpy() @ (x - C.numpy()))), [cp.sum(x) == 1]).solve(solver="CLARABEL")

    def solve(total):
        return convex.method_of_multipliers(
            lambda x: (G @ (x - C)).square().sum(), ZERO, equality=lambda x: x.sum() - total, projection=torch.relu
        )

    np.testing.assert_allclose(solve(1).x, x.value, atol=1e-4)
    with pytest.raises(convex.InfeasibleError):
        solve(-1)
