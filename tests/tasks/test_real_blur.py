"""Deconvolution under what a real camera adds: a tone curve, clipping, padding, and a kernel that is a little wrong."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal

import pnp
from pnp.automatic.options import Choices
from pnp.errors import InputError
from pnp.operators.transfer_curves import light_to_srgb, srgb_to_light
from pnp.priors import load_denoiser
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.padding_detection import clear_box, find_padding
from pnp.tasks.image.ringing import without_ghosts
from tests.blur_support import ASTRONAUT, CAMERA, gaussian, hook, photographed, to_light, to_srgb
from tests.support import psnr

SCENE = CAMERA[30:190, 60:220]
SHAKE = hook(12, 17)
PRIORS = [{}, {"prior": "tv"}]


def in_8_bits(image):
    return np.round(255 * image).clip(0, 255).astype(np.uint8)


def test_the_curve_is_srgbs_and_undoes_itself_beyond_black_and_white():
    values = torch.linspace(0, 1, 256, dtype=torch.float64)
    np.testing.assert_allclose(srgb_to_light(values), to_light(values.numpy()), atol=1e-12)
    wider = torch.linspace(-0.5, 3, 701, dtype=torch.float64)
    torch.testing.assert_close(light_to_srgb(srgb_to_light(wider)), wider)


@pytest.mark.parametrize("method", PRIORS, ids=str)
@pytest.mark.parametrize("white", [1, 255, 65535])
def test_a_blur_of_light_is_undone_in_light(white, method):
    light, truth = photographed(to_light(SCENE), SHAKE, sigma=0)
    frame = white * np.random.default_rng(0).normal(to_srgb(light), 0.004)
    scores = {
        gamma: psnr(pnp.deblur(frame, SHAKE, gamma=gamma, **method).image / white, to_srgb(truth))
        for gamma in ("srgb", "linear")
    }
    assert scores["srgb"] > scores["linear"] + 2


@pytest.mark.parametrize(
    ("keywords", "message"), [({"gamma": 2.2}, "gamma must be"), ({"gamma": "srgb", "noise": "poisson"}, "counts")]
)
def test_a_gamma_that_cannot_be_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        pnp.deblur(SCENE, SHAKE, **keywords)


def with_lamps(scene):
    scene = 0.55 * scene
    for row, column in (40, 40), (60, 120), (115, 70):
        scene[row : row + 3, column : column + 3] = 30
    return scene


@pytest.mark.parametrize("method", PRIORS, ids=str)
@pytest.mark.parametrize("white", [255, 15871], ids=["8 bits", "a sensor's own ceiling"])
def test_clipped_lamps_do_not_ring(white, method):
    frame, truth = photographed(with_lamps(SCENE), SHAKE, 0.006)
    counts = np.round(white * frame.clip(0, 1))
    away = ~ndimage.maximum_filter(frame >= 1, 5)
    strength = 0.6 if method else 1  # a stronger TV would hide the ringing
    results = [pnp.deblur(counts, SHAKE, all_data=all_data, strength=strength, **method) for all_data in (False, True)]
    ours, naive = (psnr(result.image[away] / white, truth[away]) for result in results)
    assert ours > max(naive + 2, 27)
    assert [result.settings.get("highlights") for result in results] == ["clipped", None]


@pytest.mark.parametrize("kernel", [SHAKE, gaussian(1.5), np.pad(np.ones((1, 9)) / 9, ((4, 4), (0, 0)))])
@pytest.mark.parametrize("sigma", [0, 0.008])
@pytest.mark.parametrize("paper", [0, 1], ids=["black", "white"])
def test_true_black_and_true_white_are_data(paper, sigma, kernel):
    ink = np.pad(SCENE[20:90, 20:90] < 0.3, 25)
    frame, _ = photographed(np.where(ink, 0.9 - 0.8 * paper, paper), kernel, sigma)
    settings = pnp.deblur(in_8_bits(frame), kernel, prior="tv", iterations=1).settings
    assert not {"highlights", "filler_pixels"} & settings.keys()


def gaps(shape):
    rows, columns = np.indices(shape)
    turned = ndimage.rotate(np.ones(shape), 8, reshape=False, order=0) == 0
    return {"wedge": columns < 60 - 0.4 * rows, "strips": (rows < 9) | (columns > shape[1] - 14), "corners": turned}


@pytest.mark.parametrize(("name", "value"), [("wedge", 0), ("strips", -1), ("corners", 2.0)])
def test_filler_has_no_say_and_stays_as_it_is(name, value):
    frame, truth = photographed(SCENE + 0.3, gaussian(1.6), 0.008)
    gap = gaps(frame.shape)[name]
    result = pnp.deblur(np.where(gap, value, frame), gaussian(1.6))
    whole = pnp.deblur(frame, gaussian(1.6))
    assert psnr(result.image[~gap], truth[~gap]) > psnr(whole.image[~gap], truth[~gap]) - 1
    assert (result.image[gap] == value).all()
    assert result.settings["filler_pixels"] == pytest.approx(gap.sum(), rel=0.02)
    assert result.settings["sigma"] == pytest.approx(0.008, rel=0.2)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("spec", ["motion:9,30", "disk:2", "gaussian:1"])
def test_filler_is_found_beside_dark_and_bright_alike(spec, turns):
    kernel = pnp.io.read_kernel(spec)
    frame = np.rot90(photographed(CAMERA, kernel)[0], turns).copy()
    frame[:, :12] = 0
    assert find_padding(frame[None], kernel).sum() == 12 * len(frame)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_background_that_was_subtracted_or_overexposed_is_no_filler(noise):
    rows, columns = np.indices(SCENE.shape)
    specimen = (np.hypot(rows - 80, columns - 80) < 45) * (0.4 + 0.5 * SCENE)
    frame, _ = photographed(specimen, gaussian(1.5), noise)
    for image in ((frame - 0.05).clip(0), (1.1 - frame).clip(max=1)):
        assert find_padding(image[None], gaussian(1.5)) is None


def test_stars_that_barely_clip_keep_their_flux():
    rng = np.random.default_rng(0)
    stars = np.zeros((110, 110))
    stars[tuple(rng.integers(15, 95, (2, 14)))] = rng.uniform(10, 20, 14)
    frame, _ = photographed(stars + 0.02, gaussian(1.5), 0.003)
    image = pnp.deblur(frame.clip(0, 1), gaussian(1.5)).image
    assert (image - 0.02).sum() == pytest.approx(stars.sum(), rel=0.1)


def test_a_grey_frame_of_a_colour_film_is_restored_as_grey():
    frame, _ = photographed(ASTRONAUT[:60, 80:140], SHAKE)
    task = Deblur(kernel=SHAKE, choices=Choices())
    grey = task.run(frame[..., [1, 1, 1]], estimates=task.estimates_of(frame, Metadata()))
    assert np.ptp(grey.image, axis=-1).max() == 0


def test_a_deskewed_stack_of_counts_does_not_ring_at_its_filler():
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 4), 1.2, mode="constant")
    scene = np.full((12, 48, 64), 400.0)
    scene[4:8, 20:28, 30:38] = 1500
    counts = np.random.default_rng(0).poisson(ndimage.convolve(scene, psf))
    depths, _, columns = np.indices(scene.shape)
    gap = columns < 14 - depths
    result = pnp.deblur(np.where(gap, 0, counts), psf)
    beside = ndimage.maximum_filter(gap, 7) & ~gap
    assert abs(result.image[beside] - 400).mean() < 12
    assert not result.image[gap].any()


def test_the_clear_box_is_clear_and_large():
    gap = gaps((100, 140))["corners"]
    inside = gap[clear_box(gap)]
    assert not inside.any() and inside.size > 0.7 * gap.size


def test_a_wrong_kernel_and_jpeg_ring_less_than_under_the_plain_schedule():
    frame, truth = photographed(ASTRONAUT[:176, 40:216], hook(20, 27), 0.008)
    file = io.BytesIO()
    Image.fromarray(in_8_bits(frame)).save(file, "jpeg", quality=85)
    photo = np.array(Image.open(file))
    wrong = ndimage.rotate(hook(21, 27), 5, reshape=False, order=1)
    trained, plain = (pnp.deblur(photo, wrong, prior=prior).image / 255 for prior in (None, load_denoiser()))
    assert psnr(trained, truth) > max(psnr(plain, truth) + 0.3, psnr(frame, truth) + 3)


@pytest.mark.parametrize("kind", ["counts", "white noise"])
def test_stars_keep_their_flux(kind):
    rng = np.random.default_rng(0)
    places = [(row, column) for row in range(16, 90, 22) for column in range(16, 90, 22)]
    fluxes = rng.permutation(np.geomspace(3e3, 3e5, len(places)))
    scene = np.zeros((100, 100))
    scene[tuple(np.transpose(places))] = fluxes
    light = signal.fftconvolve(scene, gaussian(1.5), "same").clip(0) + 100
    frame = rng.poisson(light) if kind == "counts" else rng.normal(light, 30)
    image = pnp.deblur(frame, gaussian(1.5)).image
    found = np.array([(image[row - 6 : row + 7, column - 6 : column + 7] - 100).sum() for row, column in places])
    np.testing.assert_allclose(found[fluxes > 3e4], fluxes[fluxes > 3e4], rtol=0.1)
    assert image.min() >= min(frame.min(), 0) - 0.1


def test_a_dark_photograph_is_not_taken_for_stars():
    frame, _ = photographed(ASTRONAUT[:80, 60:140] ** 3, SHAKE)
    settings = pnp.deblur(frame, SHAKE).settings
    assert settings["trained_steps"]
    assert "scene" not in settings


def long_wrong_shake(curve=lambda values: values, inverse=lambda light: light):
    """Dark print on paper, under a long shake, and a kernel that is bent another way."""
    scene = np.full((230, 230), 0.7)
    for row, column in np.random.default_rng(0).integers(50, 170, (14, 2)):
        scene[row : row + 5, column : column + 16] = 0.1
    kernel = hook(34, 45)
    light, truth = photographed(curve(scene), kernel, sigma=0)
    frame = np.random.default_rng(0).normal(inverse(light), 0.003)
    return frame, inverse(truth), ndimage.rotate(kernel, 12, reshape=False, order=1)


def test_a_long_wrong_kernel_leaves_no_broad_ripples(monkeypatch):
    frame, truth, kernel = long_wrong_shake()
    paper = ndimage.minimum_filter(truth, 15) > 0.69
    calm = pnp.deblur(frame, kernel).image
    monkeypatch.setattr("pnp.tasks.image.scenes.reduction_for", lambda *_: None)
    rippled = pnp.deblur(frame, kernel).image
    assert calm[paper].std() < 0.8 * rippled[paper].std()
    assert psnr(calm, truth) > psnr(rippled, truth) - 0.3


def test_a_long_exact_kernel_needs_no_smaller_copy(monkeypatch):
    frame, _ = photographed(CAMERA, hook(34, 45))
    usual = pnp.deblur(frame, hook(34, 45)).image
    monkeypatch.setattr("pnp.tasks.image.scenes.reduction_for", lambda *_: None)
    np.testing.assert_array_equal(usual, pnp.deblur(frame, hook(34, 45)).image)


def test_a_files_curve_is_kept_only_under_a_long_wrong_kernel():
    frame, _, wrong = long_wrong_shake(to_light, to_srgb)

    def gamma_for(kernel, **options):
        return Deblur(kernel=kernel, choices=Choices(), **options).run(frame, Metadata(is_srgb=True)).settings["gamma"]

    assert gamma_for(hook(34, 45)) == "srgb"
    assert gamma_for(wrong) == "linear"
    assert gamma_for(wrong, gamma="srgb") == "srgb"


def test_faint_ghosts_go_only_where_the_kernel_is_far_off():
    kernel = hook(34, 45)
    power = (kernel**2).sum()
    clean = torch.full((1, 90, 260), 0.7)
    clean[:, 30:38, 20:70] = 0.1
    clean[:, 50:52, 200:250] = 0.67  # as faint as a ghost, but far from any edge
    haunted = clean.clone()
    haunted[:, 55:57, 20:70] = 0.67
    calm = without_ghosts(haunted, kernel, 4 * power)
    assert (calm - clean).abs().max() < 0.01
    assert without_ghosts(haunted, kernel, 1.9 * power) is haunted
    assert without_ghosts(haunted, SHAKE, 4 * (SHAKE**2).sum()) is haunted


def night():
    """Lit windows, through a tone curve that flattens towards white."""
    light = 0.08 + 0.25 * SCENE
    light[40:70, 40:60] = 12
    light[90:120, 100:115] = 3
    frame, truth = photographed(light, SHAKE, sigma=0)
    return in_8_bits(np.random.default_rng(0).normal(np.tanh(frame), 0.004)), 255 * np.tanh(truth)


def test_lit_windows_get_no_black_rims():
    frame, truth = night()
    ours = pnp.deblur(frame, SHAKE)
    naive = pnp.deblur(frame, SHAKE, all_data=True, solver="unrolled")  # a solver that is named runs unchecked
    too_dark = [(result.image < 0.5 * truth.min()).sum() for result in (ours, naive)]
    assert too_dark[0] < 0.3 * too_dark[1]


def test_a_large_highlight_stays_white():
    scene = 0.5 * ASTRONAUT[:120, :120]
    scene[35:85, 35:85] = (9, 6, 3)
    frame, _ = photographed(scene, SHAKE)
    result = pnp.deblur(in_8_bits(frame), SHAKE)
    assert result.settings["highlights"] == "clipped"
    assert result.image[36:68, 36:68].min() > 250
