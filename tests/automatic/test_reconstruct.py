"""`pnp.reconstruct` on operators that no task uses."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import pnp
from lab.fit.cameras import CAMERAS, bayer_mosaic, coded_frames, exposure, masked_binning
from pnp.automatic.options import Choices
from pnp.automatic.solve import solve
from pnp.operators import Blur, Fourier, Identity, Mask, Operator, Radon, as_operator
from pnp.priors import TV, Wavelet
from pnp.solvers import admm
from pnp.tasks.generic import validation
from pnp.tasks.generic.describe import describe
from tests.support import coil_maps, kernel, psnr, random, sample

pytestmark = pytest.mark.filterwarnings("error::pnp.InputWarning")  # these are good data

PHOTO = torch.tensor(sample("astronaut", 128)[8:56, 32:80]).float().permute(2, 0, 1)
GREY = torch.tensor(sample("camera", 32)).float()
KEPT = random(32, 32, seed=3) > -0.3


def through_mask(x):
    return x * KEPT


MASK = (through_mask, through_mask)
MASKED = through_mask(GREY + 0.03 * random(32, 32).float())


@pytest.mark.parametrize("noise", [0, 0.04])
@pytest.mark.parametrize("build", CAMERAS)
def test_the_weight_is_near_the_best(build, noise):
    camera, choices = build(PHOTO[:, :32, :36] if build is coded_frames else PHOTO), Choices()
    y = exposure(camera, noise)
    description = describe(as_operator(camera[1:], y), y, choices)
    measurement = validation.estimate(description.measurement, choices).applied(description.measurement)

    def score(strength):
        return psnr(description.outward(solve(measurement, Choices(strength=strength))).image, camera.scene)

    least_squares = description.units.offset + description.units.scale * measurement.first_guess
    automatic = score(1)
    assert automatic > max(map(score, (0.2, 0.5, 2, 5))) - 0.5
    if build is not coded_frames:  # of which a prior for single frames has little to add
        assert automatic > psnr(least_squares, camera.scene) + 0.3


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_few_huge_measurements_do_not_decide_the_weight(noise):
    sampled = KEPT.clone()
    sampled[:3, :3] = sampled[-2:, :3] = True

    def forward(x):
        return sampled * torch.fft.fft2(x, norm="ortho")

    def adjoint(y):
        return torch.fft.ifft2(sampled * y, norm="ortho").real

    y = forward(GREY) + noise * 2**0.5 * random(32, 32, dtype=torch.complex64)
    result = pnp.reconstruct((forward, adjoint), y)
    assert result.settings["sigma"] == pytest.approx(noise, abs=0.012)
    assert psnr(result.image, GREY) > psnr(adjoint(y), GREY) + 5


def test_the_noise_is_found_in_the_units_of_the_data():
    camera = bayer_mosaic(PHOTO)
    y = 500 * camera.forward(camera.scene) + 40 * random(48, 48).float()
    result = pnp.reconstruct(camera[1:], y)
    assert result.settings["sigma"] == pytest.approx(40, rel=0.3)
    assert psnr(result.image / 500, camera.scene) > 25


@pytest.mark.parametrize("prior", ["tv", "wavelet"])
def test_a_convex_prior_gets_its_weight_too(prior):
    y = through_mask(GREY + 0.08 * random(32, 32).float())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Smooth least squares")  # predicts better than Haar wavelets do here
        result = pnp.reconstruct(MASK, y, prior=prior)
    by_hand = {"tv": TV(periodic=False), "wavelet": Wavelet(average=False)}[prior]
    best = max(psnr(admm(Mask(KEPT), y, by_hand, weight).image, GREY) for weight in (0.005, 0.01, 0.02, 0.04, 0.08))
    assert psnr(result.image, GREY) > best - 0.7


def test_strength_multiplies_the_weight_that_was_found():
    weights = [pnp.reconstruct(MASK, MASKED, prior="tv", strength=s).settings["weight"] for s in (1, 3)]
    assert weights[1] == pytest.approx(3 * weights[0])


def test_a_given_sigma_is_reported_and_bounds_the_weight():
    found, told = (pnp.reconstruct(MASK, MASKED, prior="tv", sigma=s).settings for s in (None, 0.002))
    assert told["sigma"] == pytest.approx(0.002)
    assert told["weight"] < found["weight"] / 4


@pytest.mark.parametrize(("gain", "scale", "offset"), [(1e-12, 1, 0), (1e9, 1e-4, 0), (1, 4000, -9000)])
def test_units_do_not_matter(gain, scale, offset):
    def scaled(x):
        return gain * through_mask(x)

    plain = pnp.reconstruct(MASK, MASKED, prior="tv").image
    other = pnp.reconstruct((scaled, scaled), scaled(scale * MASKED + offset), prior="tv").image
    assert psnr((other - offset) / scale, plain) > 55


def test_values_that_the_operator_never_measures_have_no_say():
    littered = torch.where(KEPT, MASKED, 50 * random(32, 32).float())
    clean, other = (pnp.reconstruct(MASK, y, prior="tv").image for y in (MASKED, littered))
    torch.testing.assert_close(other, clean)


@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_data_of_a_real_or_complex_image(is_complex):
    scene = GREY * torch.exp(1j * torch.linspace(-1, 1, 32)) if is_complex else GREY
    diffuser = torch.exp(6j * random(32, 32, seed=5).float())

    def forward(x):
        return through_mask(torch.fft.fft2(diffuser * x))

    def adjoint(y):
        x = diffuser.conj() * torch.fft.ifft2(through_mask(y), norm="forward")
        return x if is_complex else x.real

    image = pnp.reconstruct((forward, adjoint), forward(scene)).image
    assert image.dtype == scene.dtype and image.shape == scene.shape
    assert psnr(image, scene) > 30


@pytest.mark.parametrize(
    "form",
    [scipy.sparse.linalg.aslinearoperator, scipy.sparse.csr_array, np.asarray, torch.tensor],
    ids=lambda form: form.__name__,
)
def test_a_matrix_and_an_array(form):
    matrix = scipy.sparse.random(600, 32 * 32, 0.02, random_state=0).toarray()
    A = as_operator(form(matrix), shape=(32, 32))
    image = pnp.reconstruct(A, matrix @ GREY.numpy().ravel(), prior="tv", iterations=30).image
    assert image.dtype == np.float64 and psnr(image, GREY.numpy()) > 28


@pytest.mark.parametrize(("scale", "offset"), [(1e-46, 0), (1, 1e8)])
def test_an_array_that_needs_double_precision_keeps_it(scale, offset):
    y = through_mask(scale * MASKED.double() + offset).numpy()
    image = pnp.reconstruct(MASK, y, prior="tv").image
    assert psnr((image - offset) / scale, pnp.reconstruct(MASK, MASKED, prior="tv").image) > 50


@pytest.mark.parametrize(("own", "other"), [(torch.float64, torch.float32), (torch.float32, torch.float64)])
def test_functions_that_take_only_one_precision(own, other):
    patterns = random(500, 32 * 32, dtype=own)
    pair = (lambda x: patterns @ x.flatten(), lambda y: (y @ patterns).view(32, 32))
    image = pnp.reconstruct(pair, pair[0](GREY.to(own)).to(other), prior="tv", iterations=30).image
    assert image.dtype == other and psnr(image, GREY) > 26


def test_a_deepinv_physics():
    deepinv = pytest.importorskip("deepinv")
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=KEPT[None].float())
    ours = pnp.reconstruct(physics, MASKED[None, None], prior="tv").image
    torch.testing.assert_close(ours[0, 0], pnp.reconstruct(pnp.operators.Mask(KEPT), MASKED, prior="tv").image)


def test_a_batch_goes_item_by_item():
    items = torch.stack([MASKED, 100 * through_mask(GREY.T)])[:, None]
    batch = pnp.reconstruct(MASK, items, prior="tv")
    singles = [pnp.reconstruct(MASK, item, prior="tv") for item in items]
    torch.testing.assert_close(batch.image, torch.stack([each.image for each in singles]))
    assert batch.settings["scale"] == [each.settings["scale"] for each in singles]


def test_a_batch_with_a_mask_for_each_item_goes_item_by_item():
    masks = torch.stack([KEPT, KEPT.T])[:, None]
    y = masks * torch.stack([GREY, 100 * GREY])[:, None]
    batch = pnp.reconstruct((lambda x: masks * x,) * 2, y, prior="tv", iterations=20)
    second = pnp.reconstruct((lambda x: KEPT.T * x,) * 2, y[1], prior="tv", iterations=20)
    torch.testing.assert_close(batch.image[1], second.image, atol=0.01, rtol=0)


@pytest.mark.parametrize("shape", [(3, 1, 12, 12), (2, 3, 12, 12)])
def test_the_denoiser_sees_mixed_frames_with_their_own_channels(shape):
    masks, seen = random(*shape).float(), set()

    def spy(x, sigma):
        seen.add(x.shape)
        return x

    pair = (lambda x: (masks * x).sum(0), lambda y: masks * y)
    pnp.reconstruct(pair, pair[0](torch.ones(shape)), prior=spy, iterations=2)
    assert seen == {shape}


def test_frames_that_the_operator_mixes_are_not_taken_for_a_batch():
    camera = coded_frames(PHOTO[:, :32, :36])
    y = exposure(camera, 0)
    as_batch = (lambda x: camera.forward(x[:, 0])[None, None], lambda y: camera.adjoint(y[0, 0])[:, None])
    image = pnp.reconstruct(as_batch, y[None, None], prior="tv").image
    torch.testing.assert_close(image[:, 0], pnp.reconstruct(camera[1:], y, prior="tv").image)


@pytest.mark.parametrize("prior", ["cnn", "tv"])
def test_a_volume(prior):
    volume = torch.stack([GREY[:16, :16] * (1 + z / 10) for z in range(4)])
    kept = random(*volume.shape) > 0
    A = pnp.operators.Linear(lambda x: kept * x, lambda y: kept * y, volume.shape)
    assert psnr(pnp.reconstruct(A, kept * volume, prior=prior).image, volume) > 24


def test_a_subclass_has_its_own_solve_called_in_its_own_units():
    class Dimmed(Operator):
        shape = out_shape = (32, 32)
        solves = 0

        def __call__(self, x):
            return 0.01 * through_mask(x)

        adjoint = __call__

        def solve(self, rhs, rho, T=None, x0=None):
            self.solves += 1
            return rhs / (1e-4 * KEPT + rho)

    A = Dimmed()
    image = pnp.reconstruct(A, 0.01 * MASKED, prior="cnn").image
    assert A.solves >= 32
    assert psnr(image, pnp.reconstruct(MASK, MASKED, prior="cnn").image) > 50


def test_known_operators_get_their_tasks_rules_and_no_trials(monkeypatch):
    monkeypatch.delattr(validation, "random_splits")
    noise = 0.01 * random(32, 32).float()
    blur = Blur(7 * kernel(3, 3), (32, 32))
    radon = Radon((32, 32), np.arange(0, 180, 9), bins=32)
    maps = coil_maps(32).to(torch.complex64)
    coils = Fourier(KEPT, maps=maps)
    one_coil = Fourier(KEPT)
    phantom = torch.tensor(sample("phantom", 32)).float()

    deblurred = pnp.deblur(blur(GREY) / 7 + noise, blur.kernel, boundary="periodic")
    assert psnr(pnp.reconstruct(blur, blur(GREY) + 7 * noise).image, deblurred.image) > 60
    noisy = GREY + 10 * noise
    assert psnr(pnp.reconstruct(Identity((32, 32)), noisy).image, pnp.denoise(noisy).image) > 60
    kspace = one_coil(GREY + noise)
    assert psnr(pnp.reconstruct(one_coil, kspace, prior="tv").image, pnp.mri(kspace, prior="tv").image) > 60
    assert psnr(pnp.reconstruct(coils, coils(GREY), prior="tv", sigma=0.01).image, GREY) > 30
    sinogram = radon(phantom)
    assert psnr(pnp.reconstruct(radon, sinogram).image, phantom) > psnr(radon.fbp(sinogram), phantom) + 5


def test_the_callback_can_cancel_a_trial():
    seen = []

    def cancel(progress):
        seen.append(progress.iteration)
        return len(seen) == 3

    result = pnp.reconstruct(MASK, MASKED, callback=cancel)
    assert seen == [0, 0, 0]
    assert (result.stop_reason, result.converged, result.image.shape) == ("cancelled", False, (32, 32))


def test_a_trial_never_sees_what_it_is_judged_on():
    camera = masked_binning(PHOTO)
    y = exposure(camera, 0.02)
    whole = describe(as_operator(camera[1:], y), y, Choices()).measurement
    split = validation.random_splits(whole)[0]
    left_out = split.left_out.valid()
    assert 0.05 < left_out.float().mean() < 0.15 and not (left_out & split.kept.valid()).any()

    altered = validation.random_splits(replace(whole, data=whole.data + 5 * left_out))[0]
    torch.testing.assert_close(altered.kept.first_guess, split.kept.first_guess)
    torch.testing.assert_close(altered.kept.weighted()[1], split.kept.weighted()[1])


@pytest.mark.parametrize("level", [0, 7])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (16, 16)])
def test_tiny_and_constant_data(shape, level):
    pair = (lambda x: 2 * x, lambda y: 2 * y)
    image = pnp.reconstruct(pair, torch.full(shape, 2.0 * level)).image
    torch.testing.assert_close(image, torch.full(shape, float(level)), atol=0.01, rtol=0)


def test_the_result_is_differentiable_in_the_data():
    y = MASKED.clone().requires_grad_()
    pnp.reconstruct(Mask(KEPT), y, prior="tv", iterations=20).image.mean().backward()
    assert float(y.grad.sum()) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((MASK,), pnp.InputError, "Give the data"),
        (("blur", GREY), pnp.InputError, "not an operator"),
        ((MASK, GREY * torch.nan), pnp.InputError, "NaN"),
        ((MASK, GREY[:5]), pnp.InputError, r"fails on data of \(5, 32\)"),
        (((torch.clone, torch.clone), GREY[0]), pnp.InputError, "as_operator"),
        (((torch.clone, torch.clone), PHOTO.movedim(0, -1)), pnp.InputError, "channels seem to be last"),
        (((np.array, np.array), GREY), pnp.InputError, "take and give tensors"),
        (((lambda x: x.mul_(2),) * 2, GREY), pnp.InputError, "in place"),
        (((torch.zeros_like, torch.zeros_like), GREY), pnp.InputError, "zero for every image"),
        (((lambda x: x.roll(1, 0), lambda y: y.roll(1, 0)), GREY), pnp.SolverError, "adjoint is wrong"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        pnp.reconstruct(*arguments)
