import pytest
import torch

from pnp import io
from pnp._bundled import DATA, MODELS
from pnp.networks import fitting
from pnp.operators import Blur
from pnp.priors import load_denoiser
from pnp.solvers import admm
from tests.support import kernel, psnr, random

CAMERA = torch.tensor(io.read_image(DATA / "camera.png").pixels / 255).float()
NOISY = CAMERA + 0.1 * random(256, 256, dtype=torch.float32)


def test_the_weights_are_small():
    sizes = [path.stat().st_size for path in MODELS.glob("*.safetensors")]
    assert sizes and sum(sizes) < 24e6


def test_gain_and_offset_pass_through_and_zero_noise_changes_nothing():
    denoiser, x = load_denoiser(), NOISY[:40, :40].double()
    torch.testing.assert_close(denoiser(7 * x - 3, 0.7), 7 * denoiser(x, 0.1) - 3, atol=1e-6, rtol=0)
    torch.testing.assert_close(denoiser(x, 0.0), x)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2, 17), (2, 5, 4), (2, 2, 3, 7, 7)])
def test_any_shape_keeps_a_flat_image_flat(shape):
    torch.testing.assert_close(load_denoiser()(torch.full(shape, 0.3), 0.1), torch.full(shape, 0.3), atol=0.01, rtol=0)


def test_tiles_leave_no_seam(monkeypatch):
    denoiser, x = load_denoiser(precision="float32"), NOISY[:64].repeat(1, 3)
    whole = denoiser(x, 0.1)
    monkeypatch.setattr(fitting, "_TILE", 100)
    assert 55 < psnr(denoiser(x, 0.1), whole) < 200


def test_bfloat16_costs_next_to_nothing():
    single, half = (psnr(load_denoiser(precision=name)(NOISY, 0.1), CAMERA) for name in ("float32", "bfloat16"))
    assert single > 30 and abs(single - half) < 0.02


def test_it_is_stable_over_hundreds_of_iterations():
    x = CAMERA[40:88, 100:148]
    A = Blur(kernel(5, 5), x.shape)
    y = A(x) + 0.01 * random(48, 48, dtype=torch.float32)
    short, long = (psnr(admm(A, y, load_denoiser(), 1e-4, max_iter=n, tol=0).image, x) for n in (30, 400))
    assert long > short - 0.5 > psnr(y, x) + 3


def test_gradients_reach_thawed_weights():
    denoiser, A = load_denoiser(), Blur(kernel(3, 3), (16, 16))
    module = denoiser.module().requires_grad_()
    admm(A, NOISY[:16, :16], denoiser, 1e-3, max_iter=2).image.square().sum().backward()
    assert module.head.weight.grad.abs().sum() > 0


def test_a_map_of_levels_acts_as_each_level_does_in_its_own_part():
    network, x = load_denoiser().module(), NOISY[None, None, :32, :].double()
    network.double()
    levels = torch.tensor([0.03, 0.2]).double()
    both = network(x, levels.repeat_interleave(128).expand(1, 1, 32, 256))
    left, right = (network(x, level.view(1, 1, 1, 1)) for level in levels)
    torch.testing.assert_close(both[..., :48], left[..., :48])
    torch.testing.assert_close(both[..., -48:], right[..., -48:])


def test_a_map_of_levels_follows_the_image_through_tiles_and_padding(monkeypatch):
    prior = load_denoiser(precision="float32")
    x = torch.rand(1, 1, 21, 403, generator=torch.Generator().manual_seed(0))
    levels = torch.linspace(0.01, 0.3, 403).expand_as(x)
    whole = prior.at_levels(x, levels)
    assert (whole - x)[..., :50].std() < (whole - x)[..., -50:].std() / 4
    monkeypatch.setattr("pnp.networks.fitting._TILE", 128)
    torch.testing.assert_close(prior.at_levels(x, levels), whole, atol=0.01, rtol=0)
