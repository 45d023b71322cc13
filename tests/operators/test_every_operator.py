import numpy as np
import pytest
import torch

from pnp.errors import InputError
from pnp.operators import Gradient
from pnp.operators.spectral import filtered
from tests.support import OPERATORS, build, dense, flat, random


@pytest.fixture(params=[(7, 7), (8, 8), (5, 8)], ids=str)
def shape(request):
    return request.param


@pytest.fixture(params=OPERATORS)
def case(request, shape):
    A, dtype = build(request.param, shape)
    return A, random(*A.shape, dtype=dtype), dense(A, A.shape, dtype)


def test_the_adjoint_is_the_transpose(case):
    A, x, matrix = case
    y = A(x)
    np.testing.assert_allclose(dense(A.adjoint, y.shape, y.dtype), matrix.T, atol=1e-12)


def test_the_norm_is_the_largest_singular_value(case):
    A, _, matrix = case
    assert A.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=2e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_solve_satisfies_the_dense_equations(case, smooth):
    A, rhs, matrix = case
    T = Gradient(A.shape) if smooth else None
    penalty = dense(T, A.shape, rhs.dtype) if smooth else np.eye(matrix.shape[1])
    system = matrix.T @ matrix + 0.3 * penalty.T @ penalty
    rhs = rhs - rhs.mean()  # in the range even where constants are a null space
    np.testing.assert_allclose(system @ flat(A.solve(rhs, 0.3, T)), flat(rhs), atol=1e-8)


def test_gradients_match_finite_differences(case):
    A, x, _ = case
    assert torch.autograd.gradcheck(A, x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradcheck(A.adjoint, A(x).detach().requires_grad_(), fast_mode=True)


def test_the_factors_multiply_back_and_the_first_only_drops_entries(case):
    A, x, _ = case
    selection, rest = A.factors()
    torch.testing.assert_close(selection(rest(x)), A(x))
    data = random(*rest(x).shape)
    kept = selection.adjoint(selection(data))
    assert ((kept == data) | (kept == 0)).all()


def test_the_declared_structure_is_that_of_the_normal_matrix(case):
    A, x, matrix = case
    forms = [A.normal(x)]
    if A.normal_diagonal(x) is not None:
        forms.append(A.normal_diagonal(x) * x)
    if A.circulant:
        forms.append(filtered(x, A.normal_spectrum(x), len(A.shape)))
    for form in forms:
        np.testing.assert_allclose(flat(form), matrix.T @ matrix @ flat(x), atol=1e-10)


def test_a_batch_equals_its_items_in_single_precision(case):
    A, x, _ = case
    batch = random(2, 3, *A.shape, dtype=torch.complex64 if x.is_complex() else torch.float32)
    assert A.adjoint(A(batch)).dtype == batch.dtype
    for index in np.ndindex(2, 3):
        torch.testing.assert_close(A.adjoint(A(batch))[index], A.adjoint(A(batch[index])))


def test_a_wrong_shape_is_named(case):
    with pytest.raises(InputError, match=r"not \(3, 2\)"):
        case[0](torch.zeros(3, 2))
