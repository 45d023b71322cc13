"""What else a checkpoint file may hold, or be."""

import argparse
import datetime
import zipfile
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from pnp.errors import InputError
from pnp.networks.files import read_tensors
from pnp.priors import load_denoiser

pytestmark = pytest.mark.filterwarnings("ignore")  # of untrained networks, and torch's of its old formats


@pytest.fixture
def network():
    return nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), nn.ReLU(), nn.Conv2d(3, 1, 3, padding=1))


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize(
    "record",
    [
        np.float64(31.2),
        [np.float32(0.1), np.int64(7), np.bool_(True), np.str_("adam")],
        np.arange(6.0).reshape(2, 3),
        np.zeros(0),
        np.random.RandomState(0).get_state(),
        argparse.Namespace(rate=np.float32(1e-3), folder=Path("runs"), device=torch.device("cpu")),
        defaultdict(list, psnr=[np.float64(30)]),
        datetime.datetime(2024, 1, 2),
        torch.__version__,
    ],
    ids=lambda record: type(record).__name__,
)
def test_records_beside_the_weights_are_passed_over(tmp_path, network, record, zipped):
    content = {"before": record, "net": network.state_dict(), "after": record}
    torch.save(content, tmp_path / "n.pth", _use_new_zipfile_serialization=zipped)
    allowed = set(torch.serialization.get_safe_globals())
    tensors = read_tensors(tmp_path / "n.pth")
    assert set(torch.serialization.get_safe_globals()) == allowed
    torch.testing.assert_close(tensors, dict(network.state_dict(prefix="net.")))


def test_scalars_saved_by_numpy_1(tmp_path, network):
    path = tmp_path / "n.pth"
    torch.save({"psnr": np.float64(30), "net": network.state_dict()}, path, _use_new_zipfile_serialization=False)
    assert b"numpy._core" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"numpy._core", b"numpy.core"))
    assert len(read_tensors(path)) == 4


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("wrap", [lambda trap: argparse.Namespace(hook=trap), lambda trap: np.array([trap])])
def test_code_inside_a_record_is_not_run(tmp_path, network, wrap):
    torch.save({"args": wrap(Trap(tmp_path / "sprung")), "net": network.state_dict()}, tmp_path / "n.pth")
    with pytest.raises(InputError, match="pickled code"):
        load_denoiser(tmp_path / "n.pth")
    assert not (tmp_path / "sprung").exists()


def test_torchscript_is_named_and_its_advice_works(tmp_path, network):
    x = torch.rand(1, 1, 8, 8)
    torch.jit.trace(network, x).save(tmp_path / "n.pt")
    with pytest.raises(InputError, match=r"TorchScript.*torch\.jit\.load.*as the prior"):
        load_denoiser(tmp_path / "n.pt")
    torch.testing.assert_close(torch.jit.load(tmp_path / "n.pt")(x), network(x))


@pytest.mark.parametrize("member", ["n/archive_format", "serialized_exported_program.json"])
def test_an_exported_program_is_named(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "n.pt2", "w") as archive:
        archive.writestr(member, "pt2")
    with pytest.raises(InputError, match=r"torch\.export\.load"):
        load_denoiser(tmp_path / "n.pt2")


@pytest.mark.parametrize("start", [b"\x08\x08\x12\x07pytorch\x1a\x052.1.0:", b"\x08\x0a:\x80\x01"])
def test_onnx_is_named(tmp_path, start):
    (tmp_path / "n").write_bytes(start + bytes(200))
    with pytest.raises(InputError, match="ONNX.*as the prior"):
        load_denoiser(tmp_path / "n")


def test_a_dict_that_holds_itself_gets_a_message(tmp_path):
    content = {}
    content["again"] = content
    torch.save(content, tmp_path / "n.pth")
    with pytest.raises(InputError, match="damaged"):
        load_denoiser(tmp_path / "n.pth")


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_an_altered_checkpoint_gives_a_network_or_a_message(tmp_path, network, save):
    path = tmp_path / "n"
    save(network.state_dict(), path)
    whole = np.fromfile(path, np.uint8)
    rng = np.random.default_rng(0)
    for _ in range(60):
        whole[: rng.integers(len(whole) - 1)].tofile(path)
        with pytest.raises(InputError):
            load_denoiser(path)
        altered = whole.copy()
        altered[rng.integers(len(whole))] = rng.integers(256)
        altered.tofile(path)
        with suppress(InputError):
            assert load_denoiser(path, sigma=0.1)(torch.rand(8, 8), 0.1).shape == (8, 8)
