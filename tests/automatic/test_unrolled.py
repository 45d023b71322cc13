from copy import deepcopy
from unittest import mock

import numpy as np
import pytest
import torch

import pnp
from lab.training.captures import Example
from lab.training.unrolled import through_steps
from pnp.automatic.tiling import tiled
from pnp.networks.hypernetwork import Conditions, band_gains
from pnp.networks.unrolled import bundled_unrolled
from pnp.operators import Blur, Downsample, Mask
from pnp.operators.mask import Window
from pnp.operators.transfer_curves import TransferCurve
from pnp.priors import load_denoiser
from pnp.solvers.unrolled_problem import Problem
from pnp.tasks.image.scenes import _scene_side
from tests.blur_support import ASTRONAUT, CAMERA, hook, photographed
from tests.support import kernel, pattern, psnr, random

SHAKE = hook(8, 13)
FRAME, TRUTH = photographed(CAMERA[40:130, 80:170], SHAKE, 0.01)
CONDITIONS = Conditions(0.01, kernel_error=1e-3, kernel_power=0.05, is_grey=True)


def simulated(A, is_grey):
    image = CAMERA[60:108, 100:148, None] if is_grey else ASTRONAUT[40:88, 80:128]
    truth = torch.from_numpy(image).movedim(-1, 0).float()
    y = A(truth)
    conditions = CONDITIONS._replace(kernel_power=float(A.kernel.square().sum()), is_grey=is_grey)
    if isinstance(A, Downsample):
        conditions = conditions._replace(factor=A.factor)
    else:
        conditions = conditions._replace(gains=band_gains(A.kernel.numpy()))
    return Example(Problem(A, y, A.first_guess(y), TransferCurve(), conditions), truth, torch.ones_like(truth))


def test_the_data_step_solves_its_normal_equations(monkeypatch):
    monkeypatch.setattr("pnp.solvers.unrolled_problem._FIRST_CG_STEPS", 60)
    shape = (8, 8)
    A = Mask(pattern((6, 6))) @ Window(shape, (6, 6), (1, 1)) @ Blur(kernel(3, 3), shape)
    guess = random(1, *shape)
    y = A(random(1, *shape, seed=4))
    step = bundled_unrolled(True).planner(CONDITIONS)[0]._replace(relaxation=1.0)
    problem = Problem(A, y, guess, TransferCurve(), CONDITIONS)

    matrix = np.stack([A(unit.view(1, *shape)).flatten() for unit in torch.eye(64).double()], 1)
    waves = 4 * np.sin(np.pi * np.fft.fftfreq(8)) ** 2
    eigenvalues = step.penalty(torch.from_numpy(np.add.outer(waves, waves))).numpy().ravel()
    fourier = np.kron(*[np.fft.fft(np.eye(8), norm="ortho")] * 2)
    penalty = (fourier.conj().T * eigenvalues @ fourier).real
    rhs = matrix.T @ y.numpy().ravel() + penalty @ guess.numpy().ravel()
    expected = np.linalg.solve(matrix.T @ matrix + penalty, rhs)
    np.testing.assert_allclose(problem.data_step(problem.first_state(), step).ravel(), expected, atol=1e-5)


def test_the_direct_solves_of_an_open_frame_agree_with_many_steps_of_conjugate_gradients(monkeypatch):
    y = torch.from_numpy(FRAME[None])
    shape = tuple(side + 14 for side in FRAME.shape)
    A = Window(shape, FRAME.shape, (6, 6)) @ Blur(SHAKE, shape)
    problem = Problem(A, y, A.first_guess(y), TransferCurve(), CONDITIONS)
    step = bundled_unrolled(True).planner(CONDITIONS)[0]._replace(relaxation=1.0)
    direct = problem.data_step(problem.first_state(), step)
    monkeypatch.setattr("pnp.operators.margins._WIDEST_BAND", 0)
    monkeypatch.setattr("pnp.solvers.unrolled_problem._FIRST_CG_STEPS", 60)
    assert psnr(direct, problem.data_step(problem.first_state(), step)) > 50


@pytest.mark.parametrize("A", [Blur(SHAKE, (48, 48)), Downsample((48, 48), 2)], ids=["blur", "reduction"])
@pytest.mark.parametrize("is_grey", [True, False], ids=["grey", "colour"])
def test_the_trainer_and_the_library_take_the_same_steps(A, is_grey):
    example = simulated(A, is_grey)
    ours = pnp.solvers.unrolled(A, example.problem.light, 0.01, kernel_error=1e-3).image
    torch.testing.assert_close(ours, through_steps(bundled_unrolled(is_grey), [example])[0], atol=1e-4, rtol=0)


def test_the_hidden_state_helps():
    example = simulated(Blur(SHAKE, (48, 48)), is_grey=False)
    forgetful = deepcopy(bundled_unrolled(False))
    forgetful.head_notes.weight.zero_()
    with_state, without = (through_steps(network, [example])[0] for network in (bundled_unrolled(False), forgetful))
    assert psnr(with_state, example.truth) > psnr(without, example.truth) + 0.1


def test_each_tile_reads_its_own_hidden_state(monkeypatch):
    frame, _ = photographed(np.hstack([ASTRONAUT[:56], ASTRONAUT[56:112], ASTRONAUT[112:168]])[:, :420], SHAKE, 0.01)
    whole = pnp.deblur(frame, SHAKE).image
    monkeypatch.setattr("pnp.networks.fitting._TILE", 192)
    assert 50 < psnr(pnp.deblur(frame, SHAKE).image, whole) < np.inf


