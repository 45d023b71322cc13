"""Each layout that the docs list, against the forward pass of the network that saved it."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations

from pnp.errors import InputError, InputWarning
from pnp.priors import load_denoiser
from tests.support import random

pytestmark = pytest.mark.filterwarnings("ignore:.*did not remove noise", "ignore:.*weight_norm. is deprecated")

SIGMA = 0.1
WIDTHS = [4, 6, 8, 8]


@pytest.fixture
def models():
    return pytest.importorskip("deepinv").models


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(content):
        if isinstance(content, nn.Module):
            content = content.state_dict()
        torch.save(content, tmp_path / "n.pth")
        return load_denoiser(tmp_path / "n.pth", sigma=SIGMA)

    return saved_and_loaded


def image(channels):
    return (0.5 + 0.15 * random(2, channels, 32, 40, dtype=torch.float32)).clamp(0, 1)


def assert_same(ours, theirs):
    torch.testing.assert_close(ours, theirs.detach(), atol=2e-5, rtol=1e-4)


def lively(network):
    """Weights for which every layer and activation shows in the output, and variances for which ε does."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.reset_parameters()
        if isinstance(layer, nn.BatchNorm2d):
            layer.running_var.uniform_(1e-4, 1e-3)
            layer.running_mean.normal_(0, 0.1)
            layer.weight.data.uniform_(0.01, 0.03)
    return network.eval()


def chain(inputs, outputs, epsilon=None, bias=True, activation=nn.ReLU):
    layers = [nn.Conv2d(inputs, 6, 3, padding=1, bias=bias), activation()]
    for _ in range(2):
        layers.append(nn.Conv2d(6, 6, 3, padding=1, bias=bias))
        if epsilon:
            layers.append(nn.BatchNorm2d(6, eps=epsilon))
        layers.append(activation())
    return lively(nn.Sequential(*layers, nn.Conv2d(6, outputs, 3, padding=1, bias=bias)))


def named(prefix, network):
    return network.state_dict(prefix=prefix)


def sigma_maps(like, count):
    return torch.full_like(like[:, :count], SIGMA)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("prefix", ["model.", "module.model."])
def test_kairs_dncnn_has_its_own_epsilon(load, channels, prefix):
    network = chain(channels, channels, epsilon=1e-4)
    x = image(channels)
    with pytest.warns(InputWarning, match="KAIR's ε"):
        assert_same(load({"params": named(prefix, network)})(x, SIGMA), x - network(x))


@pytest.mark.parametrize(
    ("bias", "packed"),
    [
        (False, lambda network: named("module.dncnn.", network)),
        (False, lambda network: named("model.", network)),
        (True, lambda network: named("dncnn.", network)),
        (True, lambda network: {"model": network.state_dict()}),
    ],
)
def test_other_dncnns_keep_torchs_epsilon(load, bias, packed):
    network = chain(1, 1, epsilon=1e-5, bias=bias)
    x = image(1)
    assert_same(load(packed(network))(x, SIGMA), x - network(x))


@pytest.mark.filterwarnings("ignore:.*KAIR's ε")
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("epsilon", [None, 1e-4])
def test_kairs_ffdnet_and_fdncnn(load, channels, epsilon):
    x = image(channels)
    small = F.pixel_unshuffle(x, 2)
    ffdnet = chain(4 * channels + 1, 4 * channels, epsilon)
    expected = F.pixel_shuffle(ffdnet(torch.cat([small, sigma_maps(small, 1)], 1)), 2)
    assert_same(load(named("model.", ffdnet))(x, SIGMA), expected)

    fdncnn = chain(channels + 1, channels, epsilon)
    assert_same(load(named("model.", fdncnn))(x, SIGMA), fdncnn(torch.cat([x, sigma_maps(x, 1)], 1)))


