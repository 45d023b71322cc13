"""Scans whose views leave no gaps: their short schedule, and the start from the slice before."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import pnp
from lab.benchmark.sweep import solids
from pnp.tasks.ct.preprocess.sinogram import running_median

pytestmark = pytest.mark.filterwarnings("ignore::pnp.InputWarning")

SIDE = 96
DEGREES = np.arange(0, 180, 0.9)


@cache
def scan(seed):
    """Two neighbouring slices' exact sinograms, and their truth."""
    parts = solids.body(np.random.default_rng(seed), 44)
    exact = solids.project(parts, solids.Scanner(DEGREES, 2, SIDE, (SIDE - 1) / 2)).swapaxes(0, 1)
    return 2 * exact / exact.max(), 2 * solids.slices(parts, 2, SIDE) / exact.max()


def with_noise(exact, kind="photons"):
    rng = np.random.default_rng(0)
    if kind == "photons":
        return -np.log(rng.poisson(500 * np.exp(-exact)) / 500)
    noise = rng.normal(0, 0.1, exact.shape)
    return exact + (ndimage.gaussian_filter1d(noise, 0.7) if kind == "coarse" else noise)


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("kind", ["photons", "white", "coarse"])
def test_four_steps_beat_the_best_smoothed_back_projection(kind):
    exact, truth = scan(0)
    y = with_noise(exact[0], kind)
    result = pnp.ct(y, DEGREES)
    plain = pnp.ct(y, DEGREES, solver="fbp").image
    baseline = min(error(ndimage.gaussian_filter(plain, width), truth[0]) for width in (0.5, 0.7, 1, 1.5))
    assert result.iterations == 4 and not result.doubts
    assert error(result.image, truth[0]) < 0.65 * baseline


def test_a_slice_starts_from_the_one_before_only_if_that_is_alike():
    exact, truth = scan(0)
    y = with_noise(np.stack([exact[0], exact[1], scan(1)[0][0]]))
    result = pnp.ct(y, DEGREES, layout="sinograms", center=47.5, tilt=0)
    assert result.settings["first_guess"] == [None, "slice before", None]
    alone = pnp.ct(y[1], DEGREES, center=47.5).image
    assert error(result.image[1], truth[1]) < 1.03 * error(alone, truth[1])


@pytest.mark.parametrize("width", [3, 5, 9, 15])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_the_running_median_is_scipys(width, dtype):
    values = np.random.default_rng(width).normal(0, 5, (4, 37)).astype(dtype)
    np.testing.assert_array_equal(
        running_median(values, width), ndimage.median_filter(values, (1, width), mode="mirror")
    )
