"""Two ranks on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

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


def torchrun(line):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    any_port = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [sys.executable, *launcher, *any_port, SCRIPT, *line.split()]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=600, check=True)


def test_two_ranks_share_slices_and_warn_once():
    np.save("radians.npy", np.radians(np.arange(0, 180, 6.0)))
    line = "ct scan.npy --angles radians.npy --prior tv"
    assert main(f"{line} -o one.npy".split()) == 0
    assert torchrun(f"{line} -o two.npy").stderr.count("taken as radians") == 1
    np.testing.assert_allclose(np.load("two.npy"), np.load("one.npy"), atol=1e-4)


def test_two_ranks_share_views():
    line = "ct scan.npy --slices 1: --prior tv"
    assert main(f"{line} -o one.npy".split()) == 0
    report = json.loads(torchrun(f"{line} -o two.npy --split-views --json").stdout)
    assert report["settings"]["ranks"] == 2
    assert psnr(np.load("two.npy"), np.load("one.npy"), 3) > 45


def test_two_ranks_share_files():
    for name in "abc":
        np.save(f"in-{name}.npy", np.load("scan.npy")[0] * ord(name))
    assert "3 done" in torchrun("denoise in-*.npy -o two").stderr
    assert main(["denoise", "in-b.npy", "-o", "one.npy"]) == 0
    np.testing.assert_allclose(np.load("two/in-b.npy"), np.load("one.npy"), atol=0.01)


def test_a_rank_that_dies_is_an_error_and_no_hang():
    shared = ENVIRONMENT | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    dying = "import os, torch.distributed as d; d.init_process_group('gloo'); os._exit(9)"
    with subprocess.Popen([sys.executable, "-c", dying], env=shared | {"RANK": "1"}):
        command = [sys.executable, SCRIPT, *["ct", "scan.npy", "-o", "out.npy", "--split-views"]]
        done = subprocess.run(command, env=shared | {"RANK": "0"}, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "another rank" in done.stderr and "Traceback" not in done.stderr
    assert not Path("out.npy").exists()
