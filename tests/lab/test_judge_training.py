import torch
from PIL import Image

from lab.training.judge import main
from pnp.networks.judge import load_judge
from tests.support import DATA


def test_it_writes_a_judge_and_simulates_nothing_twice(tmp_path):
    (tmp_path / "photos").mkdir()
    Image.open(DATA / "camera.png").save(tmp_path / "photos/a.png")
    for name in ("first", "second"):
        command = (
            f"{tmp_path}/photos -o {tmp_path}/{name}.safetensors --store {tmp_path}/store --photographs 6 --steps 8"
        )
        assert main(command.split()) == 0
    assert len(list((tmp_path / "store").iterdir())) == 1
    first, second = (load_judge(tmp_path / f"{name}.safetensors").state_dict() for name in ("first", "second"))
    torch.testing.assert_close(first, second)
    assert all(values.isfinite().all() for values in first.values())
