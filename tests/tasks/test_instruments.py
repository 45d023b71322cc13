"""Noise that no usual model fits, and stripes."""

import numpy as np
import pytest
from scipy import ndimage, stats

import pnp
from pnp import io
from pnp.noise.shape import correlation_reach, gaussianised, noise_shape
from pnp.noise.stripes import find_stripes
from tests.support import psnr, sample

SCENE = sample("camera", 192)
COLUMNS = np.arange(192)


def rng():
    return np.random.default_rng(0)


NOISY = {
    "skewed": SCENE + 0.06 * (rng().lognormal(0, 0.8, SCENE.shape) - np.exp(0.32)),
    "heavy tails": SCENE + 0.05 * rng().standard_t(2.7, SCENE.shape),
    "speckle": SCENE * rng().gamma(2, 1 / 2, SCENE.shape),
}


@pytest.mark.parametrize("name", NOISY)
def test_unfamiliar_noise_is_removed_better_than_as_white_noise(name):
    result = pnp.denoise(NOISY[name])
    assert result.settings["noise"] == "non-gaussian" and not result.doubts
    assert psnr(result.image, SCENE) > psnr(pnp.denoise(NOISY[name], noise="gaussian").image, SCENE) + 1


def test_it_may_be_named_with_or_without_its_level():
    noisy = NOISY["heavy tails"]
    found = psnr(pnp.denoise(noisy).image, SCENE)
    for sigma in (None, (noisy - SCENE).std()):
        assert psnr(pnp.denoise(noisy, noise="non-gaussian", sigma=sigma).image, SCENE) > found - 0.7


def test_counts_on_an_even_ground_are_told_by_their_skewness():
    light = np.full((96, 96), 2.0)
    light[40:46, 40:46] = 20
    settings = pnp.denoise(3 * rng().poisson(light)).settings
    assert settings["noise"] == "poisson" and settings["gain"] == pytest.approx(3, rel=0.15)


def test_bright_counts_are_deblurred_by_the_unrolled_network_and_few_are_not():
    kernel = io.read_kernel("gaussian:1.2")
    light = ndimage.convolve(SCENE, kernel / kernel.sum())[:96, :96]
    bright, dim = (pnp.deblur(rng().poisson(photons * light), kernel, noise="poisson") for photons in (500, 10))
    assert (bright.settings["solver"], dim.settings["solver"]) == ("unrolled", "salsa")
    assert psnr(bright.image / 500, SCENE[:96, :96]) > psnr(light, SCENE[:96, :96]) + 1


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(4), stats.gumbel_l(), stats.laplace()])
def test_the_shape_of_noise_on_a_picture_is_that_of_its_law(law):
    shape = noise_shape((SCENE + 0.08 * law.rvs(SCENE.shape, random_state=0) / law.std())[None])
    skewness, kurtosis = law.stats("sk")
    assert shape.skewness == pytest.approx(skewness, abs=0.2)
    assert shape.kurtosis == pytest.approx(kurtosis, abs=0.3 + 0.4 * kurtosis)


def test_gaussianised_residuals_keep_their_order_and_get_the_level_of_their_band():
    brightness = np.repeat([0.0, 1.0], 20_000)
    residuals = rng().exponential(1 + 2 * brightness)
    evened, levels = gaussianised(residuals, brightness)
    assert stats.kstest(evened / levels, "norm").statistic < 0.01
    assert stats.spearmanr(evened[:20_000], residuals[:20_000]).statistic > 0.9999
    assert levels[-1] / levels[0] == pytest.approx(3, rel=0.1)
    assert gaussianised(rng().normal(0, 2, 40_000), brightness)[1] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_running_mean_reaches_one_less_than_its_width(width):
    assert correlation_reach(ndimage.uniform_filter1d(rng().laplace(size=(1, 128, 128)), width, 1)) == width - 1


@pytest.mark.parametrize("turned", [False, True])
def test_stripes_are_removed_in_either_direction(turned):
    stripes = np.random.default_rng(1).normal(0, 0.04, 192)
    scene, noisy = SCENE, rng().normal(SCENE, 0.03) + stripes
    if turned:
        scene, noisy = scene.T, noisy.T
    result = pnp.denoise(noisy)
    assert result.settings["stripes"] == pytest.approx(0.04, rel=0.2)
    assert psnr(result.image, scene) > psnr(pnp.denoise(noisy, sigma=0.05).image, scene) + 2


def test_stripes_in_a_small_field_of_view_do_no_harm():
    rng = np.random.default_rng(0)
    scene = sample("camera", 160)
    inside = np.hypot(*(np.indices(scene.shape) - 80)) < 42
    for image in (rng.normal(scene, 0.02) + rng.normal(0, 0.08, 160) for _ in range(4)):
        stripes = find_stripes(image * inside)
        assert stripes is None or np.isfinite(stripes).all()


def test_stripes_are_found_among_dense_edges():
    scene = np.kron(rng().integers(0, 2, (48, 48)), np.ones((4, 4)))
    scene = ndimage.rotate(scene, 20, reshape=False, order=0, mode="reflect")
    stripes = np.random.default_rng(1).normal(0, 0.05, 192)
    assert (find_stripes(rng().normal(scene, 0.02) + stripes) - stripes).std() < 0.5 * stripes.std()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_stripes_are_the_same_in_any_unit(unit):
    frame = (rng().normal(SCENE, 0.03) + np.random.default_rng(1).normal(0, 0.04, 192)).astype(np.float32)
    np.testing.assert_allclose(find_stripes(frame * unit) / unit, find_stripes(frame), atol=1e-3)


def test_stripes_behind_a_tone_curve_are_followed_and_clipped_parts_get_none():
    stripes = rng().normal(0, 0.02, 192) + 0.02 * (-1) ** COLUMNS
    frame, clean = (((SCENE + each).clip(0, 0.75) + 0.2) ** 2 for each in (stripes, 0))
    found = find_stripes(frame)
    assert np.median(abs(np.diff(frame - found - clean)[96:])) < 0.3 * np.median(abs(np.diff(frame - clean)[96:]))
    assert not found[ndimage.minimum_filter(frame, 11) == frame.max()].any()


UPRIGHT = {
    "photograph": SCENE,
    "edge": SCENE / 4 + (COLUMNS > 70),
    "grating": SCENE / 4 + np.sign(np.sin(COLUMNS / 1.3)),
    "repeated print": np.tile(
        np.pad(rng().random((5, 192)) < 0.4, ((3, 4), (0, 0))) * np.arange(3, 15)[:, None] / 14, (16, 1)
    ),
    "table": (COLUMNS[:, None] % 12 < 8) * rng().random(192),
    "bars": np.ones((192, 1)) * rng().integers(0, 2, 192),
    "wide bars": np.ones((192, 1)) * rng().integers(0, 2, 64).repeat(3),
    "blurred bars": np.ones((192, 1)) * ndimage.gaussian_filter1d(rng().integers(0, 2, 192) * 1.0, 1.5),
}


@pytest.mark.parametrize("name", UPRIGHT)
@pytest.mark.parametrize("sigma", [0.002, 0.05])
def test_upright_parts_of_the_scene_are_no_stripes(name, sigma):
    assert find_stripes(rng().normal(UPRIGHT[name], sigma)) is None
