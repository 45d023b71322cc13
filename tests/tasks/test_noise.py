"""`noise="auto"`, on noise that is made here by other means than the trainer's."""

import json
from functools import partial
from io import BytesIO

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont, ImageOps
from scipy import ndimage, signal, stats

import pnp
from pnp import io
from pnp.cli import main
from pnp.noise import anscombe
from pnp.noise.jpeg import jpeg_levels
from pnp.noise.jpeg_table import found_steps
from tests.support import psnr, sample

GREY = sample("camera", 160)
COLOUR = skimage.data.astronaut()[20:180, 140:300] / 255
KERNEL = io.read_kernel("motion:9,30")


def rng():
    return np.random.default_rng(0)


def white(scene, sigma=0.06):
    return rng().normal(scene, sigma)


def counted(scene, photons=40, gain=2.5, offset=100, read=3):
    """In the scene's units again, but for the offset."""
    return rng().normal(gain * rng().poisson(photons * scene.clip(0)) + offset, read) / (gain * photons)


def coarse(scene, sigma=0.04):
    noise = ndimage.gaussian_filter(rng().normal(size=scene.shape), (0.8, 0.8, 0)[: scene.ndim])
    return scene + sigma * noise / noise.std()


def photographed(scene, photon=0.004):
    """Shot noise in the light, smeared as demosaicing does, behind a power law."""
    light = scene.clip(0) ** 2.2
    noise = np.sqrt(photon * light + 1e-4) * rng().normal(size=scene.shape)
    return (light + 1.5 * ndimage.gaussian_filter(noise, (0.7, 0.7, 0))).clip(0, 1) ** (1 / 2.2)


def as_jpeg(scene, quality):
    file = BytesIO()
    Image.fromarray((255 * scene).round().clip(0, 255).astype(np.uint8)).save(file, "jpeg", quality=quality)
    return Image.open(file)


def compressed(scene, quality=15):
    return np.array(as_jpeg(scene, quality)) / 255


# name -> (scene, its noisy image, the kinds that may be found, the least gain in dB over white noise's method)
KINDS = {
    "counts": (GREY + 1, counted(GREY), {"poisson"}, 0.15),
    "camera": (COLOUR, photographed(COLOUR), {"camera"}, 2),
    "smoothed": (GREY, coarse(GREY), {"coarse", "camera"}, 2),
    "jpeg": (GREY, compressed(GREY), {"jpeg"}, 0.4),
    "colour-jpeg": (COLOUR, compressed(COLOUR), {"jpeg"}, 0.6),
}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_named_and_removed_better_than_as_white_noise(name):
    scene, noisy, kinds, gain = KINDS[name]
    result = pnp.denoise(noisy)
    assert result.settings["noise"] in kinds and not result.doubts
    assert result.settings["sigma"] == pytest.approx((noisy - scene).std(), rel=0.35)
    assert psnr(result.image, scene) > psnr(pnp.denoise(noisy, noise="gaussian").image, scene) + gain


@pytest.mark.parametrize("name", KINDS)
def test_strength_works_for_each_kind(name):
    noisy = KINDS[name][1][:96, :96]
    changes = [(pnp.denoise(noisy, strength=strength).image - noisy).std() for strength in (0.3, 1, 3)]
    assert 1.03 * changes[0] < changes[1] < changes[2] / 1.01


@pytest.mark.parametrize("name", ["counts", "camera", "jpeg"])
def test_the_depth_of_a_file_does_not_matter(name):
    noisy = KINDS[name][1][:96, :96]
    assert psnr(pnp.denoise(65535 * noisy).image / 65535, pnp.denoise(noisy).image) > 55


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize(("sigma", "is_clipped"), [(0.04, False), (0.2, False), (0.1, True), (0.2, True)])
def test_white_noise_is_left_to_the_white_method(scene, sigma, is_clipped):
    noisy = white(scene, sigma)
    if is_clipped:
        noisy = (255 * noisy).round().clip(0, 255)
    result = pnp.denoise(noisy)
    assert result.settings["noise"] == "gaussian"
    np.testing.assert_array_equal(result.image, pnp.denoise(noisy, noise="gaussian").image)


def test_white_noise_that_the_colours_partly_share_is_still_white():
    shared = np.random.default_rng(1).normal(0, 0.04, (160, 160, 1))
    assert pnp.denoise(white(COLOUR) + shared).settings["noise"] == "gaussian"


def test_sigma_means_white_noise_unless_a_kind_is_given():
    noisy = coarse(GREY)
    told = pnp.denoise(noisy, sigma=0.04)
    np.testing.assert_array_equal(told.image, pnp.denoise(noisy, sigma=0.04, noise="gaussian").image)
    assert psnr(pnp.denoise(noisy, sigma=0.04, noise="coarse").image, GREY) > psnr(told.image, GREY) + 1


