"""Regularisation by denoising, against closed forms and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import pnp
from pnp.priors import SoftThreshold, load_denoiser
from pnp.solvers import red
from tests.support import MEASUREMENTS, blocks, build, dense, flat, kernel, psnr, random, sample

SHAPE, WEIGHT, SIGMA = (6, 7), 0.004, 0.1


def linear_denoiser(x, sigma):
    """A symmetric smoothing, which is stronger at a larger sigma."""
    smooth = x
    for axis in (-1, -2):
        smooth = (smooth.roll(1, axis) + 2 * smooth + smooth.roll(-1, axis)) / 4
    return x + 7 * sigma * (smooth - x)


def measured(operator):
    A, dtype = build(operator, SHAPE)
    clean = A(blocks(*SHAPE).to(dtype))
    return A, dtype, clean + 0.05 * random(*clean.shape, dtype=clean.dtype) * (clean != 0)


def closed_form(A, dtype, y, sigma):
    matrix = dense(A, SHAPE, dtype)
    smoothing = dense(lambda x: linear_denoiser(x, sigma), SHAPE, dtype)
    system = matrix.T @ matrix + WEIGHT / sigma**2 * (np.eye(len(smoothing)) - smoothing)
    return np.linalg.solve(system, matrix.T @ flat(y))


@pytest.mark.parametrize("operator", MEASUREMENTS)
def test_a_linear_denoiser_gives_the_closed_form(operator):
    A, dtype, y = measured(operator)
    result = red(A, y, linear_denoiser, WEIGHT, sigma=SIGMA, max_iter=1000, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(flat(result.image), closed_form(A, dtype, y, SIGMA), atol=1e-6)


@pytest.mark.parametrize(("keywords", "sigma"), [({}, 0.04), ({"sigmas": [0.14, 0.1, 0.07]}, 0.07)])
def test_sigma_is_the_default_or_the_last_of_a_schedule(keywords, sigma):
    A, dtype, y = measured("blur")
    result = red(A, y, linear_denoiser, WEIGHT, max_iter=1000, tol=1e-9, **keywords)
    np.testing.assert_allclose(flat(result.image), closed_form(A, dtype, y, sigma), atol=1e-6)


def test_a_soft_threshold_gives_the_huber_estimate():
    A, _, y = measured("blur")
    width, x = 0.6**2, cp.Variable(42)
    smoothed_l1 = cp.sum(cp.huber(x, width)) / (2 * width)
    cp.Problem(cp.Minimize(cp.sum_squares(dense(A, SHAPE) @ x - flat(y)) / 2 + 0.1 * smoothed_l1)).solve(cp.CLARABEL)
    result = red(A, y, SoftThreshold(), 0.1, sigma=0.6, max_iter=2000, tol=1e-8)
    np.testing.assert_allclose(flat(result.image), x.value, atol=1e-4)


@pytest.mark.parametrize("keywords", [{"sigma": 0}, {"sigma": float("nan")}, {"sigma": 0.1, "sigmas": [0.1]}])
def test_a_bad_sigma_is_refused(keywords):
    A, _, y = measured("blur")
    with pytest.raises(pnp.InputError, match="one sigma"):
        red(A, y, linear_denoiser, WEIGHT, **keywords)


def test_with_nothing_tuned_it_deblurs_about_as_well_as_the_default():
    scene, blur = sample("camera", 70), kernel(7, 7).numpy()
    truth = scene[3:-3, 3:-3]
    blurred = fftconvolve(scene, blur, "valid") + 0.01 * random(64, 64).numpy()
    ours, default = (psnr(pnp.deblur(blurred, blur, solver=solver).image, truth) for solver in ("red", None))
    assert ours > default - 0.5 > psnr(blurred, truth) + 4


def test_the_network_reaches_its_fixed_point():
    A, _ = build("blur", (32, 32))
    y = (A(torch.tensor(sample("camera", 32))) + 0.02 * random(32, 32)).float()
    denoiser = load_denoiser(precision="float32")
    x = red(A, y, denoiser, 2e-4, sigma=0.04, max_iter=150).image
    prior_force = 2e-4 / 0.04**2 * (x - denoiser(x, 0.04))
    assert (A.adjoint(A(x) - y) + prior_force).norm() < 0.01 * prior_force.norm()