@pytest.mark.parametrize("side", [9, 71])
def test_the_gains_of_a_gaussian_follow_its_closed_form(side):
    width = 1.0  # pixels; a narrower one would alias
    offsets = np.arange(side) - side // 2
    bell = np.exp(-(offsets[:, None] ** 2 + offsets**2) / (2 * width**2))
    middle, high, highest = band_gains(bell / bell.sum())
    # The logarithm of its power is −(2π·width·f)², and the mean of f² over a ring is that of its two edges.
    expected = [-((2 * np.pi * width) ** 2) * (inner**2 + outer**2) / 2 for inner, outer in ((0.1, 0.22), (0.22, 0.36))]
    assert [middle, high] == pytest.approx(expected, rel=0.04)
    assert highest < high
    assert band_gains(np.ones((1, 1))) == pytest.approx((0, 0, 0), abs=1e-5)


@pytest.mark.parametrize(("true_kernel", "overlap"), [(SHAKE, 32), (hook(10, 13), 32 + 2 * 13)])
@pytest.mark.filterwarnings("ignore::pnp.errors.InputWarning")
def test_tiles_overlap_more_under_a_wrong_kernel(true_kernel, overlap):
    frame, _ = photographed(CAMERA[20:180, 60:220], true_kernel, 0.005)
    with mock.patch("pnp.tasks.image.scenes.tiled", wraps=tiled) as spy:
        pnp.deblur(frame, SHAKE)
    *_, margin = spy.call_args.args
    assert margin == overlap


def test_a_long_scene_holds_its_frame_with_little_to_spare():
    spare = np.array([_scene_side(least) - least for least in range(1000, 1500)])
    assert spare.min() == 0 and spare.mean() < 12  # with no factor above 7, it is 20


def test_they_are_the_default_and_few():
    seen = []
    result = pnp.deblur(FRAME, SHAKE, callback=lambda step: seen.append((step.iteration, step.max_iter)))
    assert seen == [(step, 5) for step in range(1, 6)]
    assert (result.settings["trained_steps"], result.converged, result.stop_reason) == (True, True, "schedule")
    assert {"prior", "solver", "sigma", "weight", "denoiser_sigmas", "iterations"} <= result.settings.keys()
    assert result.settings["solver"] == "unrolled"
    assert psnr(result.image, TRUTH) > psnr(FRAME, TRUTH) + 6
    np.testing.assert_array_equal(pnp.deblur(FRAME, SHAKE, solver="unrolled").image, result.image)
    assert pnp.upscale(ASTRONAUT[:24, :24]).iterations == 5


@pytest.mark.parametrize(
    ("keywords", "iterations"),
    [({"iterations": 3}, 3), ({"prior": load_denoiser()}, 16), ({"solver": "admm"}, 16), ({"sigma": 0.4}, 16)],
    ids=["iterations", "checkpoint", "solver", "noise beyond the training"],
)
@pytest.mark.filterwarnings("ignore::pnp.errors.InputWarning")
def test_other_choices_get_the_plain_schedule(keywords, iterations):
    result = pnp.deblur(FRAME[:40, :40], SHAKE, **keywords)
    assert "trained_steps" not in result.settings
    assert (result.settings["solver"], result.iterations) == ("admm", iterations)


@pytest.mark.parametrize(
    "run",
    [
        lambda **named: pnp.deblur(FRAME, SHAKE, prior="tv", **named),
        lambda **named: pnp.deblur(FRAME, SHAKE, iterations=3, **named),
        lambda **named: pnp.denoise(FRAME, **named),
        lambda **named: pnp.solvers.unrolled(Mask(torch.ones(8, 8)), torch.ones(8, 8), 0.01),
    ],
    ids=["another prior", "iterations", "no blur", "another operator"],
)
def test_it_is_refused_by_name_where_it_cannot_run(run):
    with pytest.raises(pnp.InputError, match="unrolled"):
        run(solver="unrolled")


def test_the_check_is_of_the_image_that_is_returned(monkeypatch):
    assert not pnp.deblur(FRAME, SHAKE).doubts
    monkeypatch.setattr("pnp.tasks.image.scenes.without_ghosts", lambda restored, *_: restored.flip(-1))
    with pytest.warns(pnp.InputWarning):
        assert [each.code for each in pnp.deblur(FRAME, SHAKE).diagnostics] == ["misfit"]


def test_more_strength_is_smoother():
    slopes = [abs(np.diff(pnp.deblur(FRAME, SHAKE, strength=strength).image)).mean() for strength in (0.5, 1, 2, 8)]
    assert slopes == sorted(slopes, reverse=True)


def test_two_or_four_channels_are_restored_as_grey_images():
    frames = np.stack([FRAME, 1 - FRAME], -1)
    image = pnp.deblur(frames, SHAKE).image
    assert psnr(image[..., 0], TRUTH) > psnr(FRAME, TRUTH) + 4


def test_gradients_reach_the_image():
    frame = torch.tensor(FRAME[:32, :32], requires_grad=True)
    pnp.deblur(frame, SHAKE, sigma=0.01).image.mean().backward()
    assert float(frame.grad.sum()) == pytest.approx(1, abs=0.05)  # an offset passes through
