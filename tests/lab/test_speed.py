"""The speed suite's clock and rows. Where a GPU is needed, stand-ins take its place."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from lab.benchmark import astra_cuda, cone, speed, timing
from lab.benchmark.cli import main
from lab.benchmark.data import Data
from pnp.operators import ConeBeam


@pytest.fixture
def astra():
    return pytest.importorskip("astra")


@pytest.fixture
def few_views(monkeypatch):
    monkeypatch.setattr(speed, "RADON_VIEWS", 3)


def rows_of(capsys, *arguments):
    assert main(["speed", "--json", *arguments]) == 0
    return {row["method"]: row for row in json.loads(capsys.readouterr().out)}


def difference(row):
    return float(row["accuracy"].split()[-1])


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_nothing_is_measured(capsys):
    assert main(["speed", "--device", "cuda"]) == 2
    printed = capsys.readouterr()
    assert "'cuda'" in printed.err and "cpu" in printed.err
    assert not printed.out


def test_the_clock_counts_the_gpus_work_and_no_earlier_work(monkeypatch):
    gpu = SimpleNamespace(now=0.0, queued=100.0)

    def synchronize():
        gpu.now += gpu.queued
        gpu.queued = 0.0

    def work():
        gpu.queued += 2.0

    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: gpu.now))
    assert timing.measure(work, repeats=1, warm=False).seconds == 2.0


def test_the_gpu_that_was_named_is_the_one_waited_for(monkeypatch, capsys):
    chosen = []
    monkeypatch.setattr("lab.benchmark.data.choose_device", torch.device)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setitem(speed.PROTOCOLS, "radon", lambda data: [{"method": "ours"}])
    rows_of(capsys, "--only", "radon", "--device", "cuda:1")
    assert chosen == [torch.device("cuda:1")]


def test_functions_that_take_turns_keep_their_own_times(monkeypatch):
    calls = []
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: sum(calls)))
    timings = timing.measure_in_turn([lambda: calls.append(1), lambda: calls.append(5)], repeats=3)
    assert [each.seconds for each in timings] == [1, 5]
    assert calls == [1, 1, 5, 5, 1, 5, 1, 5]


def test_astra_is_also_set_beside_one_thread_of_ours(astra, few_views, monkeypatch, capsys):
    threads = [4]
    monkeypatch.setattr(timing, "torch", SimpleNamespace(cuda=torch.cuda))
    timing.torch.get_num_threads = lambda: threads[-1]
    timing.torch.set_num_threads = threads.append
    monkeypatch.setattr(speed, "measure", lambda work, repeats: timing.Timing(12 / threads[-1], None, work()))
    rows = rows_of(capsys, "--only", "radon")
    assert [row["seconds"] for row in rows.values()] == [3, 3, 12, 3]
    assert rows["ASTRA, beside one thread"]["ratio"] == 3 / 12
    assert threads[-1] == 4


def test_astra_is_told_which_gpu_to_use(astra, monkeypatch, capsys):
    chosen = []
    monkeypatch.setattr(astra, "set_gpu_index", chosen.append)
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    assert not astra_cuda.can_run(torch.device("cuda:1"))
    assert "CUDA rows are skipped" in capsys.readouterr().err
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    assert not astra_cuda.can_run(torch.device("cpu"))
    assert astra_cuda.can_run(torch.device("cuda:1"))
    assert chosen == [1]


@pytest.mark.parametrize(("protocol", "stand_in"), [("radon", "linear"), ("fan", "line_fanflat")])
def test_the_cuda_row_projects_the_same_slice(protocol, stand_in, astra, few_views, monkeypatch, capsys):
    """ASTRA's CPU projector stands in, behind the calls that its CUDA one takes."""
    kinds = []
    create = astra.create_projector

    def create_on_the_cpu(kind, *geometries):
        kinds.append(kind)
        return create(stand_in, *geometries)

    monkeypatch.setattr(astra, "create_projector", create_on_the_cpu)
    monkeypatch.setattr(astra_cuda, "can_run", lambda device: True)
    rows = rows_of(capsys, "--only", protocol)
    assert kinds == ["cuda", stand_in]
    assert difference(rows["ASTRA CUDA"]) < 0.01
    assert rows["ASTRA CUDA"]["ratio"] == rows["ASTRA CUDA"]["seconds"] / rows["ours"]["seconds"]


def cone_by_quadrature(astra, scan, volume):
    """Line integrals along ASTRA's own vectors, through a volume whose indices rise with (z, y, x)."""
    rows = np.arange(scan["DetectorRowCount"]) - (scan["DetectorRowCount"] - 1) / 2
    columns = np.arange(scan["DetectorColCount"]) - (scan["DetectorColCount"] - 1) / 2
    distances, step = np.linspace(-15, 15, 120, retstep=True)
    views = []
    for source, middle, across, up in astra.geom_2vec(scan)["Vectors"].reshape(-1, 4, 3):
        bins = middle + rows[:, None, None] * up + columns[:, None] * across
        directions = (bins - source) / np.linalg.norm(bins - source, axis=-1, keepdims=True)
        points = bins + distances[:, None, None, None] * directions
        indices = points[..., ::-1] + (np.array(volume.shape) - 1) / 2
        views.append(step * map_coordinates(volume, np.moveaxis(indices, -1, 0), order=1, mode="grid-constant").sum(0))
    return np.stack(views, axis=1)


def test_the_cuda_row_projects_the_same_volume(astra, monkeypatch):
    def project(geometries, volume, *, out):
        scan, grid = geometries
        assert (volume.shape, out.shape) == (astra.geom_size(grid), astra.geom_size(scan))
        assert volume.is_contiguous() and out.is_contiguous()
        out.copy_(torch.from_numpy(cone_by_quadrature(astra, scan, volume.numpy())))

    monkeypatch.setattr(astra, "create_projector", lambda kind, *geometries: geometries)
    monkeypatch.setattr(astra.projector3d, "direct_FP", project)
    monkeypatch.setattr(astra.projector3d, "direct_BP", lambda geometries, projections, *, out: None)
    monkeypatch.setattr(astra.projector3d, "delete", lambda geometries: None)
    A = ConeBeam((8, 10, 12), [20, 100, 250], (7, 9), source_distance=30, detector_distance=30, bin_size=1.5)
    x = torch.zeros(A.shape)
    x[1:5, 1:6, 5:11] = 1  # off every axis, so that any flip would show
    (row,) = astra_cuda.rows(A, x, timing.Timing(1.0, None, None), speed._row)
    assert difference(row) < 0.05


def test_the_cuda_rows_come_before_the_peers_that_may_be_absent(monkeypatch):
    monkeypatch.setattr(cone, "voxels", lambda body, shape: np.zeros((2, 2, 2), np.float32))
    monkeypatch.setattr(cone, "measure", lambda work, repeats: timing.Timing(1.0, None, None))
    monkeypatch.setattr(astra_cuda, "can_run", lambda device: True)
    monkeypatch.setattr(astra_cuda, "rows", lambda *_: [{"method": "ASTRA CUDA"}])
    rows = speed.PROTOCOLS["cone"](Data(None, "cpu"))
    assert [next(rows)["method"], next(rows)["method"]] == ["ours", "ASTRA CUDA"]
