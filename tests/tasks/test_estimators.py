import numpy as np
import pytest
import torch
from PIL import Image
from scipy.signal import fftconvolve

from pnp import io
from pnp._bundled import DATA
from pnp.errors import InputWarning
from pnp.noise.outliers import find_impulses, mend_hot_pixels
from pnp.noise.white import blockiness, count_noise, noise_level
from pnp.operators import Radon
from pnp.operators.fourier import to_kspace
from pnp.tasks.ct.geometry.rotation import find_axis
from pnp.tasks.ct.preprocess import sinogram
from pnp.tasks.image.spectrum import fit_spectrum
from pnp.tasks.mri.coils import Calibration, calibration_region
from pnp.tasks.mri.kspace_noise import kspace_noise
from tests.support import coil_maps, random, sample

CAMERA = io.read_image(DATA / "camera.png").pixels / 255
NOISE = np.random.default_rng(0).normal(size=(256, 256))


@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.2])
def test_white_noise_is_measured_beside_a_blank_margin(sigma):
    assert noise_level(np.pad(CAMERA + sigma * NOISE, 60)[None]) == pytest.approx(sigma, rel=0.06)


@pytest.mark.parametrize("sigma", [0.004, 0.04])
@pytest.mark.parametrize("spec", ["gaussian:2", "disk:3", "motion:11,30"])
def test_noise_under_a_blur_is_measured(spec, sigma):
    kernel = io.read_kernel(spec)
    y = fftconvolve(CAMERA, kernel, "valid")
    y += sigma * NOISE[: len(y), : y.shape[1]]
    assert fit_spectrum(y[None], kernel, False).effective_noise() == pytest.approx(sigma, rel=0.12)


def test_a_wrong_kernel_raises_the_effective_noise():
    y = fftconvolve(CAMERA, io.read_kernel("motion:15,30"), "same") + 0.002 * NOISE
    right = fit_spectrum(y[None, 9:-9, 9:-9], io.read_kernel("motion:15,30"), False)
    wrong = fit_spectrum(y[None, 9:-9, 9:-9], io.read_kernel("motion:16,34"), False)
    assert right.effective_noise() == pytest.approx(0.002, rel=0.15)
    assert wrong.effective_noise() > 0.006


@pytest.mark.parametrize("photons", [2, 100])
def test_photon_noise_is_measured_in_any_unit(photons):
    counts = np.random.default_rng(0).poisson(photons * CAMERA)
    assert count_noise(7.0 * counts[None]) == pytest.approx(7 * counts.mean() ** 0.5, rel=0.1)


def test_hot_pixels_are_found_but_not_a_thin_line():
    image = np.full((1, 20, 20), 0.2)
    image[0, 15] = 1
    hot = [(0, 0, 0), (0, 5, 5), (0, 5, 6), (0, 9, 19)]
    for place in hot:
        image[place] = 1
    places, values = mend_hot_pixels(image, 0.4)
    assert list(zip(*places, strict=True)) == hot
    np.testing.assert_array_equal(values, 0.2)


@pytest.mark.parametrize(
    "values",
    [(0.0, 1.0), np.linspace(0.7, 1, 1000)],
    ids=["salt and pepper", "any value"],
)
def test_impulses_are_found_and_replaced(values):
    rng = np.random.default_rng(0)
    clean = np.add.outer(np.linspace(0.1, 0.25, 64), np.linspace(0.1, 0.25, 64))[None]
    struck = rng.random(clean.shape) < 0.1
    found, mended = find_impulses(np.where(struck, rng.choice(values, clean.shape), clean))
    np.testing.assert_array_equal(found, struck)
    np.testing.assert_allclose(mended, clean, atol=0.02)


@pytest.mark.parametrize(
    ("angles", "bins", "center", "fan"),
    [
        (np.arange(0, 180, 4.0), 150, 70.3, {}),
        (np.sort(np.random.default_rng(0).uniform(0, 180, 40)), 150, 81.6, {}),
        (np.arange(0, 360, 3.0), 70, 38.4, {}),
        (np.arange(0, 180.1, 2.0), 70, 31.7, {}),
        (np.arange(0, 360, 4.0), 170, 80.2, {"source_distance": 300, "detector_distance": 300}),
    ],
    ids=["half turn", "irregular", "truncated full turn", "truncated half turn", "fan"],
)
def test_the_axis_is_found(angles, bins, center, fan):
    y = Radon((128, 128), angles, bins, center, **fan)(torch.tensor(sample("phantom", 128))).numpy()
    assert find_axis(y + 0.1 * NOISE[: len(y), :bins], angles, fan.get("source_distance", np.inf)) == pytest.approx(
        center,
        abs=0.3,
    )


