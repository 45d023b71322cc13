"""Good data come back no worse: what was removed is checked, and a few extreme values change nothing elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import pnp
from pnp import io
from pnp.automatic.options import Choices
from pnp.noise.likeness import inspect_removed
from pnp.noise.masks import masked_region
from pnp.noise.models import CoarseNoise, NonGaussianNoise, PhotonNoise
from pnp.noise.profile import Profile
from pnp.noise.specks import find_specks
from pnp.tasks.image import attempts
from pnp.tasks.image.denoise import Denoise
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.removed import expected_in
from tests.support import sample

SCENE = sample("camera", 128)
KERNEL = io.read_kernel("gaussian:1")
ROWS, COLUMNS = np.indices(SCENE.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def noisy(scene, sigma, seed=0):
    return np.random.default_rng(seed).normal(scene, sigma)


def lattice(period):
    turns = 0.3 + np.arange(3) * np.pi / 3
    return 0.5 + 0.12 * sum(np.cos(2 * np.pi / period * (COLUMNS * np.cos(a) + ROWS * np.sin(a))) for a in turns)


def code(module):
    bits = np.random.default_rng(module).integers(0, 2, SCENE.shape)
    return np.kron(bits, np.ones((module, module)))[:128, :128]


def blurred(scene):
    return ndimage.convolve(scene, KERNEL / KERNEL.sum())


def halved(scene):
    return scene.reshape(64, 2, 64, 2).mean((1, 3))


@pytest.mark.parametrize("scene", [lattice(3), lattice(5), code(2), code(3)], ids=["3", "5", "code 2", "code 3"])
def test_fine_patterns_are_not_taken_for_noise(scene):
    result = pnp.denoise(noisy(scene, 0.015))
    assert rms(result.image - scene) < 1.06 * 0.015 and not result.doubts


def test_a_drawing_in_two_levels_comes_back_as_it_is():
    drawing = 1.0 * (np.sin(ROWS * COLUMNS / 170) > 0.9)
    np.testing.assert_allclose(pnp.denoise(drawing).image, drawing, atol=1e-4)


def test_the_other_tasks_keep_a_lattice_too():
    scene = lattice(7)
    holes = np.random.default_rng(0).random(scene.shape) < 0.1
    results = [
        pnp.deblur(noisy(blurred(scene), 0.01), KERNEL),
        pnp.upscale(noisy(halved(scene), 0.01)),
        pnp.inpaint(noisy(scene, 0.01), holes),
    ]
    assert max(rms(result.image - scene) for result in results) < 0.2 * scene.std()


@pytest.mark.parametrize("scene", [lattice(5), code(2)], ids=["lattice", "code"])
def test_an_estimate_that_swallows_the_scene_gives_way_to_a_gentler_one(scene):
    image = noisy(scene, 0.015)
    task = Denoise(choices=Choices())
    estimates = task.estimates_of(image, Metadata())
    wrong = replace(estimates, noise=CoarseNoise(3 * scene.std() / estimates.units.scale))
    unchecked = replace(task, choices=Choices(strength=1.01)).run(image, estimates=wrong)
    assert rms(unchecked.image - scene) > 0.03
    result = task.run(image, estimates=wrong)
    assert rms(result.image - scene) < 1.1 * 0.015 and result.settings["fallback"] and not result.doubts


def test_a_doubt_is_given_if_no_attempt_passes(monkeypatch):
    monkeypatch.setattr(attempts, "looks_like_noise", lambda *_, **__: False)
    with pytest.warns(pnp.InputWarning, match="does not look like noise"):
        result = pnp.denoise(noisy(SCENE, 0.05))
    assert [each.code for each in result.diagnostics] == ["not-noise"] and result.settings["fallback"] == 3


@pytest.mark.filterwarnings("ignore:.*does not look like noise")
def test_a_code_of_single_pixels_is_not_erased():
    assert rms(pnp.denoise(noisy(code(1), 0.02)).image - code(1)) < 1.06 * 0.02


def test_a_frame_that_is_all_coarse_noise_or_all_texture_is_doubted():
    with pytest.warns(pnp.InputWarning, match="fine texture"):
        assert pnp.denoise(ndimage.gaussian_filter(noisy(0 * SCENE, 1), 1)).doubts


def test_bars_of_random_greys_are_not_silently_taken_for_stripes():
    with pytest.warns(pnp.InputWarning, match="fine texture"):
        assert pnp.denoise(noisy(noisy(np.zeros(128), 0.3, seed=1) + 0 * SCENE, 0.01)).doubts


def test_each_sign_is_the_share_of_the_removed_power_that_is_not_noise():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(16, 48, 48))
    detail = 10 * rng.normal(size=noise.shape)
    plain = inspect_removed(detail + noise, detail)
    assert max(plain.peaks, plain.image, abs(plain.edges), plain.two_levels, plain.flux) < 0.03
    assert plain.floor == pytest.approx(1, rel=0.05)

    wave = inspect_removed(detail + noise + 6**0.5 * np.cos(1.1 * np.arange(48)), detail)
    assert wave.peaks == pytest.approx(3 / 4, abs=0.04) and wave.floor == pytest.approx(1, rel=0.07)
    assert inspect_removed(1.1 * detail + noise, detail).image == pytest.approx(1 / 2, abs=0.04)
    assert inspect_removed(2 * np.sign(detail) + noise, 0 * noise).two_levels == pytest.approx(4 / 5, abs=0.04)
    counts = rng.poisson(0.5, noise.shape)
    assert inspect_removed(counts, np.full(noise.shape, 0.3)).flux == pytest.approx(0.4, abs=0.02)


TASKS = {
    "denoise": (lambda scene: scene, pnp.denoise),
    "deblur": (blurred, lambda image: pnp.deblur(image, KERNEL)),
    "upscale": (halved, pnp.upscale),
    "inpaint": (lambda scene: scene, lambda image: pnp.inpaint(image, (ROWS + 2 * COLUMNS) % 7 == 0)),
}


@pytest.mark.filterwarnings("ignore:.*too sharp")
@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("value", [300, -300])
def test_a_speck_changes_nothing_far_from_it_and_is_kept(name, value):
    measure, restore = TASKS[name]
    image = noisy(measure(SCENE), 0.02)
    plain = restore(image).image
    image[1:3, 1:3] = value
    result = restore(image).image
    assert rms((result - SCENE)[24:]) < 1.03 * rms((plain - SCENE)[24:])
    assert result[2, 2] == value


@pytest.mark.parametrize("name", TASKS)
def test_a_bright_part_does_not_ruin_the_shadows(name):
    measure, restore = TASKS[name]
    lit = SCENE + 300 * ndimage.gaussian_filter(1.0 * (COLUMNS < 24), 1.5)
    alone, beside = (rms((restore(noisy(measure(scene), 0.03)).image - SCENE)[:, 56:]) for scene in (SCENE, lit))
    assert beside < 1.2 * alone


def test_neither_exposure_rings_beside_a_far_brighter_part():
    scene = lattice(9) * np.where(COLUMNS < 40, 500, 1)
    image = blurred(scene)
    beside = np.s_[:, 46:56]
    assert rms((pnp.deblur(image, KERNEL).image - scene)[beside]) < rms((image - scene)[beside])


def test_soft_beads_without_noise_are_not_erased():
    points = np.zeros(SCENE.shape)
    points[*np.random.default_rng(0).integers(8, 120, (2, 8))] = 1
    scene = ndimage.gaussian_filter(points, 2, truncate=8)
    image = blurred(scene)
    assert rms(pnp.deblur(image, KERNEL).image - scene) < rms(image - scene)


def test_stars_lines_and_objects_are_no_specks():
    image = noisy(np.zeros((1, 128, 128)), 1)
    assert find_specks(image + 900 * np.exp(-((ROWS - 40.5) ** 2 + (COLUMNS - 40) ** 2))) is None
    assert find_specks(image + 900 * ((ROWS == 9) & (COLUMNS < 50))) is None
    assert find_specks(image - 900 * ((ROWS // 6 == 3) & (COLUMNS // 6 == 3))) is None
    image[0, 5:8, 5:8] = image[0, 70, 70] = 900
    specks = find_specks(image)
    assert specks.is_lone.tolist() == 9 * [False] + [True] and abs(specks.ground).max() < 2


@pytest.mark.parametrize("shape", [np.s_[60:63, 60:63], np.s_[59:65, 59:65], np.s_[61, 20:100]])
def test_inpaint_fills_a_small_object_or_a_line_with_itself(shape):
    image = noisy(np.full(SCENE.shape, 5000.0), 5)
    image[shape] -= 3000
    image[61, 61] = np.nan
    assert pnp.inpaint(image).image[61, 61] == pytest.approx(2000, abs=750)


def test_the_inside_of_a_mask_is_denoised_and_the_mask_stays():
    inside = np.hypot(ROWS - 64, COLUMNS - 64) < 36
    image = noisy(SCENE, 0.04) * inside
    assert (masked_region(image[None])[0] == ~inside).all()
    result = pnp.denoise(image).image
    assert rms((result - SCENE)[inside]) < 1.2 * rms((pnp.denoise(noisy(SCENE, 0.04)).image - SCENE)[inside])
    assert not result[~inside].any()


def test_the_ground_of_a_drawing_and_pixels_with_no_photon_are_no_mask():
    assert masked_region(np.pad(code(3), 12)[None]) is None
    assert masked_region(np.random.default_rng(0).poisson(0.02, (1, 128, 128))) is None


@pytest.mark.parametrize("noise", ["auto", "poisson"])
@pytest.mark.parametrize("photons", [0.01, 0.1])
def test_sparse_counts_keep_their_flux(photons, noise):
    light = 2 * photons * sample("camera", 192)
    counts = np.random.default_rng(0).poisson(light)
    result = pnp.denoise(counts, noise=noise)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.05)
    assert rms(result.image - light) < 0.5 * rms(counts - light)


@pytest.mark.parametrize("task", [pnp.denoise, lambda image: pnp.deblur(image, np.ones((3, 3))), pnp.upscale])
def test_the_callers_autocast_changes_nothing(task):
    image = np.random.default_rng(0).normal(np.kron(np.eye(4), np.ones((16, 16))), 0.1).astype(np.float32)
    with torch.autocast("cpu"):
        inside = task(image).image
    assert np.array_equal(inside, task(image).image)


def test_the_check_expects_the_noise_of_the_squares_that_it_sees():
    squares = np.full((2, 1, 8, 8), 0.4, np.float32)
    counts = PhotonNoise(0.1, mean=0.1)
    assert expected_in(squares, counts).sigma == pytest.approx(0.2)
    uneven = CoarseNoise(0.05, profile=Profile(0, 0.8, torch.tensor([0.0, 0.3])))
    assert expected_in(squares, uneven).sigma == pytest.approx(0.15)
    assert expected_in(squares, NonGaussianNoise(0.05, usual=counts)).sigma == pytest.approx(0.2)