@pytest.mark.parametrize("channels", [1, 3])
def test_ipols_ffdnet(load, channels):
    network = chain(5 * channels, 4 * channels, epsilon=1e-5, bias=False)
    x = image(channels)
    corners = [x[:, channel, row::2, column::2] for channel in range(channels) for row in (0, 1) for column in (0, 1)]
    small = torch.stack(corners, 1)
    noise = F.pixel_shuffle(network(torch.cat([sigma_maps(small, channels), small], 1)), 2)
    assert_same(load(named("module.intermediate_dncnn.itermediate_dncnn.", network))(x, SIGMA), x - noise)


@pytest.mark.parametrize(("channels", "norm"), [(1, None), (3, "batch_norm")])
def test_deepinvs_ffdnet(models, load, channels, norm):
    network = lively(models.FFDNet(12, 6, channels, norm=norm, pretrained=None))
    x = image(channels)
    assert_same(load(network)(x, SIGMA), network(x, SIGMA))


@pytest.mark.parametrize(("channels", "bias"), [(1, False), (3, True)])
def test_deepinvs_dncnn(models, load, channels, bias):
    network = lively(models.DnCNN(channels, channels, depth=4, bias=bias, nf=5, pretrained=None))
    x = image(channels)
    assert_same(load(network)(x, SIGMA), network(x, SIGMA))


@pytest.mark.parametrize("channels", [1, 3])
def test_deepinvs_drunet(models, load, channels):
    network = lively(models.DRUNet(channels, channels, nc=WIDTHS, nb=2, pretrained=None))
    x = image(channels)
    assert_same(load(network)(x, SIGMA), network(x, SIGMA))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_deepinvs_gradient_step_drunet(models, load, channels, mode):
    network = lively(models.GSDRUNet(in_channels=channels, out_channels=channels, nc=WIDTHS))
    expected = network(image(channels), SIGMA)
    with mode():
        denoised = load({"state_dict": network.state_dict()})(image(channels), SIGMA)
    assert_same(denoised, expected)
    assert not denoised.requires_grad


def test_a_gradient_step_can_be_differentiated(models, load):
    network = lively(models.GSDRUNet(in_channels=1, out_channels=1, nc=WIDTHS))
    network.detach = False
    x = image(1).requires_grad_()
    ours, theirs = (torch.autograd.grad(each(x, SIGMA).square().sum(), x)[0] for each in (load(network), network))
    assert_same(ours, theirs)


def smoothing_by(activation):
    """The weights of two layers that take a 3×3 mean, but only with this activation between them."""
    mean = torch.full((1, 1, 3, 3), 1 / 9)
    centre = F.pad(torch.ones(1, 1, 1, 1), (1, 1, 1, 1))
    level = torch.tensor(-1.0, requires_grad=True)  # where ReLU passes nothing
    value = activation(level)
    (slope,) = torch.autograd.grad(value, level)
    gain = 0.1
    first = {"0.weight": gain * mean, "0.bias": torch.tensor([-1 - gain / 2])}
    last = {"2.weight": centre / (gain * slope), "2.bias": (0.5 - value / (gain * slope)).detach()[None]}
    return first | last


@pytest.mark.parametrize(
    ("name", "activation"),
    [("leaky ReLU", nn.LeakyReLU(0.2)), ("ELU", nn.ELU()), ("softplus", nn.Softplus())],
)
def test_a_chains_activation_is_found_and_said(load, name, activation):
    network = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), activation, nn.Conv2d(1, 1, 3, padding=1))
    network.load_state_dict(smoothing_by(activation))
    x = image(1)
    with pytest.warns(InputWarning, match=f"better with {name} than ReLU"):
        assert_same(load(network)(x, SIGMA), network(x))