def test_the_axis_of_a_measured_scan_is_found(reference):
    with io.open_scan(reference / "ct/tooth.h5") as scan:
        assert find_axis(sinogram.line_integrals(*scan.raw(0)), scan.angles) == pytest.approx(
            296.2,
            abs=0.5,
        )


def test_dead_pixels_are_bridged():
    truth = np.tile(np.linspace(0, 2, 20), (3, 1))
    dark, flat = np.full(20, 10.0), np.full(20, 1010.0)
    counts = 10 + 1000 * np.exp(-truth)
    counts[:, 5], flat[5], counts[1, 9] = 10, 10, 0
    np.testing.assert_allclose(sinogram.line_integrals(counts, dark, flat), truth, atol=1e-12)


def test_a_scan_that_hides_its_axis_says_so():
    angles = np.arange(0, 100, 2.0)
    y = Radon((64, 64), angles, 36, 15.7)(torch.tensor(sample("phantom", 64))).numpy()
    with pytest.warns(InputWarning, match="give the center"):
        assert find_axis(y, angles) == 17.5


def test_noise_stripes_and_drift_are_told_apart():
    angles = np.deg2rad(np.arange(180))
    clean = 10 * np.exp(-(((np.arange(128) - 64 - 10 * np.cos(angles)[:, None]) / 12) ** 2))
    assert sinogram.noise(clean + 0.1 * NOISE[:180, :128]) == pytest.approx(0.1, rel=0.05)

    stripe = np.zeros(128)
    stripe[10] = 0.5
    assert sinogram.stripes(clean + stripe)[:20] == pytest.approx(stripe[:20], abs=0.01)

    drift = 0.01 * NOISE[:180, :1]
    assert sinogram.inconsistency(clean, angles) < 1e-6
    assert sinogram.inconsistency(clean + drift, angles) == pytest.approx(0.01 * 128**0.5, rel=0.1)


def test_a_transposed_sinogram_is_recognised_even_when_square():
    y = Radon((64, 64), np.arange(64) * 180 / 64, 64)(torch.tensor(sample("phantom", 64))).numpy()
    assert not sinogram.is_transposed(y, 64)
    with pytest.warns(InputWarning, match="transposed"):
        assert sinogram.is_transposed(y.T, 64)


@pytest.mark.parametrize("side", [64, 63])
def test_espirit_finds_the_coil_maps(side):
    x, maps = torch.tensor(sample("phantom", side)), coil_maps(side)
    kspace, sampled = to_kspace(maps * x), torch.ones(side, side, dtype=torch.bool)
    found = Calibration(kspace, sampled).map_sets()[0]
    np.testing.assert_allclose((found * maps.conj()).sum(0).abs()[x > 0.1], 1, atol=0.01)
    assert not found[:, 0, 0].any()


def test_the_noise_of_kspace_is_measured():
    kspace = to_kspace(coil_maps(64) * torch.tensor(sample("phantom", 64)))
    noisy = kspace + 0.05 * 2**0.5 * random(*kspace.shape, dtype=kspace.dtype)
    assert kspace_noise(noisy, torch.ones(64, 64, dtype=torch.bool)).sigma == pytest.approx(0.05, rel=0.15)


def test_the_calibration_region_is_the_sampled_centre():
    sampled = torch.zeros(40, 41, dtype=torch.bool)
    sampled[15:24, 12:30] = True
    sampled[::4] = True
    assert calibration_region(sampled) == (slice(15, 25), slice(12, 30))


def test_jpeg_blocks_are_told_from_noise_and_edges(tmp_path):
    kernel = io.read_kernel("disk:2")
    y = (255 * fftconvolve(CAMERA, kernel, "same") + NOISE).clip(0, 255).round()
    Image.fromarray(y.astype(np.uint8)).save(tmp_path / "y.jpg", quality=75)
    compressed = io.read_image(tmp_path / "y.jpg").pixels.astype(float)
    assert blockiness(compressed[None, 3:, 5:]) == pytest.approx((compressed - y).std(), rel=0.6)
    square = fftconvolve(np.pad(np.ones((32, 32)), 16), kernel, "same")
    assert blockiness(y[None]) == 0 and blockiness(square[None]) < 1e-6
