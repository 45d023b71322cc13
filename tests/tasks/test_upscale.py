import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import center_of_mass, gaussian_filter

import pnp
from pnp.io import read_kernel
from tests.support import psnr, sample

SCENE = sample("camera", 256)[30:102, 70:166].astype(np.float32)


def resized(image, scale):
    size = (round(image.shape[1] * scale), round(image.shape[0] * scale))
    return np.array(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))


@pytest.mark.parametrize(("prior", "gain"), [("cnn", 1), ("tv", 1), ("wavelet", 0.2)])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_it_beats_bicubic_enlargement_and_reduces_to_its_input(factor, prior, gain):
    small = resized(SCENE, 1 / factor)
    large = pnp.upscale(small, factor, prior=prior).image
    assert psnr(large, SCENE) > psnr(resized(small, factor), SCENE) + gain
    assert psnr(resized(large, 1 / factor)[2:-2, 2:-2], small[2:-2, 2:-2]) > 40


def test_a_given_kernel_is_undone():
    small = gaussian_filter(SCENE, 1.5)[1::3, 1::3]
    told, untold = (pnp.upscale(small, 3, kernel=kernel).image for kernel in (read_kernel("gaussian:1.5"), None))
    assert psnr(told, SCENE) > psnr(untold, SCENE) + 1.2


@pytest.mark.parametrize("kernel", [None, np.ones((2, 2)), np.ones((3, 3))], ids=["bicubic", "even", "odd"])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_nothing_shifts(factor, kernel):
    rows, columns = np.mgrid[:16, :16]
    blob = np.exp(-((rows - 7) ** 2 + (columns - 8.5) ** 2) / 6)
    middle = center_of_mass(pnp.upscale(blob, factor, kernel=kernel, prior="tv").image)
    np.testing.assert_allclose(middle, factor * (np.array([7, 8.5]) + 0.5) - 0.5, atol=0.1)


def test_noise_is_measured_and_not_enlarged():
    noisy = np.random.default_rng(0).normal(resized(SCENE, 1 / 2), 0.05).astype(np.float32)
    result = pnp.upscale(noisy, 2)
    assert result.settings["sigma"] == pytest.approx(0.05, rel=0.25)
    assert psnr(result.image, SCENE) > psnr(resized(noisy, 2), SCENE) + 0.8


def test_tiles_agree_with_the_whole():
    small = resized(np.tile(SCENE[:32], 3), 1 / 2)
    whole, parts = (pnp.upscale(small, 2, tile=tile) for tile in (1280, 160))
    assert parts.settings["tiles"] == 2 and psnr(parts.image, whole.image) > 45


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (5, 7, 3), (2, 6, 5)])
def test_any_layout_gives_back_its_nearly_flat_image(shape):
    large = pnp.upscale(np.random.default_rng(0).integers(77, 80, shape, np.uint8), 3).image
    assert large.size == 9 * np.prod(shape) and large.ndim == len(shape)
    np.testing.assert_allclose(large, 78, atol=4)


def test_a_tensor_in_other_units_gives_the_same_image():
    small = sample("astronaut", 20).astype(np.float32)
    scaled = pnp.upscale(torch.tensor(4000 * small - 100).permute(2, 0, 1)[None]).image
    assert psnr((scaled[0].permute(1, 2, 0) + 100) / 4000, pnp.upscale(small).image) > 60


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"factor": 1}, "2, 3 or 4"),
        ({"factor": 2.5}, "2, 3 or 4"),
        ({"factor": "2"}, "2, 3 or 4"),
        ({"kernel": np.ones((3, 3, 3))}, "2-D"),
        ({"kernel": np.zeros((3, 3))}, "positive sum"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises(pnp.InputError, match=words):
        pnp.upscale(SCENE, **keywords)
