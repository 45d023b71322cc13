"""Deblurring under a blur that varies over the frame: given as a grid, found as a roll, or as a depth of focus."""

import numpy as np
import pytest
import torch
from scipy import signal

import pnp
from lab.benchmark import camera
from lab.benchmark.quality_shaken import psnr_at_best_shift
from pnp.errors import InputError
from pnp.tasks.image.blind.judge import Judge
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.roll.path import as_grid
from pnp.tasks.image.kernels import joined
from tests.blur_support import CAMERA, GREY_ASTRONAUT, hook, likeness, photographed
from tests.support import psnr, sample

SHAKE = hook(9, 13)
GRID = np.array([[SHAKE, SHAKE.T], [SHAKE[::-1], SHAKE[:, ::-1]]])


def unevenly_photographed(scene):
    corners = np.array([[signal.convolve2d(scene, kernel, "valid") for kernel in row] for row in GRID])
    down, across = (np.linspace((1, 0), (0, 1), side) for side in corners.shape[2:])
    frame = np.einsum("hr,wc,rchw->hw", down, across, corners)
    return np.random.default_rng(0).normal(frame, 0.004), scene[6:-6, 6:-6]


@pytest.mark.parametrize("method", [{}, {"prior": "tv", "iterations": 30}], ids=str)
@pytest.mark.filterwarnings("ignore::pnp.errors.InputWarning")
def test_a_given_grid_beats_its_mean_kernel(method):
    frame, truth = unevenly_photographed(CAMERA[20:180, 50:230])
    result = pnp.deblur(frame, kernel_grid=3 * GRID, **method)
    assert psnr(result.image, truth) > psnr(pnp.deblur(frame, GRID.mean((0, 1)), **method).image, truth) + 2
    np.testing.assert_allclose(result.kernel, GRID)
    assert result.doubts == []


def test_tiles_know_where_they_lie():
    frame, truth = unevenly_photographed(CAMERA[60:150])
    whole, tiled = (pnp.deblur(frame, GRID, tile=tile) for tile in (1280, 125))
    assert tiled.settings["tiles"] == 2
    assert psnr(tiled.image, whole.image) > psnr(whole.image, truth) + 10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kernel_grid": SHAKE}, "rows, columns, height, width"),
        ({"kernel_grid": GRID * np.array([1, 0]).reshape(2, 1, 1)}, "row 1 and column 2"),
        ({"kernel_grid": GRID, "kernel": SHAKE}, "not both"),
        ({"kernel": SHAKE, "refocus": True}, "its own kernels"),
    ],
)
def test_what_cannot_be_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        pnp.deblur(CAMERA, **keywords)


def test_a_stacks_kernels_all_become_grids_if_one_is():
    both = joined([np.ones((1, 1)), GRID])
    assert both.shape == (2, *GRID.shape)
    np.testing.assert_array_equal(both[0, :, :, 6, 6], 1)


def test_a_pure_roll_draws_arcs_that_grow_from_the_middle():
    grid = as_grid(torch.tensor([[0.0, 0], [0, 0], [-10, 10]]), (300, 400), softness=0.35).numpy()
    places = np.arange(grid.shape[-1]) - grid.shape[-1] // 2
    corner = grid[0, 0]
    # At a corner of a 3-4-5 frame the light moves 20 pixels at right angles to the diagonal.
    spreads = np.sqrt([corner.sum(1) @ places**2, corner.sum(0) @ places**2])
    np.testing.assert_allclose(spreads, np.array([16, 12]) / 12**0.5, rtol=0.03)
    assert likeness(corner, grid[0, -1]) < 0.4


def test_a_roll_is_found_and_undone():
    scene = sample("astronaut", 352)
    time = np.linspace(-1, 1, 40)
    poses = np.stack([0.012 * time, 0.012 * (time**2 - 1 / 3), 0.025 * time], 1)
    photo = camera.developed(np.random.default_rng(0), camera.shaken(camera.to_light(scene), poses, 16))
    result = pnp.deblur(photo, gamma="srgb")
    truth = camera.luma(scene[16:-16, 16:-16])
    before, after = (psnr_at_best_shift(camera.luma(each / 255), truth, 16) for each in (photo, result.image))
    assert (result.settings["blur"], result.kernel.ndim) == ("rolled shake", 4)
    assert result.settings["roll"] == pytest.approx(0.05 * 160 * 2**0.5, rel=0.3)
    assert after > before + 1


def test_refocusing_sharpens_the_blurred_part_and_leaves_the_other():
    frame, truth = photographed(sample("astronaut", 320).mean(-1), pnp.io.read_kernel("disk:3.5"), 0.002)
    frame[:, 170:] = truth[:, 170:]
    result = pnp.deblur(frame, refocus=True)
    assert psnr(result.image[:, :140], truth[:, :140]) > psnr(frame[:, :140], truth[:, :140]) + 2
    assert np.mean(result.image[:, 205:] == frame[:, 205:]) > 0.5
    assert psnr(result.image[:, 205:], truth[:, 205:]) > 35
    assert result.settings["blur_radius"] == pytest.approx(3.5, abs=0.8)


@pytest.mark.parametrize("scene", [CAMERA, GREY_ASTRONAUT], ids=["camera", "astronaut"])
def test_the_judge_expects_most_of_the_right_kernel_and_a_loss_for_a_sharp_photograph(scene):
    kernel = hook(16, 21)
    frame, truth = photographed(scene, kernel)

    def gain(image, tried):
        photo = Photograph(torch.from_numpy(image).float(), torch.ones(image.shape, dtype=torch.bool), False)
        return Judge(photo).verdict(torch.from_numpy(tried.copy()).float()).gain

    assert gain(frame, kernel) > max(1, gain(frame, kernel[::-1, ::-1]) + 0.5, gain(frame, kernel.T) + 1)
    assert gain(truth, kernel) < -3
