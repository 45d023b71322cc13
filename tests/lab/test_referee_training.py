import numpy as np
import pytest
import torch
from PIL import Image

from lab.training.referee import main, trial_of
from lab.training.referee_problems import Problem
from pnp.automatic.options import Choices
from pnp.networks.referee import load_referee
from pnp.tasks.image.denoise import Denoise
from tests.support import DATA, sample


def test_it_writes_a_referee_and_simulates_nothing_twice(tmp_path):
    (tmp_path / "photos").mkdir()
    Image.open(DATA / "camera.png").save(tmp_path / "photos/a.png")
    for name in ("first", "second"):
        command = f"{tmp_path}/photos -o {tmp_path}/{name}.safetensors --store {tmp_path}/store --problems 5 --steps 4"
        assert main(command.split()) == 0
    assert len(list((tmp_path / "store").iterdir())) == 1
    first, second = (load_referee(tmp_path / f"{name}.safetensors").state_dict() for name in ("first", "second"))
    torch.testing.assert_close(first, second)
    assert all(values.isfinite().all() for values in first.values())


def test_a_trial_gives_the_gain_of_any_share():
    truth = torch.from_numpy(sample("camera", 96))[None].float()
    x = truth + 0.05 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    task = Denoise(choices=Choices())
    trial = trial_of(Problem(task, x, truth))
    blend = x.lerp(task.run(x).image, 0.6)
    before, after = (float((image - truth).square().mean()) + 255**-2 for image in (x, blend))
    gain = type(trial)(*(part[None] for part in trial)).gains(torch.tensor([0.6]))
    assert float(gain) == pytest.approx(10 * np.log10(before / after), abs=0.01)
