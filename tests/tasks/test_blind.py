import warnings

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import pnp
from lab.benchmark.sweep.contents import printed
from pnp.errors import InputError, InputWarning
from pnp.tasks.image.blind import shake
from pnp.tasks.image.blind.defocus import Round
from pnp.tasks.image.blind.parts import telling_parts
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.pyramid import Level
from pnp.tasks.image.blind.smooth_fields import may_be_smooth_field
from tests.blur_support import ASTRONAUT, CAMERA, GREY_ASTRONAUT, gaussian, hook, likeness, photographed
from tests.support import psnr


@pytest.fixture(scope="module")
def shaken():
    frame, truth = photographed(ASTRONAUT, hook(16, 21))
    return frame, truth, pnp.deblur(frame)


def test_a_shake_is_found_the_right_way_round_and_undone(shaken):
    frame, truth, result = shaken
    kernel = hook(16, 21)
    assert likeness(result.kernel, kernel) > 0.93 > 0.85 > likeness(result.kernel, kernel[::-1, ::-1])
    assert psnr(result.image, truth) > psnr(frame, truth) + 6
    assert (result.settings["blur"], result.doubts) == ("shake", [])


def test_a_found_kernel_has_unit_sum_and_its_centre_of_mass_in_the_middle(shaken):
    kernel = shaken[2].kernel
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1)
    assert ndimage.center_of_mass(kernel) == pytest.approx((len(kernel) // 2,) * 2, abs=0.05)


def test_the_found_kernel_given_back_reproduces_the_result(shaken):
    frame, _, result = shaken
    np.testing.assert_allclose(pnp.deblur(frame, result.kernel).image, result.image, atol=1e-3)


def test_the_size_is_found_too():
    kernel = hook(50, 57)
    frame, _ = photographed(np.pad(GREY_ASTRONAUT, 70, "symmetric"), kernel, 0.002)
    found = pnp.deblur(frame, prior="tv", iterations=1).kernel
    assert likeness(found, kernel) > 0.85


def test_defocus_is_found_by_its_radius():
    frame, truth = photographed(GREY_ASTRONAUT, pnp.io.read_kernel("disk:4.5"))
    result = pnp.deblur(frame)
    assert result.settings["blur"] == "defocus"
    assert result.settings["blur_radius"] == pytest.approx(4.5, abs=0.2)
    assert psnr(result.image, truth) > psnr(frame, truth) + 4


def test_a_gaussian_is_found_by_its_width():
    frame, truth = photographed(CAMERA, gaussian(2.0))
    result = pnp.deblur(frame)
    offsets = np.arange(len(result.kernel)) - len(result.kernel) // 2
    assert np.sqrt(result.kernel.sum(0) @ offsets**2) == pytest.approx(2.0, abs=0.35)
    assert psnr(result.image, truth) > psnr(frame, truth) + 1.5


@pytest.mark.parametrize("photo", [CAMERA, ASTRONAUT, np.full((64, 64), 7.0)], ids=["grey", "colour", "blank"])
def test_a_sharp_photograph_comes_back_as_it_is(photo):
    with pytest.warns(InputWarning, match="No blur was found"):
        result = pnp.deblur(photo)
    np.testing.assert_array_equal(result.image, photo)
    assert (result.settings["blur"], result.doubts, result.kernel.tolist()) == ("none", [], [[1.0]])


@pytest.mark.parametrize("kernel", [hook(20, 25), gaussian(3.0)], ids=["moving subject", "shallow focus"])
def test_a_blur_in_one_half_is_doubted_and_makes_no_ripples(kernel):
    frame, truth = photographed(GREY_ASTRONAUT, kernel, 0.002)
    half = len(frame) // 2
    frame[:, half:] = truth[:, half:]
    with pytest.warns(InputWarning, match="No single kernel"):
        result = pnp.deblur(frame)
    assert len(result.doubts) == 1
    assert psnr(result.image[:, half:], truth[:, half:]) > 35


def test_filler_does_not_pass_for_a_sharp_edge():
    frame, _ = photographed(0.2 + 0.7 * GREY_ASTRONAUT, hook(12, 17))
    rows, columns = np.indices(frame.shape)
    frame[(columns < 70 - 0.4 * rows) | (rows > 220)] = 0
    assert likeness(pnp.deblur(frame, prior="tv", iterations=1).kernel, hook(12, 17)) > 0.9


@pytest.mark.filterwarnings("ignore:.*too sharp")
def test_nor_does_a_hot_pixel():
    frame, _ = photographed(GREY_ASTRONAUT[:170, 30:200], hook(10, 15))
    frame[50, 50] = 16
    assert likeness(pnp.deblur(frame, prior="tv", iterations=1).kernel, hook(10, 15)) > 0.9


def test_each_image_of_a_batch_gets_its_own_kernel_even_in_inference_mode():
    kernels = [hook(9, 13), hook(9, 13).T]
    frames = np.stack([photographed(GREY_ASTRONAUT[:150, 40:190], kernel)[0] for kernel in kernels])
    with torch.inference_mode():
        result = pnp.deblur(torch.from_numpy(frames).float()[:, None], prior="tv", iterations=1)
    assert isinstance(result.image, torch.Tensor)
    assert all(likeness(found, kernel) > 0.88 for found, kernel in zip(result.kernel, kernels, strict=True))


def test_a_callback_can_cancel_the_search():
    steps = []
    with warnings.catch_warnings(action="error"):
        result = pnp.deblur(CAMERA, callback=lambda step: steps.append(step.iteration) or True)
    assert (result.stop_reason, result.converged, steps) == ("cancelled", False, [0])


def test_a_tiny_image_is_refused():
    with pytest.raises(InputError, match="too small to show its blur.*give a kernel"):
        pnp.deblur(CAMERA[:40])


def test_a_large_photograph_is_judged_where_it_has_edges_both_ways():
    photo = torch.zeros(1, 1400, 2200)
    photo[0, :, :700] = (torch.arange(700) // 30 % 2).float()  # stripes show a blur only across themselves
    photo[0, 800:1056, 1700:1956] = torch.from_numpy(CAMERA)
    parts = telling_parts(Level(photo, torch.ones_like(photo, dtype=torch.bool))).parts
    assert parts.shape[1:] == (640, 640)
    assert float(parts[0].sum()) == pytest.approx(CAMERA.sum(), rel=1e-3)


def test_a_faint_long_tail_is_preferred_to_its_bright_head():
    kernel = hook(60, 75)
    kernel = 0.6 * kernel + 0.4 * np.roll(np.pad(hook(6, 11), 32), (-5, -25), (0, 1))
    head = np.where(np.arange(75) < 30, kernel, 0)
    frame, _ = photographed(np.pad(GREY_ASTRONAUT, 70, "symmetric"), kernel)
    level = Level(torch.from_numpy(frame).float()[None], torch.ones(1, *frame.shape, dtype=torch.bool))
    candidates = [shake._Candidate(None, torch.from_numpy(each / each.sum()).float(), 75) for each in (head, kernel)]
    assert shake._ranked(candidates, level)[0] is candidates[1]


def test_a_shaken_page_is_read():
    page = 0.12 + 0.75 * printed(np.random.default_rng(4), 256)
    frame, truth = photographed(page, hook(13, 19), 0.006)
    result = pnp.deblur(frame)
    assert likeness(result.kernel, hook(13, 19)) > 0.9
    assert psnr(result.image, truth) > psnr(frame, truth) + 4


def test_a_smooth_field_is_left_as_it_is():
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 8)
    frame = rng.normal(0.5 + 0.15 * field / field.std(), 0.005)
    with pytest.warns(InputWarning, match="looks blurred"):
        np.testing.assert_array_equal(pnp.deblur(frame).image, frame)


def dense_print(side=240, size=16):
    rng = np.random.default_rng(1)
    paper = Image.new("L", (side, side), 225)
    for top in range(2, side, int(1.5 * size)):
        words = ("".join(rng.choice(list("aebdghkmnorstuw"), rng.integers(2, 8))) for _ in range(14))
        ImageDraw.Draw(paper).text((2, top), " ".join(words), 30, ImageFont.load_default(size))
    return np.asarray(paper) / 255


@pytest.mark.parametrize("kind", ["even", "shaded", "white on black"])
def test_the_shake_of_dense_print_is_found_nearly_exactly(kind):
    page = dense_print()
    page = {"even": page, "shaded": page * np.linspace(0.7, 1, len(page)), "white on black": 1 - page}[kind]
    frame, truth = photographed(page, hook(13, 19), 0.007)
    result = pnp.deblur(frame)
    assert likeness(result.kernel, hook(13, 19)) > 0.95
    assert psnr(result.image, truth) > psnr(frame, truth) + 6


def test_sharp_print_is_left_as_it_is():
    page = np.random.default_rng(0).normal(dense_print(), 0.007)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(pnp.deblur(page).image, page)


def test_without_edges_only_the_spectrum_tells_a_blur_from_a_smooth_field():
    rng = np.random.default_rng(0)
    disk = Round(4.0, 0.0).kernel()
    white = rng.normal(size=(200, 200))

    def photo(field):
        light = torch.tensor(0.5 + 0.15 * field / field.std() + rng.normal(0, 0.004, field.shape)).float()
        return Photograph(light, torch.ones_like(light, dtype=torch.bool), is_encoded=False)

    assert may_be_smooth_field(photo(ndimage.gaussian_filter(white, 2.5)), disk)
    assert not may_be_smooth_field(photo(ndimage.convolve(white, disk.numpy())), disk)