@pytest.mark.parametrize("mode", ["L", "E"])
def test_a_drunets_activation_is_found(models, load, mode):
    network = models.DRUNet(1, 1, nc=[2, 2, 2, 2], nb=1, act_mode=mode, pretrained=None).eval().requires_grad_(False)
    for weight in network.parameters():
        weight.zero_()
    # It mixes the image with a local mean, which passes through the negative side of one activation.
    network.m_head.weight[0, 0, 1, 1] = 1
    network.m_down1[0].res[0].weight[0, 0] = -0.01 / 9
    slope = {"L": 0.2, "E": 1.0}[mode]
    network.m_down1[0].res[2].weight[1, 0, 1, 1] = -100 / slope
    network.m_down1[1].weight[1, 1] = 1 / 4
    network.m_up1[0].weight[1, 1] = 1
    network.m_tail.weight[0, 1, 1, 1] = 0.3
    network.m_tail.weight[0, 0, 1, 1] = 0.7
    x = image(1)
    with pytest.warns(InputWarning, match="better with"):
        assert_same(load(network)(x, SIGMA), network(x, SIGMA))


def test_public_checkpoints_are_read_with_no_guess(reference):
    paths = sorted(reference.glob("checkpoints/*.pth"))
    assert paths
    for path in paths:
        with warnings.catch_warnings(action="error", category=InputWarning):
            modules = load_denoiser(path, sigma=SIGMA).module().modules()
        assert any(isinstance(module, nn.ReLU) for module in modules)


NORMS = [nn.utils.spectral_norm, parametrizations.spectral_norm, nn.utils.weight_norm, parametrizations.weight_norm]


def normalised(network, norm, *example):
    for layer in list(network.modules()):
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            norm(layer)
    for weight in network.parameters():
        weight.data.mul_(torch.empty_like(weight).uniform_(0.7, 1))  # as a step of training would
    network.train()(*example)
    return network.eval()


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("epsilon", [None, 1e-5])
def test_a_chain_with_normalised_weights(load, norm, epsilon):
    x = image(1)
    network = normalised(chain(1, 1, epsilon), norm, x)
    assert_same(load(named("dncnn.", network))(x, SIGMA), x - network(x))


@pytest.mark.parametrize("norm", NORMS)
def test_a_drunet_with_normalised_weights(models, load, norm):
    x = image(1)
    network = normalised(lively(models.DRUNet(1, 1, nc=WIDTHS, nb=1, pretrained=None)), norm, x, SIGMA)
    assert_same(load(network)(x, SIGMA), network(x, SIGMA))


def drunet_with_prelu(models):
    network = models.DRUNet(1, 1, nc=WIDTHS, nb=2, pretrained=None)
    network.m_body[0].res[1] = nn.PReLU()
    return network


def chain_with_norm_after_relu(_):
    return nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.BatchNorm2d(4), nn.Conv2d(4, 1, 3))


def chain_with_orthogonal_layer(_):
    network = chain(1, 1)
    parametrizations.orthogonal(network[2])
    return network


@pytest.mark.parametrize(
    "build",
    [
        drunet_with_prelu,
        chain_with_norm_after_relu,
        chain_with_orthogonal_layer,
        lambda _: chain(1, 1, activation=nn.PReLU),
        lambda models: models.DRUNet(1, 1, nc=WIDTHS, downsample_mode="avgpool", pretrained=None),
        lambda models: models.DRUNet(1, 1, nc=WIDTHS, downsample_mode="maxpool", pretrained=None),
        lambda models: models.DRUNet(1, 1, nc=WIDTHS, upsample_mode="upconv", pretrained=None),
        lambda models: models.DRUNet(1, 1, nc=WIDTHS, upsample_mode="pixelshuffle", pretrained=None),
        lambda models: models.DnCNN(1, 1, depth=3, nf=4, dim=3, pretrained=None),
        lambda models: models.GSPnP.GSPnP(models.DnCNN(1, 1, depth=3, nf=4, pretrained=None)),
    ],
)
def test_a_variant_that_cannot_be_rebuilt_is_refused(models, load, build):
    with pytest.raises(InputError, match="your own module"):
        load(build(models))
