"""Ranks on loopback, and GPUs as mocks."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import pnp
from pnp.cli import main
from pnp.operators import Radon
from tests.support import psnr, sample

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "restore.py")
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = Radon((48, 48), np.arange(0, 180, 6.0), 48)(torch.tensor(sample("phantom", 48))).numpy()
    np.save("scan.npy", np.stack([y, 2 * y, 3 * y]) + np.random.default_rng(0).normal(0, 0.1, (3, *y.shape)))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(line, fails=False):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    any_port = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [sys.executable, *launcher, *any_port, SCRIPT, *line.split()]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)
    assert bool(run.returncode) == fails, run.stderr
    return run


def test_two_ranks_share_slices_and_warn_once():
    np.save("radians.npy", np.radians(np.arange(0, 180, 6.0)))
    line = "ct scan.npy --angles radians.npy --prior tv"
    assert main(f"{line} -o one.npy".split()) == 0
    assert torchrun(f"{line} -o two.npy").stderr.count("taken as radians") == 1
    np.testing.assert_allclose(np.load("two.npy"), np.load("one.npy"), atol=1e-4)


def test_two_ranks_share_a_stack_whose_slices_help_each_other():
    stack = np.random.default_rng(0).normal(sample("camera", 48), 0.1, (7, 48, 48))
    np.save("stack.npy", stack)
    torchrun("denoise stack.npy --neighbours 1 -o two.npy")
    np.testing.assert_allclose(np.load("two.npy"), pnp.denoise(stack, neighbours=1).image, atol=1e-4)


def test_two_ranks_share_views():
    line = "ct scan.npy --slices 1: --prior tv"
    assert main(f"{line} -o one.npy".split()) == 0
    report = json.loads(torchrun(f"{line} -o two.npy --split-views --json").stdout)
    assert report["settings"]["ranks"] == 2
    assert psnr(np.load("two.npy"), np.load("one.npy"), 3) > 45


def test_two_ranks_share_views_under_the_network():
    line = "ct scan.npy --slices 1: --prior cnn"
    assert main(f"{line} -o one.npy".split()) == 0
    settings = json.loads(torchrun(f"{line} -o two.npy --split-views --json").stdout)["settings"]
    assert (settings["ranks"], settings["prior"]) == (2, "cnn")
    assert psnr(np.load("two.npy"), np.load("one.npy"), 3) > 50


THREE_RANKS = """
import multiprocessing, os, warnings
from datetime import timedelta
import numpy as np, torch.distributed as dist
import pnp.tasks.ct.task
from pnp.operators import Radon

def run(rank):
    dist.init_process_group("gloo", f"file://{os.getcwd()}/store", timedelta(minutes=5), rank=rank, world_size=3)
    views = []
    adjoint = Radon.adjoint
    Radon.adjoint = lambda A, y: views.append(y.shape[-2]) or adjoint(A, y)
    cases = np.load("cases.npy", allow_pickle=True)
    y, keywords = cases[0]
    try:  # only the first rank calls the prior, yet all must hear of it, and stay in step
        pnp.ct(y, split_views=True, **keywords | {"prior": lambda x, sigma: x * np.nan})
    except pnp.SolverError as error:
        failure = str(error)
    views.clear()
    results = [pnp.ct(y, split_views=True, **keywords) for y, keywords in cases]
    np.savez(f"rank{rank}", *[result.image for result in results], views=views, failure=failure)

warnings.simplefilter("ignore")
ranks = [multiprocessing.get_context("fork").Process(target=run, args=[rank]) for rank in range(3)]
for process in ranks:
    process.start()
for process in ranks:
    process.join()
    assert process.exitcode == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore::pnp.InputWarning")
def test_every_rank_gets_the_image_of_one_process_from_unequal_shares():
    y = np.load("scan.npy")[0, :29]
    known = {"angles": np.arange(29) * 6.0, "iterations": 4}
    cut_off = y[:, 10:-10].copy()  # so the views are filtered
    cut_off[3, 20] = np.nan  # and weighted
    cases = [
        (y, known | {"prior": "tv", "solver": "salsa", "center": 23.5}),
        (cut_off, known | {"prior": "cnn", "center": 13.5}),
    ]
    np.save("cases.npy", np.array(cases, object))
    subprocess.run([sys.executable, "-c", THREE_RANKS], env=ENVIRONMENT, timeout=600, check=True)

    alone = [pnp.ct(data, **keywords).image for data, keywords in cases]
    for rank, share in enumerate([10, 10, 9]):
        saved = np.load(f"rank{rank}.npz")
        assert min(map(psnr, (saved["arr_0"], saved["arr_1"]), alone)) > 50
        assert "NaN" in str(saved["failure"]) or "diverged" in str(saved["failure"])
        assert list(saved["views"]).count(share) > 20
        assert list(saved["views"]).count(29) <= len(cases)


def test_the_network_needs_no_group_to_split_views():
    y = np.load("scan.npy")[0]
    result = pnp.ct(y, prior="cnn", iterations=2, split_views=True)
    assert result.settings["ranks"] == 1
    np.testing.assert_array_equal(result.image, pnp.ct(y, prior="cnn", iterations=2).image)


def test_two_ranks_share_the_files_that_are_left():
    for name in "abcd":
        np.save(f"in-{name}.npy", np.load("scan.npy")[0] * ord(name))
    assert main(["denoise", "in-a.npy", "in-c.npy", "-o", "two"]) == 0
    assert main(["denoise", "in-b.npy", "-o", "one.npy"]) == 0
    run = torchrun("denoise in-*.npy -o two --figure figures --json")
    assert "2 done, 2 skipped" in run.stderr
    assert [record["input"] for record in json.loads(run.stdout)] == [f"in-{name}.npy" for name in "abcd"]
    assert sorted(os.listdir("figures")) == [f"in-{name}.png" for name in "abcd"]
    np.testing.assert_allclose(np.load("two/in-b.npy"), np.load("one.npy"), atol=0.01)


