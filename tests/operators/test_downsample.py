import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image

from pnp.errors import InputError
from pnp.operators import Downsample, Gradient, Identity, Mask
from pnp.operators.mask import Window
from pnp.priors import TV
from pnp.solvers import admm, fista, lalm, salsa
from tests.support import blocks, dense, flat, kernel, pattern, random


def resized(image, shape):
    return np.asarray(Image.fromarray(image.numpy()).resize(shape[::-1], Image.Resampling.BICUBIC))


def open_boundary(A):
    return Window(A.out_shape, [size - 2 for size in A.out_shape], (1, 1)) @ A


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_default_is_pillows_bicubic_reduction(factor):
    scene = random(9 * factor, 12 * factor, dtype=torch.float32)
    A = Downsample(scene.shape, factor)
    assert A.margin == 2
    np.testing.assert_allclose(A(scene)[2:-2, 2:-2], resized(scene, A.out_shape)[2:-2, 2:-2], atol=1e-6)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_first_guess_is_pillows_bicubic_enlargement_over_the_gain(factor):
    small = random(9, 12, dtype=torch.float32)
    A = Downsample((9 * factor, 12 * factor), factor, 5 * kernel(3, 3))
    inside = np.s_[2 * factor : -2 * factor, 2 * factor : -2 * factor]
    np.testing.assert_allclose(5 * A.first_guess(small)[inside], resized(small, A.shape)[inside], atol=1e-5)


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [(1, 1), (4, 5), (7, 6)])
def test_a_symmetric_kernel_samples_a_ramp_at_the_middle_of_each_block(factor, size):
    weights = kernel(*size)
    rows, columns = np.indices((14 * factor, 14 * factor))
    ramp = rows + 100.0 * columns
    A = Downsample(ramp.shape, factor, (weights + weights.flip(0, 1)) / 2)
    block_means = ramp.reshape(14, factor, 14, factor).mean((1, 3))
    inside = np.s_[A.margin : 14 - A.margin, A.margin : 14 - A.margin]
    assert A.margin <= 4
    np.testing.assert_allclose(A(torch.tensor(ramp))[inside], block_means[inside], atol=1e-9)


@pytest.mark.parametrize("factor", [2, 3])
@pytest.mark.parametrize("size", [(5, 5), (4, 3)])
def test_corner_alignment_keeps_the_first_pixel_of_each_block(factor, size):
    scene = random(12, 18)
    A = Downsample(scene.shape, factor, kernel(*size), align="corner")
    blurred = scipy.ndimage.convolve(scene, kernel(*size), mode="wrap")
    np.testing.assert_allclose(A(scene), blurred[::factor, ::factor], atol=1e-12)
    torch.testing.assert_close(A.first_guess(A(scene))[::factor, ::factor], A(scene))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("factor", "small"), [(1, (4, 5)), (2, (4, 5)), (3, (4, 3)), (4, (3, 4))])
@pytest.mark.parametrize("transform", [Identity, Gradient])
def test_solves_match_a_dense_matrix(dtype, factor, small, transform):
    periodic = Downsample([factor * size for size in small], factor, kernel(4, 5))
    T = transform(periodic.shape)
    rhs = random(*periodic.shape, dtype=dtype)
    penalty = dense(T, T.shape, dtype)
    # One step of CG from zero would be far off, so the periodic solve is shown to be in closed form.
    for A, steps in [(periodic, 1), (open_boundary(periodic), None)]:
        matrix = dense(A, A.shape, dtype)
        expected = np.linalg.solve(matrix.T @ matrix + 0.03 * penalty.T @ penalty, flat(rhs))
        solved = A.prepare_solve([(0.03, T)], rhs, steps)(rhs, torch.zeros_like(rhs))
        np.testing.assert_allclose(flat(solved), expected, atol=1e-8)
        np.testing.assert_allclose(flat(A.normal(rhs)), matrix.T @ matrix @ flat(rhs), atol=1e-12)


@pytest.mark.parametrize("transform", [Identity, Gradient])
def test_each_item_has_its_own_penalty(transform):
    A = Mask(pattern((3, 4))) @ open_boundary(Downsample((10, 12), 2))
    T = transform(A.shape)
    rhs = random(2, 3, *A.shape)
    rho = torch.tensor([0.01, 0.5], dtype=torch.float64)
    x = A.solve(rhs, rho, T)
    torch.testing.assert_close(A.adjoint(A(x)) + rho.view(2, 1, 1, 1) * T.adjoint(T(x)), rhs)


def test_a_weak_gradient_penalty_keeps_its_accuracy_in_single_precision():
    scene = blocks(256, 256)
    A, T = Downsample(scene.shape, 2), Gradient(scene.shape)
    rhs = A.normal(scene) + 1e-3 * T.normal(scene)
    torch.testing.assert_close(A.solve(rhs.float(), 1e-3, T), scene.float(), atol=1e-4, rtol=0)


def test_a_few_steps_solve_an_open_boundary():
    scene = blocks(48, 48)
    A = open_boundary(Downsample(scene.shape, 3))
    rhs = A.normal(scene) + 1e-3 * scene
    solved = A.prepare_solve([(1e-3, Identity(A.shape))], rhs, 4)(rhs, torch.zeros_like(rhs))
    torch.testing.assert_close(solved, scene, atol=1e-3, rtol=0)


def test_the_spectrum_lies_above_the_normal_matrix():
    A = Downsample((6, 9), 3, kernel(4, 5))
    spectrum = A.normal_spectrum(random(6, 9))
    circulant = dense(lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * spectrum, A.shape), A.shape)
    matrix = dense(A, A.shape)
    assert np.linalg.eigvalsh(circulant - matrix.T @ matrix).min() > -1e-12
    assert spectrum.max() < 2 * np.linalg.norm(matrix, 2) ** 2


def test_solvers_with_and_without_the_solve_agree():
    scene = blocks(12, 12)
    A = open_boundary(Downsample(scene.shape, 2))
    y = A(scene) + 0.02 * random(*A.out_shape)
    images = [solver(A, y, TV(), 0.01, max_iter=300).image for solver in (admm, salsa, lalm, fista)]
    costs = [float((A(x) - y).square().sum() / 2 + 0.01 * TV().value(x)) for x in images]
    assert max(costs) < 1.005 * min(costs)


def test_the_solve_is_differentiable_in_the_kernel():
    def solved(weights):
        return Downsample((4, 6), 2, weights).solve(random(4, 6), 0.1, Gradient((4, 6)))

    assert torch.autograd.gradcheck(solved, kernel(3, 2).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shape": (9, 8), "factor": 2}, "multiples of 2"),
        ({"shape": (8, 8), "factor": 1.5}, "whole number"),
        ({"shape": (8, 8), "factor": 2, "kernel": np.zeros((3, 3))}, "all zero"),
        ({"shape": (8, 8), "factor": 2, "align": "left"}, "align"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        Downsample(**arguments)
