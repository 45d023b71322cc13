import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import pnp
from pnp import io
from tests.support import GENERAL_SOLVERS, psnr, sample

KERNEL = io.read_kernel("motion:7,30")
SCENE = sample("camera", 72)
PAD = len(KERNEL) // 2
TRUTH = SCENE[PAD:-PAD, PAD:-PAD]
CLEAN = fftconvolve(SCENE, KERNEL, "valid")
NOISE = np.random.default_rng(0).normal(size=TRUTH.shape)
HOLES = np.random.default_rng(1).random(TRUTH.shape) < 0.4
# name -> (input, call, least gain in dB)
TASKS = {
    "deblur": (CLEAN + 0.005 * NOISE, lambda y, **options: pnp.deblur(y, KERNEL, **options), 4),
    "denoise": (TRUTH + 0.1 * NOISE, pnp.denoise, 4),
    "inpaint": (TRUTH * ~HOLES, lambda y, **options: pnp.inpaint(y, HOLES, **options), 14),
}

# These reach the cap on iterations with a good image. None is a task's own choice.
TOO_SLOW = {
    ("deblur", "tv", "admm"),
    ("deblur", "tv", "fista"),
    ("deblur", "tv", "lalm"),
    ("deblur", "tv", "pdhg"),
    ("deblur", "wavelet", "fista"),
    ("deblur", "wavelet", "lalm"),
    ("deblur", "wavelet", "pdhg"),
    ("deblur", "wavelet", "twist"),
    ("denoise", "wavelet", "csalsa"),
    ("denoise", "wavelet", "pdhg"),
    ("inpaint", "tv", "fista"),
    ("inpaint", "wavelet", "csalsa"),
    ("inpaint", "wavelet", "ncs"),
    ("inpaint", "wavelet", "pdhg"),
    ("inpaint", "wavelet", "salsa"),
}


@pytest.mark.parametrize("solver", [None, *GENERAL_SOLVERS])
@pytest.mark.parametrize("prior", ["cnn", "tv", "wavelet"])
@pytest.mark.parametrize("task", TASKS)
def test_every_prior_and_solver_restores_with_nothing_given(task, prior, solver):
    y, restore, gain = TASKS[task]
    result = restore(y, prior=prior, solver=solver)
    assert psnr(result.image, TRUTH) > psnr(y, TRUTH) + (gain if solver is None else gain / 2)
    assert result.converged or (task, prior, solver) in TOO_SLOW


@pytest.mark.parametrize("prior", ["cnn", "tv"])
@pytest.mark.parametrize("task", TASKS)
def test_units_do_not_matter(task, prior):
    y, restore, _ = TASKS[task]
    plain, scaled = restore(y, prior=prior), restore(4000 * y - 1000, prior=prior)
    assert psnr((scaled.image + 1000) / 4000, plain.image) > 65
    assert scaled.settings["sigma"] == pytest.approx(4000 * plain.settings["sigma"], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*too sharp")
@pytest.mark.parametrize("task", TASKS)
def test_hot_pixels_do_not_spread(task):
    y, restore, _ = TASKS[task]
    hot = np.zeros(y.shape, bool)
    hot[[5, 30, 31, 50], [9, 40, 40, 20]] = True
    assert psnr(restore(np.where(hot, 60, y)).image[~hot], restore(y).image[~hot]) > 38


@pytest.mark.parametrize("task", TASKS)
def test_tensors_batches_and_stacks_equal_single_images(task):
    y, restore, _ = TASKS[task]
    items = np.stack([y, 0 * y, 3 * y[::-1]]).astype(np.float32)
    singles = np.stack([restore(item).image for item in items])
    np.testing.assert_allclose(restore(items).image, singles, atol=1e-5)
    torch.testing.assert_close(restore(torch.tensor(items)[:, None]).image[:, 0], torch.tensor(singles))
    assert abs(singles[1]).max() < 1e-3


@pytest.mark.parametrize("prior", ["cnn", "tv", "wavelet"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 30), (13, 7, 3), (33, 31, 2)])
def test_tiny_and_constant_images(shape, prior):
    missing = np.zeros(shape[:2], bool)
    missing.flat[1::2] = True
    tasks = [pnp.denoise, lambda y, **o: pnp.deblur(y, KERNEL, **o)]
    for task in tasks + [lambda y, **o: pnp.inpaint(y, missing, **o)] * bool(missing.any()):
        np.testing.assert_allclose(task(np.full(shape, 77, np.uint8), prior=prior).image, 77, atol=0.5)
        assert np.isfinite(task(np.random.default_rng(0).random(shape), prior=prior).image).all()


def test_the_border_does_not_ring():
    y, restore, _ = TASKS["deblur"]
    border = np.pad(np.zeros((len(y) - 8,) * 2, bool), 4, constant_values=True)
    assert psnr(restore(y).image[border], TRUTH[border]) > psnr(y[border], TRUTH[border]) + 1


def test_an_even_kernel_shifts_nothing_between_boundaries():
    kernel = np.outer([1, 3, 4, 1], [2, 1])
    y = pnp.operators.Blur(kernel / kernel.sum(), TRUTH.shape)(torch.tensor(TRUTH)).numpy()
    for boundary in ("open", "periodic"):
        assert psnr(pnp.deblur(y, kernel, boundary=boundary).image[6:-6, 6:-6], TRUTH[6:-6, 6:-6]) > 33


