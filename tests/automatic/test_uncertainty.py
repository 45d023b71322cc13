"""Error maps, against the true errors of problems that the calibration has not seen."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, stats

import pnp
from pnp.automatic.uncertainty import DRAWS
from pnp.operators import Blur, ConeBeam, NonUniformFourier, Radon
from pnp.operators.fourier import to_kspace
from tests.support import coil_maps, sample

pytestmark = pytest.mark.filterwarnings("ignore::pnp.InputWarning")

SIDE = 48
TRUTH = 50 + 1000 * sample("camera", SIDE).astype(float)
DISC = TRUTH * (np.hypot(*(np.indices(TRUTH.shape) - 23.5)) < 21)
KERNEL = np.eye(5) / 5


def noisy(clean, sigma):
    return np.random.default_rng(0).normal(clean, sigma)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def denoise(**options):
    return pnp.denoise(noisy(TRUTH, 60), **options), TRUTH


def counts(**options):
    return pnp.denoise(np.random.default_rng(0).poisson(TRUTH / 10), noise="poisson", **options), TRUTH / 10


def jpeg(**options):
    truth = (255 * sample("camera", 64)).round()
    file = io.BytesIO()
    Image.fromarray(truth.astype(np.uint8)).save(file, "JPEG", quality=25)
    return pnp.denoise(np.asarray(Image.open(file), float), noise="jpeg", **options), truth


def radial(**options):
    truth = sample("phantom", 32)
    angles = np.arange(16) * np.pi / 16
    trajectory = np.stack([np.outer(along(angles), np.arange(-16, 16, 0.5)) for along in (np.cos, np.sin)], -1)
    kspace = NonUniformFourier(trajectory, truth.shape)(torch.tensor(truth)).numpy()
    kspace += noisy(np.zeros((*kspace.shape, 2)), 0.02) @ [1, 1j]
    return pnp.mri(kspace, trajectory=trajectory, size=32, **options), truth


def deblur(**options):
    return pnp.deblur(noisy(ndimage.convolve(TRUTH, KERNEL), 10), KERNEL, **options), TRUTH


def inpaint(**options):
    return pnp.inpaint(TRUTH, np.random.default_rng(0).random(TRUTH.shape) < 0.4, prior="tv", **options), TRUTH


def upscale(**options):
    small = TRUTH.reshape(24, 2, 24, 2).mean((1, 3))
    return pnp.upscale(small, kernel=np.ones((2, 2)), **options), TRUTH


def ct(**options):
    angles = np.arange(0, 180, 9.0)
    sinogram = noisy(Radon(DISC.shape, angles, SIDE)(torch.tensor(DISC)).numpy(), 200)
    return pnp.ct(sinogram, angles, center=23.5, prior="tv", **options), DISC


def cone(**options):
    lengths = {"source_distance": 60, "detector_distance": 120, "bin_size": 2}
    ball = 50.0 * (np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 5)
    ball = ndimage.gaussian_filter(ball, 0.5)
    angles = np.arange(0, 360, 30)
    y = noisy(ConeBeam(ball.shape, angles, (16, 16), **lengths)(torch.tensor(ball)).numpy(), 10)
    geometry = {"beam": "cone", "layout": "projections", "center": 7.5, "tilt": 0, "direction": 1, "size": 16}
    return pnp.ct(y, angles, **geometry, **lengths, prior="tv", **options), ball


def mri(**options):
    kspace = to_kspace(torch.tensor(np.asarray(coil_maps(SIDE)) * DISC)).numpy()
    lines = (np.arange(SIDE) % 3 == 0) | (abs(np.arange(SIDE) - 24) < 6)
    kspace = (kspace + noisy(np.zeros((*kspace.shape, 2)), 15) @ [1, 1j]) * lines
    truth = DISC * np.linalg.norm(coil_maps(SIDE), axis=0)
    return pnp.mri(kspace, prior="tv", **options), truth


def reconstruct(**options):
    A = Blur(3 * KERNEL, TRUTH.shape)
    return pnp.reconstruct(A, noisy(A(torch.tensor(TRUTH)).numpy(), 30), **options), TRUTH


@pytest.mark.parametrize("task", [denoise, counts, jpeg, deblur, inpaint, upscale, ct, cone, mri, radial, reconstruct])
def test_the_map_has_the_size_and_the_place_of_the_true_error(task):
    result, truth = task(uncertainty=True)
    plain, _ = task()
    np.testing.assert_array_equal(result.image, plain.image)
    assert plain.uncertainty is None and result.calls <= 9 * plain.calls

    errors = abs(result.image) - truth if np.iscomplexobj(result.image) else result.image - truth
    assert result.uncertainty.shape == errors.shape and result.uncertainty.dtype == errors.dtype
    assert 0.6 < rms(result.uncertainty) / rms(errors) < 1.6
    local = [ndimage.uniform_filter(each**2, 5).ravel() for each in (result.uncertainty, errors)]
    assert stats.spearmanr(*local).statistic > 0.5


def test_a_wide_hole_is_most_unsure_where_its_surroundings_vary_and_known_pixels_are_sure():
    image = np.full((64, 96), 0.5)
    image[:, 48:] += 3 * ndimage.gaussian_filter(noisy(np.zeros((64, 48)), 0.3), 2)
    missing = np.zeros(image.shape, bool)
    missing[26:38, 14:26] = missing[26:38, 68:80] = True
    result = pnp.inpaint(image, missing, prior="tv", uncertainty=True)
    plain, textured = np.s_[26:38, 14:26], np.s_[26:38, 68:80]
    assert 0.5 < rms(result.uncertainty[textured]) / rms((result.image - image)[textured]) < 2
    assert rms(result.uncertainty[textured]) > 3 * rms(result.uncertainty[plain])
    assert rms(result.uncertainty[~missing]) < 0.1 * rms(result.uncertainty[textured])


@pytest.mark.parametrize(
    "image",
    [
        noisy(np.zeros((2, 20, 24, 3)), 1),
        noisy(np.zeros((20, 24)), 1)[..., None].repeat(3, -1),
        torch.tensor(noisy(np.zeros((2, 1, 20, 24)), 1), requires_grad=True),
        np.ones((20, 24), np.uint8),
        noisy(np.zeros((1, 5)), 1),
    ],
    ids=["colour stack", "grey as colour", "batch with gradients", "flat", "one row"],
)
def test_the_map_is_of_the_images_kind_and_shape(image):
    result = pnp.denoise(image, uncertainty=True)
    assert type(result.uncertainty) is type(result.image)
    assert (result.uncertainty.shape, result.uncertainty.dtype) == (result.image.shape, result.image.dtype)
    assert (np.asarray(result.uncertainty) >= 0).all()


def test_the_map_repeats_and_leaves_the_global_generator_alone():
    state = torch.random.get_rng_state()
    first, second = (denoise(uncertainty=True)[0].uncertainty for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert torch.equal(state, torch.random.get_rng_state())


def test_the_simulations_are_trials_to_a_callback_which_can_cancel_them():
    iterations = []
    result, _ = deblur(uncertainty=True, callback=lambda progress: iterations.append(progress.iteration))
    assert iterations == [1, 2, 3, 4, 5] + [0] * 5 * DRAWS

    stopped, _ = deblur(uncertainty=True, callback=lambda progress: progress.iteration == 0)
    assert (stopped.stop_reason, stopped.uncertainty) == ("cancelled", None)
    np.testing.assert_array_equal(stopped.image, result.image)


def test_back_projection_has_no_map():
    with pytest.raises(pnp.InputError, match="no error map"):
        pnp.ct(np.ones((8, 8)), solver="fbp", uncertainty=True)
