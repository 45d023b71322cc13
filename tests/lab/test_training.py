import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

import pnp
from lab.training.cli import main
from lab.training.optimiser import Optimiser
from lab.training.synthetic import dead_leaves
from pnp.networks.unet import UNet
from tests.support import psnr, sample

SMALL = "--init scratch --widths 16,16 --depths 1,1 --crop 24 --batch 8 --rate 5e-3 --channels 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clean").mkdir()
    palette = np.random.default_rng(0).random((9, 3))
    for seed in range(6):
        leaves = dead_leaves(np.random.default_rng(seed), palette, 64)
        Image.fromarray((255 * leaves.transpose(1, 2, 0)).astype(np.uint8)).save(f"clean/{seed}.png")


def test_a_trained_network_denoises_through_checkpoint():
    assert main(f"clean -o own.safetensors --steps 250 --synthetic 0.02 {SMALL}".split()) == 0
    truth = sample("camera", 64)
    noisy = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    assert psnr(pnp.denoise(noisy, checkpoint="own.safetensors").image, truth) > 23


def test_an_interrupted_run_resumes_to_the_same_weights(monkeypatch):
    flags, step = f"--steps 8 --save-every 1e-9 {SMALL}", Optimiser.step
    assert main(f"clean -o whole.safetensors {flags}".split()) == 0

    def interrupted(self, *arguments):
        if self.steps == 5:
            raise KeyboardInterrupt
        step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Optimiser, "step", interrupted)
        assert main(f"clean -o parts.safetensors {flags}".split()) == 130
    assert torch.load("parts.safetensors.state")["optimiser"]["steps"] == 5
    assert main(f"clean -o parts.safetensors {flags}".split()) == 0
    torch.testing.assert_close(load_file("parts.safetensors"), load_file("whole.safetensors"))


def test_fine_tuning_starts_from_the_bundled_network_and_replaces_nothing(capsys):
    assert main(["clean", "-o", "tuned.safetensors", "--steps", "1", "--crop", "16", "--batch", "1"]) == 0
    bundled = pnp.priors.load_denoiser().module(3).tail.weight
    torch.testing.assert_close(load_file("tuned.safetensors")["tail.weight"].float(), bundled, atol=1e-3, rtol=0)
    assert main(["clean", "-o", "clean/0.png"]) == 2
    assert "already exists" in capsys.readouterr().err


def test_dead_units_are_revived():
    network, x = UNet(1, [4], [1]), torch.randn(4, 1, 16, 16)
    network.encoders[0][0].first.bias.data[0] = -100
    Optimiser(network, 1e-3).revive(x, torch.ones(4, 1, 1, 1))
    assert abs(float(network.encoders[0][0].first.bias[0].detach())) < 3
