"""Networks on a GPU run in half precision, if a test image shows that it does no harm."""

from copy import deepcopy
from functools import partial
from unittest.mock import patch

import pytest
import torch

import pnp
from pnp.networks.hypernetwork import Conditions
from pnp.networks.precision import fast_half, in_half_or_single
from pnp.networks.unrolled import bundled_unrolled
from pnp.priors import load_denoiser
from pnp.priors.unrolled import UnrolledDenoiser
from tests.devices.cases import KERNEL, blurred, noisy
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


@pytest.mark.standin
@pytest.mark.parametrize(("half", "name"), [(torch.float16, "camera"), (torch.bfloat16, "astronaut")])
def test_the_trained_steps_take_half_precision_at_next_to_no_cost(half, name):
    sharp = sample(name, 128)
    frame = noisy(blurred(sharp, KERNEL.reshape(5, 5, *[1] * (sharp.ndim - 2))))
    with patch("pnp.priors.cnn.fast_half", return_value=None):
        exact = pnp.deblur(frame, KERNEL, device="cpu").image
    gpu = plug_in(like_mps=True)
    with patch("pnp.priors.cnn.fast_half", return_value=half):
        result = pnp.deblur(frame, KERNEL, device=NAME)
    assert result.settings["trained_steps"]
    assert gpu.convolved[-1] == (half, True)
    assert abs(psnr(result.image, sharp) - psnr(exact, sharp)) < 0.02


@pytest.mark.standin
def test_an_edge_beyond_float16_leaves_no_nan_in_the_steps_or_their_notes():
    images = NOISY.expand(1, 9, -1, -1).clone()
    images[..., 3, 3] = 1e5
    gpu = plug_in(like_mps=True)
    denoiser = UnrolledDenoiser(False, torch.device(NAME), torch.float32)
    answer, (notes,) = denoiser.at_step(images.to(NAME), denoiser.plan(Conditions(0.02))[0], hidden=(), tile=768)
    assert gpu.convolved[-1][0] == torch.float16
    assert answer.cpu().isfinite().all() and notes.cpu().isfinite().all()
    assert answer.cpu()[0, :, 3, 3].tolist() == [1e5, 1e5, 1e5, 0, 0, 0]


@pytest.mark.standin
def test_the_check_of_the_trained_steps_covers_their_guides():
    unrolled_network = deepcopy(bundled_unrolled(True))
    unrolled_network.head.weight[0, 0, 0, 0] = 2**17  # beyond float16, and of no effect while the two guides are equal
    unrolled_network.head.weight[0, 4, 0, 0] = -(2**17)
    gpu = plug_in(like_mps=True)
    with patch("pnp.priors.unrolled.bundled_unrolled", return_value=unrolled_network):
        denoiser = UnrolledDenoiser(True, torch.device(NAME), torch.float32)
    images = torch.stack([NOISY, CLEAN, CLEAN])[None].to(NAME)
    image, _ = denoiser.at_step(images, denoiser.plan(Conditions(0.02))[0], hidden=(), tile=768)
    assert gpu.convolved[-1][0] == torch.float32
    assert psnr(image[0, 0].cpu(), CLEAN) > psnr(NOISY, CLEAN) + 2


@pytest.mark.parametrize(("capability", "half"), [((6, 1), None), ((7, 5), torch.float16), ((8, 0), torch.bfloat16)])
def test_each_generation_of_cuda_gets_what_its_tensor_cores_take(capability, half, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert fast_half(torch.device("cuda")) == half


def test_mps_gets_float16():
    assert fast_half(torch.device("mps")) == torch.float16


@pytest.mark.filterwarnings("ignore:.*CUDA")  # autocast's, where there is none
@pytest.mark.parametrize("allowed", [True, False])
def test_tf32_is_off_in_our_calls_and_then_as_the_user_had_it(allowed, request):
    for backend in (torch.backends.cudnn, torch.backends.cuda.matmul):
        request.addfinalizer(partial(setattr, backend, "allow_tf32", backend.allow_tf32))
        backend.allow_tf32 = allowed
    switches = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    first, second = (in_half_or_single(torch.device("cuda"), None) for _ in range(2))
    first.__enter__()
    with second:  # as another thread's call would overlap it
        first.__exit__(None, None, None)
        assert [switch.fp32_precision for switch in switches] == ["ieee", "ieee"]
    assert (torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32) == (allowed, allowed)