@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_a_cameras_gain_offset_and_read_noise_are_found(noise):
    specimen = ndimage.gaussian_filter(np.pad(GREY[40:120, 40:120], 60), 1.5) + 0.02
    settings = pnp.denoise(100 * counted(specimen), noise=noise).settings
    assert settings["gain"] == pytest.approx(2.5, rel=0.1)
    assert settings["camera_offset"] == pytest.approx(100, abs=1.5)
    assert settings["read_noise"] == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize("read_variance", [0, 0.3, 9])
def test_the_inverse_of_the_transform_has_no_bias(read_variance):
    lights = np.array([0.02, 0.3, 2, 20, 500])
    quantiles = (np.arange(2000) + 0.5) / 2000
    read = read_variance + read_variance**0.5 * stats.norm.ppf(quantiles[5::10])
    counts = stats.poisson.ppf(quantiles[:, None, None], lights) + read[:, None]
    mean_roots = anscombe.transform(torch.tensor(counts)).mean((0, 1))
    found = anscombe.mean_counts(mean_roots, read_variance) - read_variance
    np.testing.assert_allclose(found, lights, atol=0.02, rtol=1e-3)


def test_the_inverse_is_finite_where_read_noise_dwarfs_a_photon():
    counts = torch.linspace(0, 3e4, 50)
    np.testing.assert_allclose(anscombe.mean_counts(anscombe.transform(counts), 2e4), counts, atol=1)


@pytest.mark.parametrize("restore", [pnp.denoise, partial(pnp.deblur, kernel=np.ones((2, 2)), iterations=3)])
def test_a_black_label_is_not_lifted_to_the_cameras_offset(restore):
    frame = counted(ndimage.gaussian_filter(GREY, 1), offset=400)
    frame[-20:, -40:] = 0
    result = restore(frame)
    assert result.settings["noise"] == "poisson" and not result.doubts
    np.testing.assert_allclose(result.image[-20:, -40:], 0, atol=1e-5)


def test_few_counts_keep_their_mean():
    light = np.kron([[0.3, 3]], np.ones((128, 64)))
    image = pnp.denoise(rng().poisson(light)).image
    np.testing.assert_allclose([image[:, :56].mean(), image[:, 72:].mean()], [0.3, 3], rtol=0.08)


def test_a_cameras_shadows_keep_their_light():
    """The tone curve bends noise that has no bias into noise that darkens."""
    scene = np.ones((96, 96, 3)) * np.linspace(0.15, 0.3, 96)[:, None]
    noisy = photographed(scene, photon=0.03)
    assert abs((pnp.denoise(noisy).image - scene).mean()) < 0.85 * abs((noisy - scene).mean())


def printed():
    page = Image.new("L", (160, 160), 240)
    ImageDraw.Draw(page).multiline_text((3, 0), "Fine print is 100 % detail,\n" * 11, 20, ImageFont.load_default(12))
    return np.array(page) / 255


def sky():
    stars = np.zeros((160, 160))
    stars[tuple(rng().integers(4, 156, (2, 40)))] = rng().uniform(1, 3, 40)
    return 0.1 + ndimage.gaussian_filter(stars, 0.8)


CLEAN = {
    "grass": lambda: skimage.data.grass()[:160, :160] / 255,
    "gravel": lambda: skimage.data.gravel()[:160, :160] / 255,
    "fur": lambda: skimage.data.chelsea()[:160, 120:280] / 255,
    "print": printed,
    "stars": sky,
    "flat": lambda: np.full((64, 64, 3), 0.4),
}


@pytest.mark.parametrize("name", CLEAN)
def test_detail_is_not_noise(name):
    scene = CLEAN[name]()
    assert np.mean((pnp.denoise(scene).image - scene) ** 2) < 10**-4.2


def test_stars_and_print_outlast_coarse_noise():
    stars = sky()
    peaks = (stars == ndimage.maximum_filter(stars, 5)) & (stars > 0.3)
    restored = pnp.denoise(coarse(stars, 0.02)).image
    np.testing.assert_allclose(restored[peaks] - 0.1, stars[peaks] - 0.1, rtol=0.35)
    assert psnr(pnp.denoise(coarse(printed())).image, printed()) > psnr(coarse(printed()), printed()) + 0.2


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_a_quantisation_table_tells_the_error(quality):
    scene = (255 * GREY).round()
    stored = as_jpeg(GREY, quality)
    pixels = torch.tensor(np.array(stored), dtype=torch.float32)
    levels = jpeg_levels(pixels[None], np.reshape(stored.quantization[0], (8, 8)))
    assert float(levels.square().mean().sqrt()) == pytest.approx((pixels.numpy() - scene).std(), rel=0.15)


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize(("quality", "top", "left"), [(10, 0, 0), (30, 3, 6), (85, 0, 0)])
def test_the_table_is_found_in_the_pixels(scene, quality, top, left):
    stored = as_jpeg(scene, quality)
    pixels = torch.tensor(np.atleast_3d(stored) * 257.0).permute(2, 0, 1)[:, top:, left:]
    found = found_steps(pixels)[:3, :3].ravel()[1:] / 257
    np.testing.assert_allclose(found, np.reshape(stored.quantization[0], (8, 8))[:3, :3].ravel()[1:], rtol=1e-3)


