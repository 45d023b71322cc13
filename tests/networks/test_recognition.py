"""Checkpoints written by independent builders, against those builders' own forward passes."""

import pickle

import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from pnp import io
from pnp.errors import InputError
from pnp.networks.files import to_bytes
from pnp.networks.unet import UNet
from pnp.priors import load_denoiser
from tests.support import psnr, random

pytestmark = pytest.mark.filterwarnings("ignore:.*did not remove noise")


def image(*shape):
    return 0.5 + 0.2 * random(*shape, dtype=torch.float32)


def chain(inputs, outputs, width, depth, norm=False, dilations=None):
    layers, sizes = [], [inputs, *[width] * (depth - 1), outputs]
    for k, dilation in enumerate(dilations or [1] * depth):
        layers.append(nn.Conv2d(sizes[k], sizes[k + 1], 3, padding=dilation, dilation=dilation, bias=not norm))
        if norm and 0 < k < depth - 1:
            layers.append(nn.BatchNorm2d(width))
            for values in (layers[-1].running_mean, layers[-1].running_var, layers[-1].weight, layers[-1].bias):
                values.data.uniform_(0.5, 1.5)
        layers.append(nn.ReLU())
    return nn.Sequential(*layers[:-1]).eval().requires_grad_(False)


@settings(derandomize=True, deadline=None, max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([1, 3]),
    st.integers(2, 12),
    st.integers(2, 13),
    st.booleans(),
    st.sampled_from(["", "model.", "module.dncnn."]),
    st.sampled_from(["plain", "wrapped", "safetensors"]),
)
def test_a_dncnn_of_any_shape_and_packaging(tmp_path, channels, width, depth, norm, prefix, packaging):
    torch.manual_seed(depth)
    network, path = chain(channels, channels, width, depth, norm), tmp_path / "weights"
    tensors = {prefix + name: value for name, value in network.state_dict().items()}
    if packaging == "safetensors":
        safetensors.torch.save_file(tensors, path)
    else:
        torch.save({"epoch": 3, "state_dict": tensors} if packaging == "wrapped" else tensors, path)
    x = image(2, channels, 9, 11)
    torch.testing.assert_close(load_denoiser(path, sigma=0.1)(x, 0.1), x - network(x), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("predicts", ["image", "noise", "correction"])
def test_what_a_network_predicts_is_found(tmp_path, predicts):
    mean, centre = torch.full((3, 3), 1 / 9), F.pad(torch.ones(1, 1), (1, 1, 1, 1))
    last = {"image": mean, "noise": centre - mean, "correction": mean - centre}[predicts]
    torch.save({"0.weight": centre[None, None], "2.weight": last[None, None]}, tmp_path / "n.pth")
    x = image(1, 1, 12, 12).clamp(0, 1)
    expected = F.avg_pool2d(x, 3, 1, 1)
    torch.testing.assert_close(load_denoiser(tmp_path / "n.pth", sigma=0.1)(x, 0.1), expected, atol=1e-5, rtol=0)


def test_ircnn_picks_the_network_for_the_level(tmp_path):
    bank = [chain(1, 1, 4, 7, dilations=[1, 2, 3, 4, 3, 2, 1]) for _ in range(25)]
    torch.save({str(k): network.state_dict() for k, network in enumerate(bank)}, tmp_path / "ircnn.pth")
    x, denoiser = image(1, 1, 20, 21), load_denoiser(tmp_path / "ircnn.pth")
    for level, index in ((1, 0), (2, 0), (2.5, 1), (24, 11), (25, 12), (80, 24)):
        torch.testing.assert_close(denoiser(x, level / 255), x - bank[index](x))


@pytest.mark.parametrize("blocks", [1, 2])
def test_deepinvs_drunet(tmp_path, blocks):
    network = pytest.importorskip("deepinv").models.DRUNet(3, 3, nc=[4, 6, 8, 10], nb=blocks, pretrained=None).eval()
    torch.save(network.state_dict(), tmp_path / "drunet.pth")
    x, denoiser = image(1, 3, 40, 48), load_denoiser(tmp_path / "drunet.pth")
    torch.testing.assert_close(denoiser(x, 0.1), network(x, 0.1))
    assert denoiser(x[..., :13, :5], 0.1).shape == (1, 3, 13, 5)


def test_deepinvs_dncnn(tmp_path):
    network = pytest.importorskip("deepinv").models.DnCNN(1, 1, depth=13, nf=5, pretrained=None).eval()
    torch.save(network.state_dict(), tmp_path / "dncnn.pth")
    x = image(1, 1, 12, 12)
    torch.testing.assert_close(load_denoiser(tmp_path / "dncnn.pth", sigma=0.1)(x, 0.1), network(x, 0.1))


@pytest.mark.parametrize(
    ("name", "trained"),
    [
        ("ipol_ffdnet_gray", None),
        ("kair_ffdnet_gray", None),
        ("kair_ffdnet_color", None),
        ("kair_dncnn_color_blind", (0, 55)),
        ("kair_dncnn_25", (25, 25)),
        ("saoyan_dncnn_25", (25, 25)),
        ("ryu_realsn_simplecnn_15", (15, 15)),
    ],
)
def test_public_checkpoints_denoise_anything_at_any_level(reference, name, trained):
    denoiser = load_denoiser(reference / f"checkpoints/{name}.pth")
    if trained:
        assert (denoiser.module().low * 255, denoiser.module().high * 255) == pytest.approx(trained)
    colour = torch.tensor(io.read_image(reference / "images/set3c/starfish.png").pixels[:45, :51] / 255).float()
    colour = colour.permute(2, 0, 1)
    for clean in (colour, colour[1], torch.polar(colour[0], 2 * colour[1])):
        for level, gain in ((8, 1.2), (25, 4), (50, 6)):
            noise = level / 255 * random(*clean.shape, dtype=clean.dtype) * (1 + clean.is_complex()) ** 0.5
            assert psnr(denoiser(clean + noise, level / 255), clean) > psnr(clean + noise, clean) + gain


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickled_code_is_never_run(tmp_path):
    torch.save({"weights": Trap(tmp_path / "sprung")}, tmp_path / "a.pth")
    (tmp_path / "b.pth").write_bytes(pickle.dumps(Trap(tmp_path / "sprung"), 2))
    for name in ("a.pth", "b.pth"):
        with pytest.raises(InputError, match="pickled code"):
            load_denoiser(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_unknown_damaged_and_oversized_files_are_explained(tmp_path):
    path = tmp_path / "n.pth"
    torch.save({"attention.qkv.weight": torch.ones(6, 2)}, path)
    with pytest.raises(InputError, match=r"attention\.qkv\.weight \(6, 2\).*your own module"):
        load_denoiser(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        load_denoiser(path)
    torch.save({"0.weight": torch.ones(1).expand(10**5, 10**5, 3, 3)}, path)
    with pytest.raises(InputError, match="limit"):
        load_denoiser(path)


@pytest.mark.parametrize(("sees_black", "version"), [(False, "1"), (True, "2")])
def test_our_own_format_round_trips_and_is_versioned(tmp_path, sees_black, version):
    network, path = UNet(1, [4, 6], [2, 1], sees_black), tmp_path / "own.safetensors"
    if sees_black:
        torch.nn.init.normal_(network.head_black.weight)
    path.write_bytes(to_bytes(network.half().float(), {}))
    with safetensors.safe_open(path, "pt") as file:
        assert file.metadata()["format_version"] == version
    x = image(1, 1, 8, 12)
    torch.testing.assert_close(load_denoiser(path)(x, 0.1), network(x, torch.full((1, 1, 1, 1), 0.1)))
    safetensors.torch.save_file(network.state_dict(), path, {"format": "pnp-restore-unet", "format_version": "3"})
    with pytest.raises(InputError, match="upgrade"):
        load_denoiser(path)
