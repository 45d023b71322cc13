"""ADMM in its forms, and the dual methods."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnp import convex
from pnp.fidelity import L1
from pnp.operators import Gradient
from pnp.priors.base import soft_threshold
from tests.support import blocks, dense, random

A, Y = random(24, 10), random(24, seed=1)


def optimum(objective, constraints=lambda x: [], size=10):
    x = cp.Variable(size)
    cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(solver="CLARABEL")
    return x.value


def least_squares(A, y):
    matrix = convex.Matrix(A)
    return lambda v, step: matrix.solve(matrix.adjoint(y) + v / step, 1 / step)


def shrink(weight):
    return lambda v, step: soft_threshold(v, weight * step)


def assert_reaches(result, expected, atol=1e-4):
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=atol)


@pytest.fixture(scope="module")
def lasso():
    return optimum(lambda x: cp.sum_squares(A.numpy() @ x - Y.numpy()) / 2 + 2 * cp.norm1(x))


@pytest.mark.parametrize("M", [A, A.T])
def test_a_matrix_solves_its_normal_equations(M):
    rhs = random(M.shape[1], seed=2)
    expected = np.linalg.solve(M.T @ M + 0.5 * torch.eye(len(rhs)), rhs)
    np.testing.assert_allclose(convex.Matrix(M).solve(rhs, 0.5), expected)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_douglas_rachford_finds_its_own_step(lasso, unit):
    data = least_squares(unit * A, unit * Y)
    assert_reaches(convex.douglas_rachford(shrink(2 * unit**2), data, torch.zeros_like(A[0])), lasso)


def test_a_given_penalty_stays_fixed(lasso):
    data, x0 = least_squares(A, Y), torch.zeros_like(A[0])
    for result, rho in (
        (convex.douglas_rachford(shrink(2), data, x0, rho=7.0), 7.0),
        (convex.consensus([data], x0, prox=shrink(2), rho=7.0), 7.0),
        (convex.sum_admm([(data, None), (shrink(2), None)], x0, rho=7.0), [7.0, 7.0]),
    ):
        assert_reaches(result, lasso)
        assert result.settings["rho"] == rho


def test_two_blocks_with_both_matrices():
    # ½‖x‖² + ‖z‖₁ subject to Ax + 2z = y.
    result = convex.two_block_admm(
        lambda v, step: convex.Matrix(A).solve(A.T @ v, step),
        lambda v, step: soft_threshold(v / 2, step / 4),
        *(A, 2 * np.eye(24), Y),
    )
    assert_reaches(result, optimum(lambda x: cp.sum_squares(x) / 2 + cp.norm1(Y.numpy() - A.numpy() @ x) / 2))
    np.testing.assert_allclose(A @ result.x + 2 * result.z, Y, atol=1e-4)
    np.testing.assert_allclose(-A.T @ result.dual, result.x, atol=1e-4)


def test_three_blocks_diverge_in_turn_but_converge_when_grouped():
    # Chen, He, Ye and Yuan 2016: the only solution of Cx = 0 is 0.
    C = torch.tensor([[1, 1, 1], [1, 1, 2], [1, 2, 2]], dtype=torch.float64)
    x, u = torch.ones(3).double(), torch.zeros(3).double()
    for _ in range(400):
        for i in range(3):
            x[i] -= C[:, i] @ (C @ x + u) / (C[:, i] @ C[:, i])
        u += C @ x
    assert x.norm() > 1e3

    free = [(lambda v, step: v, row[None]) for row in torch.eye(3)]
    assert_reaches(convex.sum_admm([*free, (lambda v, step: 0 * v, C)], torch.ones(3).double()), 0, 1e-8)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_sum_of_terms(unit):
    terms = [
        (shrink(unit), None),
        (lambda v, step: L1().prox(v, unit * Y, step, 0), unit * A),
        (lambda v, step: v.clamp_min(-0.1), None),
    ]
    expected = optimum(lambda x: cp.norm1(x) + cp.norm1(A.numpy() @ x - Y.numpy()), lambda x: [x >= -0.1])
    result = convex.sum_admm(terms, torch.zeros_like(A[0]))
    assert_reaches(result, expected)
    np.testing.assert_allclose(result.z[1] / unit, A.numpy() @ expected, atol=1e-3)
    # The multipliers are subgradients that cancel, and that of a norm lies in the dual ball.
    sparse, data, bound = (dual / unit for dual in result.dual)
    np.testing.assert_allclose(sparse + unit * A.T @ data + bound, 0, atol=1e-3)
    assert sparse.abs().max() == pytest.approx(1)


def test_imaging_operators_serve_as_terms_and_in_the_dual():
    y, G = blocks(6, 6) + 0.1 * random(6, 6), Gradient((6, 6))
    D = dense(G, (6, 6))
    expected = optimum(lambda x: cp.sum_squares(x - y.numpy().ravel()) / 2 + 0.1 * cp.norm1(D @ x), size=36)
    terms = [(lambda v, step: (v + step * y) / (1 + step), None), (shrink(0.1), G)]
    assert_reaches(convex.sum_admm(terms, y), expected.reshape(6, 6))
    assert_reaches(convex.dual_proximal_gradient(lambda s: y - s, shrink(0.1), G, y), expected.reshape(6, 6))


@pytest.mark.parametrize("b", [random(10, seed=3), torch.zeros(10).double()])
def test_dual_gradient_projects_onto_a_subspace(b):
    result = convex.dual_gradient(lambda s: Y - s / 3, A.T, b, curvature=3)
    assert_reaches(result, Y - torch.linalg.pinv(A.T) @ (A.T @ Y - b))


def test_the_conjugate_of_a_norm_is_the_indicator_of_its_dual_ball():
    np.testing.assert_allclose(convex.conjugate(shrink(0.5))(Y, 3.0), Y.clamp(-0.5, 0.5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_consensus(lasso, dtype):
    proxes = list(map(least_squares, A.chunk(4), Y.to(dtype).chunk(4)))
    result = convex.consensus(proxes, torch.zeros(10, dtype=dtype), prox=shrink(2))
    assert_reaches(result, lasso)
    assert result.x.dtype == dtype


def test_processes_agree_with_each_other_and_with_one_process():
    proxes, x0 = list(map(least_squares, (30 * A).chunk(4), Y.chunk(4))), torch.zeros_like(A[0])
    gate, posted, shapes = threading.Barrier(2, timeout=20), [None, None], []

    def run(rank):
        def average(x):
            posted[rank] = x
            shapes.append(x.shape)
            gate.wait()
            mean = (posted[0] + posted[1]) / 2
            gate.wait()
            return x.copy_(mean)

        return convex.consensus(proxes[rank::2], x0, prox=shrink(60), average=average, processes=2)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    alone = convex.consensus(proxes, x0, prox=shrink(60))
    assert torch.equal(first.x, second.x) and first.settings == second.settings
    assert first.iterations == alone.iterations == shapes.count(x0.shape) / 2
    assert_reaches(first, alone.x, 1e-10)


def ball(x):
    return x / x.norm().clamp_min(1)


@pytest.mark.parametrize("point", [Y, torch.full_like(Y, 0.1)])
def test_projection_onto_an_intersection(point):
    expected = optimum(lambda x: cp.sum_squares(x - point.numpy()), lambda x: [cp.norm(x) <= 1, x >= 0, x <= 0.3], 24)
    assert_reaches(convex.project(point, [ball, lambda x: x.clamp(0, 0.3)]), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_empty_intersection_is_reported(dtype):
    with pytest.raises(convex.InfeasibleError):
        convex.project(Y.to(dtype), [ball, lambda x: x.clamp_min(0.5)], max_iter=300)
    assert not convex.project(Y.to(dtype), [ball, lambda x: x.clamp_min(0.2)], max_iter=3).converged