def test_no_table_is_found_in_what_was_never_compressed():
    squares = np.kron(rng().integers(256, size=(20, 20)), np.ones((8, 8))) / 255
    for scene in (GREY, COLOUR, printed(), squares, coarse(GREY), np.zeros((40, 40))):
        assert found_steps(torch.tensor(np.atleast_3d(scene)).permute(2, 0, 1)) is None


def test_the_command_reads_a_turned_jpegs_table_and_says_what_it_found(tmp_path, capsys):
    upright = Image.fromarray((255 * GREY[:99, :123]).astype(np.uint8))
    exif = Image.Exif()
    exif[0x0112] = 6
    upright.rotate(90, expand=True).save(tmp_path / "in.jpg", quality=20, exif=exif)
    with Image.open(tmp_path / "in.jpg") as stored:
        steps = np.reshape(stored.quantization[0], (8, 8))
        before = psnr(np.array(ImageOps.exif_transpose(stored)) / 255, np.array(upright) / 255)
    np.testing.assert_array_equal(io.read_image(tmp_path / "in.jpg").jpeg_steps, steps.T)

    assert main(["denoise", str(tmp_path / "in.jpg"), "-o", str(tmp_path / "out.npy"), "--json"]) == 0
    said = capsys.readouterr()
    assert "JPEG's blocks" in said.err and json.loads(said.out)["settings"]["jpeg_step"] == steps[1, 0]
    assert psnr(np.load(tmp_path / "out.npy") / 255, np.array(upright) / 255) > before + 0.4


@pytest.mark.parametrize(("degrade", "offset", "gain"), [(coarse, 0, 2), (partial(counted, photons=400), 0.1, 0.3)])
def test_deblurring_allows_for_the_kind_of_noise(degrade, offset, gain):
    reach = len(KERNEL) // 2
    scene = GREY**2
    noisy = degrade(signal.fftconvolve(scene, KERNEL, "valid"))
    truth = scene[reach:-reach, reach:-reach] + offset
    plain = pnp.deblur(noisy, KERNEL, noise="gaussian", iterations=16).image  # the schedule for white noise alone
    assert psnr(pnp.deblur(noisy, KERNEL).image, truth) > psnr(plain, truth) + gain


def test_faint_shot_noise_gives_way_to_a_kernels_error():
    noisy = counted(signal.fftconvolve(GREY**2, KERNEL, "valid"), photons=20_000)
    assert pnp.deblur(noisy, KERNEL, iterations=1).settings["noise"] == "poisson"
    assert pnp.deblur(noisy, io.read_kernel("motion:9,45"), iterations=1).settings["noise"] == "gaussian"


def test_upscaling_does_not_enlarge_a_jpegs_blocks():
    small = np.array(Image.fromarray(GREY.astype(np.float32)).resize((80, 80), Image.Resampling.BICUBIC))
    result = pnp.upscale(compressed(small, 30), 2)
    assert result.settings["noise"] == "jpeg"
    assert psnr(result.image, GREY) > psnr(pnp.upscale(compressed(small, 30), 2, noise="gaussian").image, GREY) + 0.2


def test_inpainting_keeps_noise_out_of_the_holes_and_changes_the_rest_only_if_told():
    scene = ndimage.gaussian_filter(GREY, 3)[:96, :96]
    noisy = coarse(scene)
    missing = np.zeros(scene.shape, bool)
    missing[20:23] = missing[:, 60:63] = True
    found = pnp.inpaint(noisy, missing).image
    np.testing.assert_array_equal(found[~missing], noisy[~missing])
    as_exact = pnp.inpaint(noisy, missing, sigma=0).image
    assert psnr(found[missing], scene[missing]) > psnr(as_exact[missing], scene[missing]) + 2
    assert psnr(pnp.inpaint(noisy, missing, noise="coarse").image, scene) > psnr(noisy, scene) + 5


def test_noise_that_cannot_be_measured_or_is_unknown_is_refused():
    with pytest.raises(pnp.InputError, match="give sigma"):
        pnp.inpaint(white(GREY)[:6, :6], rng().random((6, 6)) < 0.5, noise="camera")
    with pytest.raises(pnp.InputError, match="one of 'auto'"):
        pnp.upscale(GREY, noise="impulse")


@pytest.mark.parametrize("noise", ["camera", "jpeg", "poisson"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (50, 61, 2), (49, 50, 3)])
@pytest.mark.filterwarnings("ignore::pnp.InputWarning")
def test_any_shape_can_be_told_any_kind(noise, shape):
    image = pnp.denoise(rng().random(shape), noise=noise).image
    assert image.shape == shape and np.isfinite(image).all()


def test_gradients_flow_through_coarse_noise_and_counts():
    for noisy in (coarse(GREY), counted(GREY)):
        x = torch.tensor(noisy[:64, :64], requires_grad=True)
        pnp.denoise(x).image.sum().backward()
        assert float(x.grad.mean()) == pytest.approx(1, abs=0.15)