def test_ranks_that_share_views_agree_on_what_is_made():
    for name in "abc":
        np.save(f"in-{name}.npy", np.load("scan.npy")[0] * ord(name))
    assert main(["ct", "in-a.npy", "-o", "two", "--prior", "tv", "--iterations", "2"]) == 0
    assert main(["ct", "in-b.npy", "-o", "two", "--prior", "tv", "--iterations", "3"]) == 0
    line = "ct in-*.npy -o two --prior tv --iterations 2"
    said = torchrun(f"{line} --split-views", fails=True).stderr
    assert re.search(r"1 done.*, 1 skipped as already there, 1 failed", said)
    assert said.count("another --iterations") == 1
    assert main(line.replace("*", "c").split()) == 0


def test_a_rank_that_dies_is_an_error_and_no_hang():
    shared = ENVIRONMENT | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    dying = "import os, torch.distributed as d; d.init_process_group('gloo'); os._exit(9)"
    with subprocess.Popen([sys.executable, "-c", dying], env=shared | {"RANK": "1"}):
        command = [sys.executable, SCRIPT, *["ct", "scan.npy", "-o", "out.npy", "--split-views"]]
        done = subprocess.run(command, env=shared | {"RANK": "0"}, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "another rank" in done.stderr and "Traceback" not in done.stderr
    assert not Path("out.npy").exists()


class Joining(Exception):
    """Stops a run where it would join the other ranks."""


@pytest.fixture
def launch(monkeypatch):
    """Runs a command as rank 3 of 4, with some of torchrun's variables changed, or unset by None."""

    def refuse(backend, **_):
        raise Joining(backend)

    def run(flags="", **changes):
        variables = {"RANK": 3, "WORLD_SIZE": 4, "LOCAL_RANK": 3, "LOCAL_WORLD_SIZE": 4}
        for name, value in (variables | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 29500} | changes).items():
            monkeypatch.delenv(name, raising=False)
            if value is not None:
                monkeypatch.setenv(name, str(value))
        return main(f"ct scan.npy -o out.npy --solver fbp {flags}".split())

    monkeypatch.setattr(dist, "init_process_group", refuse)
    return run


@pytest.mark.parametrize(
    ("flags", "gpus", "changes", "nccl", "chosen"),
    [
        ("--device cpu", 4, {}, False, []),
        ("", 4, {}, True, [3]),
        ("--device cuda", 8, {}, True, [3]),
        ("", 2, {}, False, [1]),
        ("", 2, {"RANK": 0, "LOCAL_RANK": 0}, False, [0]),
        ("", 2, {"LOCAL_RANK": 1, "LOCAL_WORLD_SIZE": 2}, True, [1]),
        ("", 2, {"LOCAL_RANK": None, "LOCAL_WORLD_SIZE": None}, False, [1]),
        ("--device cuda:1", 4, {}, False, []),
    ],
)
def test_only_ranks_with_a_gpu_each_ask_for_nccl(launch, monkeypatch, flags, gpus, changes, nccl, chosen):
    devices = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", devices.append)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    with pytest.raises(Joining) as joining:
        launch(flags, **changes)
    assert ("nccl" in str(joining.value)) == nccl
    assert devices == chosen


@pytest.mark.parametrize(
    ("backend", "other_has_nccl", "wire"),
    [("cpu:gloo,cuda:nccl", True, "cuda"), ("cpu:gloo,cuda:nccl", False, "cpu"), ("cpu:gloo,cuda:gloo", True, "cpu")],
)
def test_tensors_go_through_the_host_unless_every_rank_has_nccl(monkeypatch, backend, other_has_nccl, wire):
    from pnp.automatic.collectives import wire_for

    def gather(values, own):
        values[:] = [own, other_has_nccl]

    monkeypatch.setattr(dist, "get_world_size", lambda: 2)
    monkeypatch.setattr(dist, "get_backend_config", lambda: backend)
    monkeypatch.setattr(dist, "all_gather_object", gather)
    assert wire_for(torch.device("cuda")).type == wire


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("MASTER_ADDR", None),
        ("MASTER_ADDR", ""),
        ("MASTER_PORT", None),
        ("MASTER_PORT", 70000),
        ("RANK", 4),
        ("RANK", "first"),
        ("WORLD_SIZE", "2(x2)"),
        ("WORLD_SIZE", 0),
    ],
)
def test_a_launchers_variable_that_is_missing_or_wrong_is_named(launch, capsys, name, value):
    assert launch(**{name: value}) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{name} is" in line and "torchrun" in line


@pytest.mark.parametrize("changes", [{"WORLD_SIZE": None}, {"WORLD_SIZE": 1}, {"RANK": None}])
def test_a_stray_variable_leaves_one_process_alone(launch, changes):
    assert launch(MASTER_ADDR=None, **changes) == 0
    assert np.load("out.npy").shape == (3, 48, 48)


def test_ranks_that_cannot_meet_say_where_and_why(launch, monkeypatch, capsys):
    def taken(*_, **__):
        raise dist.DistNetworkError("address already in use\nException raised from listen")

    monkeypatch.setattr(dist, "init_process_group", taken)
    assert launch() == 1
    assert capsys.readouterr().err.endswith("127.0.0.1:29500: address already in use\n")
