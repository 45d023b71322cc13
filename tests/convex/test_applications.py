"""The applications against CVXPY, closed forms and planted answers."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from pnp import convex
from pnp.errors import InputError

LOSSES = {
    "lasso": lambda fit, y: cp.sum_squares(fit - y) / 2,
    "robust_regression": lambda fit, y: cp.norm1(fit - y),
    "hinge_classifier": lambda fit, y: cp.sum(cp.pos(1 - cp.multiply(y, fit))),
}
DESIGNS = {
    "plain": lambda A: A,
    "scaled": lambda A: A * np.logspace(-3, 3, A.shape[1]),
    "correlated": lambda A: A[:, :1] + 0.01 * A,
    "repeated": lambda A: np.column_stack([A[:, :-2], A[:, 0], 0 * A[:, 0]]),
}


def regression(shape, design="plain", noise=0.1):
    rng = np.random.default_rng(0)
    A = DESIGNS[design](rng.normal(size=shape))
    y = A @ (rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.3))
    return A, y + noise * y.std() * rng.normal(size=len(y))


def assert_optimal(result, x, objective, constraints=(), informative_gap=True):
    x.value = result.x
    ours = objective.value
    best = cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")
    assert result.converged
    assert ours <= best + 2e-5 * abs(best)
    assert ours - result.gap <= best + 1e-7 * abs(best)  # the certificate is a true bound
    if informative_gap:
        assert result.gap <= 1e-5 * abs(ours)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("shape", [(20, 50), (50, 15)])
@pytest.mark.parametrize(("unit", "share"), [(1, 0.1), (1e4, 1e-3), (1e-4, 1e-6)])
def test_regression_matches_cvxpy(name, design, shape, unit, share):
    A, y = regression(shape, design)
    y = np.sign(y) if name == "hinge_classifier" else unit * y
    weight = share * np.abs(A.T @ (y if name == "lasso" else np.sign(y))).max()
    result, x = getattr(convex, name)(A, y, weight), cp.Variable(shape[1])
    assert_optimal(result, x, LOSSES[name](A @ x, y) + weight * cp.norm1(x))


@pytest.mark.parametrize("name", LOSSES)
def test_extreme_weights(name):
    A, y = regression((50, 15), noise=2)
    y, x = np.sign(y), cp.Variable(15)
    assert_optimal(getattr(convex, name)(A, y, 0), x, LOSSES[name](A @ x, y), informative_gap=False)
    assert not getattr(convex, name)(A, y, 1e12).x.any()


def test_a_fit_has_converged_exactly_when_its_gap_is_within_the_tolerance():
    A, y = regression((20, 50))
    reasons = set()
    for steps in range(1, 15):
        result = convex.lasso(A, y, 1, max_iter=steps)
        objective = np.sum((A @ result.x - y) ** 2) / 2 + np.abs(result.x).sum()
        assert result.converged == (result.stop_reason == "converged") == (result.gap < 1e-6 * objective)
        reasons.add(result.stop_reason)
    assert reasons == {"max_iter", "converged"}


def test_lasso_with_orthonormal_columns_is_a_soft_threshold():
    A, y = regression((30, 12))
    Q = np.linalg.qr(A)[0]
    expected = np.sign(Q.T @ y) * np.maximum(np.abs(Q.T @ y) - 1, 0)
    x = convex.lasso(Q, y, 1).x
    np.testing.assert_allclose(x, expected, atol=1e-6)
    np.testing.assert_array_equal(x == 0, expected == 0)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("shape", [(20, 50), (50, 15)])
def test_basis_pursuit_matches_cvxpy(design, shape):
    A, y = regression(shape, design, noise=0)
    result, x = convex.basis_pursuit(A, y), cp.Variable(shape[1])
    assert np.linalg.norm(A @ result.x - y) < 1e-6 * np.linalg.norm(y)
    assert_optimal(result, x, cp.norm1(x), [A @ x == y])


def test_basis_pursuit_tells_contradiction_from_rounding():
    with pytest.raises(convex.InfeasibleError, match="infeasible"):
        convex.basis_pursuit(*regression((50, 15)))
    assert convex.basis_pursuit(*(each.astype("f4") for each in regression((50, 15), noise=0))).converged


def test_zero_data_give_zero():
    A, y = regression((20, 50))
    for result in convex.lasso(A, 0 * y, 1), convex.basis_pursuit(A, 0 * y), convex.robust_pca(0 * A):
        assert result.converged and not result.x.any()


@pytest.mark.parametrize(("samples", "spread", "weight"), [(40, 0, 0.1), (4, 0, 0.01), (40, 1.5, 0.1), (4, 1.5, 1)])
def test_graphical_lasso_matches_cvxpy(samples, spread, weight):
    data = np.random.default_rng(0).normal(size=(samples, 7)) * np.logspace(-spread, spread, 7)
    S, X = data.T @ data / samples, cp.Variable((7, 7), symmetric=True)
    objective = -cp.log_det(X) + cp.trace(S @ X) + weight * cp.sum(cp.abs(X))
    assert_optimal(convex.graphical_lasso(S, weight), X, objective)


@pytest.mark.parametrize("weight", [1e-5, 1e-2, 1e7])
def test_graphical_lasso_is_stationary_on_singular_badly_scaled_data(weight):
    data = np.random.default_rng(0).normal(size=(10, 20)) * np.logspace(-3, 3, 20)
    S = data.T @ data / 10
    result = convex.graphical_lasso(S, weight)
    assert result.converged
    assert np.sum(S * result.x) + weight * np.abs(result.x).sum() == pytest.approx(20, rel=1e-3)
    np.testing.assert_allclose(np.linalg.inv(result.x).diagonal(), S.diagonal() + weight, rtol=1e-2)


@pytest.mark.parametrize(
    "change", [lambda M: M, lambda M: 1e-4 * M.T, lambda M: M + 100, lambda M: M * np.logspace(-3, 3, 6)]
)
def test_robust_pca_matches_cvxpy(change):
    M = change(np.random.default_rng(0).normal(size=(10, 6)))
    L = cp.Variable(M.shape)
    assert_optimal(convex.robust_pca(M), L, cp.normNuc(L) + cp.sum(cp.abs(M - L)) / 10**0.5)


@pytest.mark.parametrize("size", [10, 1e5])
def test_robust_pca_recovers_a_low_rank_matrix(size):
    rng = np.random.default_rng(0)
    L = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 200))
    S = size * rng.uniform(-1, 1, L.shape) * (rng.random(L.shape) < 0.05)
    result = convex.robust_pca(L + S)
    assert np.linalg.norm(result.x - L) < 2e-5 * np.linalg.norm(L)
    assert np.linalg.norm(result.z - S) < 1e-4 * np.linalg.norm(S)


@pytest.mark.parametrize(("rows", "atoms", "unit"), [(20, 10, 1), (20, 30, 1e4)])
def test_dictionary_learning_finds_planted_atoms_despite_outliers(rows, atoms, unit):
    rng = np.random.default_rng(0)
    D = rng.normal(size=(rows, atoms))
    D /= np.linalg.norm(D, axis=0)
    X = D @ (rng.normal(size=(atoms, 1000)) * (rng.random((atoms, 1000)).argsort(0) < 3))
    result = convex.robust_dictionary(unit * (X + 10 * rng.normal(size=X.shape) * (rng.random(X.shape) < 0.05)), atoms)
    assert np.abs(result.x.T @ D).max(0).min() > 0.999
    assert np.median(np.abs(result.x @ result.z / unit - X)) < 0.01


def test_the_result_is_of_the_inputs_kind():
    A, y = regression((20, 50))
    expected = convex.lasso(A, y, 1).x
    single = convex.lasso(torch.tensor(A, dtype=torch.float32, requires_grad=True), torch.tensor(y), 1).x
    assert expected.dtype == np.float64 and single.dtype == torch.float32
    np.testing.assert_allclose(single, expected, atol=1e-4)
    assert convex.robust_pca(A.astype("f4")).x.dtype == np.float32
    np.testing.assert_allclose(convex.graphical_lasso([[3, 0], [0, 1]], 1).x, np.diag([0.25, 0.5]), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: convex.lasso(np.eye(3), np.ones(2), 1), "3 rows"),
        (lambda: convex.lasso(np.eye(2), [1, np.nan], 1), "NaN"),
        (lambda: convex.lasso(np.eye(2), [1, 1], -1), "weight"),
        (lambda: convex.lasso(1j * np.eye(2), [1, 1], 1), "real"),
        (lambda: convex.lasso("A", [1, 1], 1), "array"),
        (lambda: convex.hinge_classifier(np.eye(2), [0, 1], 1), "labels"),
        (lambda: convex.graphical_lasso(np.ones((2, 3)), 1), "square"),
        (lambda: convex.graphical_lasso([[1, 0.5], [0, 1]], 1), "symmetric"),
        (lambda: convex.graphical_lasso(np.ones((2, 2)), 0), "definite"),
        (lambda: convex.robust_pca(np.ones(3)), "matrix"),
        (lambda: convex.robust_dictionary(np.eye(3), 0), "atoms"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize("shape", [(41, 40), (20, 50)])
def test_lasso_without_a_weight_is_least_squares(shape):
    A, y = regression(shape, "scaled")
    result, best = convex.lasso(A, 1e4 * y, 0), np.linalg.lstsq(A, y)[0]
    assert result.converged
    assert np.linalg.norm(A @ (result.x / 1e4 - best)) < 1e-6 * np.linalg.norm(y)
