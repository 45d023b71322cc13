"""Against the direct sum. tests/support.py adds the checks that every operator gets."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pnp.errors import InputError
from pnp.operators import Fourier, NonUniformFourier, nufft
from pnp.operators.fourier import SoftSense
from pnp.operators.krylov import conjugate_gradients
from tests.mri_support import body, direct_sum, ring_coils, spirals, spokes
from tests.support import dense, psnr, random


def scattered(seed, reach=12):
    return np.random.default_rng(seed).uniform(-reach, reach, (3, 40, 2))


@pytest.mark.parametrize("shape", [(8, 8), (9, 14), (16, 7), (1, 5)], ids=str)
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-11), (torch.complex64, 2e-5)])
def test_it_is_the_direct_sum_at_any_frequency(shape, dtype, error):
    points, x, maps = scattered(0), random(*shape, dtype=dtype), random(2, *shape, dtype=dtype, seed=1)
    y = NonUniformFourier(points, shape, maps)(x)
    assert y.dtype == dtype
    np.testing.assert_allclose(y, direct_sum((maps * x).numpy(), points), atol=error)


@pytest.mark.parametrize("shape", [(6, 8), (7, 5)], ids=str)
def test_on_whole_numbers_it_is_the_cartesian_transform(shape):
    grid = np.stack(np.meshgrid(*[np.arange(side) - side // 2 for side in shape], indexing="ij"), -1)
    A, x = NonUniformFourier(grid, shape), random(*shape)
    torch.testing.assert_close(A(x), Fourier(torch.ones(shape))(x))
    np.testing.assert_allclose(A.density(), 1, atol=1e-4)
    np.testing.assert_allclose(A.first_guess(A(x)), x, atol=1e-4)


@pytest.mark.parametrize("shape", [(12, 12), (9, 14), (2, 3)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 5e-6), (torch.complex128, 1e-11)], ids=str)
def test_the_twin_gives_the_sums_themselves(shape, dtype, tolerance):
    sums = NonUniformFourier(scattered(1), shape)._sums
    places = np.indices(shape).reshape(2, -1) - np.array(shape)[:, None] // 2
    matrix = torch.from_numpy(np.exp(-1j * sums.radians.T @ places)).to(dtype)
    x, y = random(2, *shape, dtype=dtype), random(2, 120, dtype=dtype)
    twin = sums.twin(x)
    for found, exact in ((twin.to_samples(x), x.flatten(1) @ matrix.T), (twin.to_pixels(y), y @ matrix.conj())):
        assert (found.flatten(1) - exact).norm() < tolerance * exact.norm()


def test_the_twin_has_gradients():
    x, y = random(5, 6, dtype=torch.complex128), random(120, dtype=torch.complex128)
    twin = NonUniformFourier(scattered(1), (5, 6))._sums.twin(x)
    assert torch.autograd.gradcheck(twin.to_samples, x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradcheck(twin.to_pixels, y.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("coils", [1, 3])
def test_the_adjoint_gives_the_same_bits_every_time_on_any_number_of_threads(coils, monkeypatch):
    A = NonUniformFourier(spokes(40, 32), (32, 32), ring_coils(coils, 32))
    y = A(random(32, 32, dtype=torch.complex128))
    expected = A.adjoint(y)
    for threads in (1, 2, 3, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert all(torch.equal(A.adjoint(y), expected) for _ in range(5))


def test_the_maps_have_a_gradient_and_may_change():
    x, maps = random(6, 6, dtype=torch.complex128), random(2, 6, 6, dtype=torch.complex128, seed=1)
    A = NonUniformFourier(scattered(2), (6, 6), maps)
    before = A.normal(x)
    maps *= 2
    torch.testing.assert_close(A.normal(x), 4 * before)

    def both(maps):
        A = NonUniformFourier(scattered(2), (6, 6), maps)
        return A(x), A.normal(x)

    assert torch.autograd.gradcheck(both, maps.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("points", [spokes(80, 48), spirals(12, 4, 48)], ids=["radial", "spiral"])
def test_gridding_gives_the_image_in_its_own_units(points):
    image = body(48)
    y = torch.tensor(direct_sum(image, points))
    weights = np.random.default_rng(0).uniform(0.5, 1, y.shape)
    assert psnr(NonUniformFourier(points, (48, 48)).first_guess(y), image) > 27
    assert psnr(NonUniformFourier(points, (48, 48), weights=weights).first_guess(y * weights), image) > 27


def test_the_density_is_its_definition():
    points = scattered(3, reach=4).reshape(-1, 2)
    rows = direct_sum(np.eye(56).reshape(56, 7, 8), points).T
    expected = (abs(rows @ rows.conj().T) ** 2).sum(1)
    np.testing.assert_allclose(NonUniformFourier(points, (7, 8)).density(), expected, rtol=1e-4)


@pytest.mark.parametrize("coils", [None, 4])
def test_the_preconditioner_helps(coils):
    A = NonUniformFourier(spokes(30, 32), (32, 32), coils and ring_coils(coils, 32))
    x = random(32, 32, dtype=torch.complex128)
    rhs = A.normal(x) + 0.1 * x
    ours = A.prepare_solve([(0.1, Fourier(torch.ones(32, 32)))], rhs, steps=8)(rhs, 0 * x)
    plain = conjugate_gradients(lambda v: A.normal(v) + 0.1 * v, rhs, 0 * x, lambda r: r, 0, 8)
    assert (ours - x).norm() < 0.7 * (plain - x).norm()


def test_two_sets_of_maps_have_an_exact_adjoint():
    A = SoftSense(random(4, 5) > 0, random(2, 3, 4, 5, dtype=torch.complex128))
    matrix = dense(A, (2, 4, 5), torch.complex128)
    np.testing.assert_allclose(dense(A.adjoint, (1, 3, 4, 5), torch.complex128), matrix.T, atol=1e-12)
    np.testing.assert_allclose(dense(A.normal, (2, 4, 5), torch.complex128), matrix.T @ matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((5, 3)), (4, 4)), "samples, 2"),
        ((np.ones((0, 2)), (4, 4)), "samples, 2"),
        (([[0, np.nan]], (4, 4)), "NaN"),
        ((np.ones((5, 2)), 4), "two whole numbers"),
        ((np.ones((5, 2)), (4, 4), np.ones((2, 4, 5))), "coil maps"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        NonUniformFourier(*arguments)


def test_on_macos_finufft_is_never_loaded(monkeypatch):
    x = random(8, 8, dtype=torch.complex128)
    usual = NonUniformFourier(scattered(1), (8, 8))
    expected = usual(x), usual.normal(x), usual.first_guess(usual(x))
    monkeypatch.setattr(nufft, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(nufft, "has_finufft", nufft.has_finufft.__wrapped__)
    monkeypatch.setitem(sys.modules, "finufft", None)
    A = NonUniformFourier(scattered(1), (8, 8))
    torch.testing.assert_close((A(x), A.normal(x), A.first_guess(A(x))), expected, atol=1e-4, rtol=0)
