"""Networks on a GPU run in half precision, if a test image shows that it does no harm."""

from unittest.mock import patch

import pytest
import torch

from pnp.networks.precision import fast_half
from pnp.priors import load_denoiser
from tests.devices.standin import NAME, plug_in
from tests.support import psnr, random, sample

CLEAN = torch.tensor(sample("camera", 128)).float()
NOISY = CLEAN + 0.05 * random(128, 128, dtype=torch.float32)


def denoised(prior, x=NOISY, sigma=0.05):
    """The image, and the precision of the network's last convolution."""
    gpu = plug_in(like_mps=True)
    image = prior(x.to(NAME), sigma)
    assert all(channels_are_last for _, channels_are_last in gpu.convolved)
    assert image.dtype == torch.float32
    return image.cpu(), gpu.convolved[-1][0]


@pytest.mark.standin
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_costs_next_to_nothing(half):
    with patch("pnp.priors.cnn.fast_half", return_value=half):
        image, precision = denoised(load_denoiser())
    exact = load_denoiser(precision="float32")(NOISY, 0.05)
    assert precision == half
    assert abs(psnr(image, CLEAN) - psnr(exact, CLEAN)) < 0.02


@pytest.mark.standin
def test_a_network_that_fails_the_check_keeps_single_precision():
    prior = load_denoiser()
    exact = load_denoiser(precision="float32")(NOISY, 0.05)
    block = prior.module().encoders[0][0]  # the same function, by way of numbers that are beyond float16
    block.first.weight *= 2**20
    block.first.bias *= 2**20
    block.second.weight /= 2**20
    image, precision = denoised(prior)
    assert precision == torch.float32
    torch.testing.assert_close(image, exact, atol=1e-4, rtol=0)


@pytest.mark.standin
def test_noise_below_the_checked_level_keeps_single_precision():
    prior = load_denoiser()
    with patch("pnp.priors.cnn.lowest_half_sigma", return_value=0.03):
        precisions = [denoised(prior, sigma=torch.tensor(sigma, device=NAME))[1] for sigma in (0.02, 0.04)]
    assert precisions == [torch.float32, torch.float16]


@pytest.mark.standin
def test_small_images_training_and_a_given_precision_keep_single_precision():
    thawed = load_denoiser()
    thawed.module().requires_grad_()
    assert denoised(load_denoiser(), NOISY[:64])[1] == torch.float32
    assert denoised(load_denoiser(precision="float32"))[1] == torch.float32
    assert denoised(thawed)[1] == torch.float32


@pytest.mark.standin
def test_an_edge_beyond_float16_leaves_no_nan():
    x = NOISY.clone()
    x[3, 3] = 1e5
    image, precision = denoised(load_denoiser(), x)
    assert precision == torch.float16
    assert image.isfinite().all() and image[3, 3] == 1e5


@pytest.mark.standin
def test_a_network_comes_back_from_mps_for_doubles():
    prior = load_denoiser()
    image, _ = denoised(prior, NOISY[:16, :16])
    torch.testing.assert_close(prior(NOISY[:16, :16].double(), 0.05).float(), image)


@pytest.mark.parametrize(("capability", "half"), [((6, 1), None), ((7, 5), torch.float16), ((8, 0), torch.bfloat16)])
def test_each_generation_of_cuda_gets_what_its_tensor_cores_take(capability, half, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert fast_half(torch.device("cuda")) == half


def test_mps_gets_float16():
    assert fast_half(torch.device("mps")) == torch.float16
