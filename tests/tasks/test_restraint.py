"""The referee draws a harmful result back towards its input, and leaves a good one alone."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import pnp
from pnp import io
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.diagnostics import doubt
from pnp.jobs.summary import sentence
from pnp.solvers import Result
from pnp.tasks.image import attempts, restraint
from pnp.tasks.image.metadata import NO_METADATA
from pnp.tasks.image.squares import Squares
from pnp.tasks.image.upscale import Upscale
from tests.support import sample

SCENE = sample("camera", 128)
KERNEL = io.read_kernel("gaussian:1.5")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def noisy(scene, sigma):
    return np.random.default_rng(0).normal(scene, sigma)


def test_good_results_are_kept_whole():
    small = np.asarray(Image.fromarray(SCENE.astype(np.float32)).resize((64, 64), Image.Resampling.BICUBIC))
    results = [
        pnp.denoise(noisy(SCENE, 0.05)),
        pnp.deblur(noisy(ndimage.convolve(SCENE, KERNEL / KERNEL.sum()), 0.01), KERNEL),
        pnp.upscale(small),
    ]
    assert not any("share_kept" in result.settings for result in results)


def test_faint_noise_on_a_code_is_not_traded_for_the_networks_own_errors():
    code = np.kron(np.random.default_rng(1).integers(0, 2, (64, 64)), np.ones((2, 2)))
    assert rms(pnp.denoise(noisy(code, 0.006)).image - code) < 1.03 * 0.006


@pytest.mark.filterwarnings("ignore::pnp.InputWarning")
def test_speckle_is_not_sharpened_with_the_scene(monkeypatch):
    bars = np.kron(np.random.default_rng(2).integers(0, 2, (1, 16)), np.ones((64, 4)))
    small = bars * np.random.default_rng(0).gamma(3, 1 / 3, bars.shape)
    truth = np.kron(bars, np.ones((2, 2)))
    refereed = rms(pnp.upscale(small).image - truth)
    assert refereed < 1.06 * rms(ndimage.zoom(small, 2, mode="reflect", grid_mode=True) - truth)
    monkeypatch.setattr(attempts, "restrain", lambda *_: None)
    assert rms(pnp.upscale(small).image - truth) > 1.1 * refereed


@pytest.mark.parametrize(("kernel", "codes"), [(None, []), (np.ones((2, 2)), ["misfit"])])
def test_a_misfit_is_still_told_of_only_if_the_user_gave_the_kernel(monkeypatch, kernel, codes):
    monkeypatch.setattr(restraint, "rounded", lambda _: 0.25)
    task = Upscale(kernel=kernel, choices=Choices())
    x = torch.from_numpy(SCENE[None, :64, :64])
    result = Result.direct(task.as_answer(x) + 1)
    result.diagnostics = [doubt("misfit", "The image misses the data.")]
    restraint.restrain(result, x, task, task.estimates_of(x, NO_METADATA))
    torch.testing.assert_close(result.image, task.as_answer(x) + 0.25)
    assert [each.code for each in result.diagnostics] == codes


def test_the_summary_says_so():
    assert "kept only 40% of the added detail" in sentence("upscale", {"factor": 2, "share_kept": 0.4})
    assert "kept only 30% of the change" in sentence("deblur", {"share_kept": [None, 0.3]})


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_plain_enlargement_is_scipys_cubic_spline(factor):
    x = np.random.default_rng(0).random((2, 20, 31))
    large = Upscale(factor=factor, choices=Choices()).as_answer(torch.from_numpy(x))
    expected = [ndimage.zoom(plane, factor, mode="reflect", grid_mode=True) for plane in x]
    np.testing.assert_allclose(large, expected, atol=2e-4)


@pytest.mark.parametrize("shape", [(40, 70), (300, 900)])
def test_the_squares_of_a_finer_image_show_the_same_places(shape):
    x = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    squares = Squares(shape, Units(offset=0.0, scale=1.0), reach=3)
    finer = squares.of(x.repeat_interleave(3, 1).repeat_interleave(3, 2))
    np.testing.assert_array_equal(finer[..., ::3, ::3], squares.of(x))
