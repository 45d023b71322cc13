"""The bundled files stand for the formats, whose tensors have the names and shapes that release 0.2.0 wrote."""

import pytest
import torch
from safetensors.torch import load, load_file, save_file

from pnp._bundled import MODELS
from pnp.errors import InputError
from pnp.networks.files import to_bytes
from pnp.networks.judge import load_judge
from pnp.networks.noise_estimator import load_noise_estimator
from pnp.networks.recognise import load_network
from pnp.networks.referee import load_referee
from pnp.networks.unrolled import UnrolledNetwork, load_unrolled

LOADERS = {
    "judge": load_judge,
    "referee": load_referee,
    "grey": load_network,
    "coarse-colour": load_network,
    "gauge": load_noise_estimator,
    "steps-grey": lambda path: load_unrolled(path, 1),
    "steps-colour": lambda path: load_unrolled(path, 3),
}


@pytest.mark.parametrize("name", LOADERS)
def test_every_stored_tensor_is_read_and_written_again(name):
    path = MODELS / f"{name}.safetensors"
    torch.testing.assert_close(load(to_bytes(LOADERS[name](path), {})), load_file(path), rtol=0, atol=0)


def test_the_unrolled_parameters_keep_the_order_by_which_a_training_state_numbers_them():
    names = [name for name, _ in UnrolledNetwork(3).named_parameters()]
    assert names[-10:] == [
        "head.weight",
        "planner.hidden.weight",
        "planner.hidden.bias",
        "planner.answer.weight",
        "planner.answer.bias",
        "planner.shares.weight",
        "planner.shares.bias",
        "planner.bands.weight",
        "head_notes.weight",
        "tail_notes.weight",
    ]


@pytest.mark.parametrize(("version", "advice"), [("1", "convert"), ("2", "convert"), ("4", "upgrade")])
def test_unrolled_weights_of_another_version_are_refused(tmp_path, version, advice):
    path = tmp_path / "steps.safetensors"
    save_file({"head.weight": torch.zeros(1)}, path, {"format": "pnp-restore-steps", "format_version": version})
    with pytest.raises(InputError, match=f"format version {version}.*{advice}"):
        load_unrolled(path, 1)