def test_colour_beats_its_input_and_grey_saved_as_colour_stays_grey():
    scene = sample("astronaut", 64)
    noisy = scene + np.random.default_rng(0).normal(0, 0.1, scene.shape)
    assert psnr(pnp.denoise(noisy).image, scene) > 26
    grey = TASKS["denoise"][0]
    np.testing.assert_allclose(pnp.denoise(np.dstack([grey] * 3)).image[..., 2], pnp.denoise(grey).image, atol=1e-4)


@pytest.mark.filterwarnings("ignore::pnp.InputWarning")
@pytest.mark.parametrize("prior", ["cnn", "tv"])
@pytest.mark.parametrize("task", ["deblur", "denoise"])
def test_strength_smooths(task, prior):
    y, restore, _ = TASKS[task]
    low, usual, high = (abs(np.diff(restore(y, prior=prior, strength=s).image)).mean() for s in (0.25, 1, 4))
    assert 0.97 * low > usual > high / 0.97


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_tiles_agree_with_the_whole(boundary):
    scene = torch.tensor(sample("camera", 256)[60:156])
    y = pnp.operators.Blur(KERNEL, scene.shape)(scene).numpy() + np.random.default_rng(0).normal(0, 0.01, scene.shape)
    whole, parts = (pnp.deblur(y, KERNEL, boundary=boundary, tile=tile) for tile in (256, 128))
    # At the frame of a periodic image, a tile shows the network the opposite edge, which the whole image does not.
    inside = np.s_[12:-12, 12:-12] if boundary == "periodic" else np.s_[:]
    assert parts.settings["tiles"] == 2 and psnr(parts.image[inside], whole.image[inside]) > 50


def test_a_large_hole_takes_the_colour_around_it():
    scene = np.dstack([np.full((80, 80), 0.9), np.tile(np.linspace(0, 0.3, 80), (80, 1)), np.full((80, 80), 0.1)])
    damaged = scene.copy()
    damaged[20:60, 20:60] = np.nan
    filled = pnp.inpaint(damaged).image
    assert abs(filled - scene).max() < 0.04
    np.testing.assert_array_equal(filled[:20], scene[:20])


@pytest.mark.parametrize("prior", ["cnn", "tv"])
@pytest.mark.parametrize("noise", ["poisson", "impulse"])
@pytest.mark.parametrize("task", ["deblur", "denoise"])
def test_other_noise(task, noise, prior):
    rng, clean = np.random.default_rng(0), CLEAN if task == "deblur" else TRUTH
    if noise == "poisson":
        y, least = rng.poisson(60 * clean) / 60, 22.5 if task == "deblur" else 26
    else:
        y, least = np.where(rng.random(clean.shape) < 0.1, rng.integers(2, size=clean.shape), clean), 26
    assert psnr(TASKS[task][1](y, noise=noise, prior=prior).image, TRUTH) > least


def test_a_volume_is_deconvolved_without_wrapping():
    z, y, x = np.mgrid[-4:5, -4:5, -4:5]
    psf, truth = np.exp(-(z**2) / 5 - (y**2 + x**2) / 2), np.zeros((14, 24, 24))
    truth[:4, 8:16, 8:16] = truth[7:10, 3:7, 14:20] = 100
    blurred = fftconvolve(np.pad(truth, 4, "edge"), psf / psf.sum(), "valid")
    blurred += np.random.default_rng(0).normal(0, 0.5, truth.shape)
    image = pnp.deblur(blurred, psf, spacing=(2, 1, 1)).image
    assert psnr(image, truth, 100) > psnr(blurred, truth, 100) + 8
    assert abs(image[-1]).max() < 15  # wrapping would put the first slice's 100 here


def test_tasks_are_differentiable_in_the_data():
    y = torch.tensor(TASKS["deblur"][0], requires_grad=True)
    pnp.deblur(y, KERNEL, prior="tv", iterations=5).image.mean().backward()
    assert float(y.grad.sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pnp.denoise(TRUTH * np.nan), "NaN"),
        (lambda: pnp.denoise("photo.png"), "array of numbers"),
        (lambda: pnp.denoise(TRUTH, prior="bm3d"), "prior must be"),
        (lambda: pnp.deblur(TRUTH, np.zeros((3, 3))), "positive sum"),
        (lambda: pnp.inpaint(TRUTH, HOLES[1:]), rf"\({len(TRUTH) - 1}, {len(TRUTH)}\).*\({len(TRUTH)}, {len(TRUTH)}\)"),
        (lambda: pnp.inpaint(TRUTH, TRUTH > -1), "Every pixel"),
        (lambda: pnp.denoise(TRUTH, noise="poisson", prior="tv", solver="admm"), "Gaussian noise only"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(pnp.InputError, match=words):
        call()


def test_an_inverted_mask_gets_a_warning():
    with pytest.warns(pnp.InputWarning, match="inverted"):
        pnp.inpaint(TRUTH * ~HOLES, ~HOLES, iterations=1)


@pytest.mark.parametrize("sigma", [None, 3])
def test_inpainting_keeps_a_small_bright_object(sigma):
    scene, missing = np.random.default_rng(0).normal(100, 3, (96, 96)), np.zeros((96, 96), int)
    scene[20:25, 20:25], missing[22, 22], missing[60, 60] = 3000, 1, 2
    assert pnp.inpaint(scene * (missing == 0), missing, sigma=sigma).image[21:24, 21:24].min() > 2700


def test_a_trainable_denoiser_works_on_arrays():
    share = torch.tensor(0.5, requires_grad=True)
    image = pnp.denoise(TRUTH, prior=lambda x, sigma: x.lerp(x.mean(), share)).image
    np.testing.assert_allclose(image, (TRUTH + TRUTH.mean()) / 2, atol=1e-5)
