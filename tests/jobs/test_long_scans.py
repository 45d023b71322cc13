"""A long scan says how long it will take, and goes on after it was stopped."""

import os
from pathlib import Path
from threading import Event

import h5py
import numpy as np
import pytest

from lab.benchmark.sweep import solids
from pnp import io, jobs
from pnp.cli.terminal import Terminal
from pnp.io.ct import projections, slabs
from pnp.jobs import Method, Request
from pnp.jobs.forecast import Forecast
from pnp.tasks.ct.cone import slabs as cone_slabs
from pnp.tasks.ct.cone import volume
from pnp.tasks.ct.slices import Slices

ROWS = 5


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_scan(views=30, rows=ROWS, seed=0, **scanner):
    arc = 360 if scanner else 180
    degrees = np.arange(views) * arc / views
    exact = solids.project(
        solids.body(np.random.default_rng(0), 13), solids.Scanner(degrees, rows, 32, 15.5, **scanner)
    )
    np.save("scan.npy", np.random.default_rng(seed).normal(exact / 20 + 0.1, 0.01).astype(np.float32))
    return {"angles": f"0:{arc}", "layout": "projections"}


def stop_after(monkeypatch, owner, name, calls):
    """As Ctrl-C does. Gives the arguments of the calls that are made, then and later."""
    made = []
    work = getattr(owner, name)

    def counted(*arguments, **keywords):
        made.append(arguments)
        if len(made) == calls + 1:
            raise KeyboardInterrupt
        return work(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return made


@pytest.mark.parametrize("views", [30, 200], ids=["sparse", "from the slice before"])
def test_a_stopped_stack_goes_on_to_the_same_result(monkeypatch, views):
    options = save_scan(views)
    whole = jobs.run(Request("ct", ["scan.npy"], "whole.npy", options)).outcomes[0]
    calls = stop_after(monkeypatch, Slices, "restore", calls=3)
    with pytest.raises(KeyboardInterrupt):
        jobs.run(Request("ct", ["scan.npy"], "out.npy", options))
    assert not Path("out.npy").exists()
    resumed = jobs.run(Request("ct", ["scan.npy"], "out.npy", options)).outcomes[0]
    assert [row for _, row, *_ in calls] == [0, 1, 2, 3, 3, 4]
    np.testing.assert_array_equal(np.load("out.npy"), np.load("whole.npy"))
    assert resumed.warnings == whole.warnings != [] and resumed.settings == whole.settings
    assert sorted(os.listdir()) == ["out.npy", "scan.npy", "whole.npy"]


@pytest.mark.parametrize("change", ["input", "option", "damage"])
def test_slices_that_no_longer_hold_are_made_again(monkeypatch, change):
    options = save_scan()
    calls = stop_after(monkeypatch, Slices, "back_projection", calls=3)
    with pytest.raises(KeyboardInterrupt):
        jobs.run(Request("ct", ["scan.npy"], "out.npy", options, Method(solver="fbp")))
    if change == "input":
        save_scan(seed=1)
    elif change == "option":
        options["center"] = 15
    else:
        for part in Path(".pnp-restore").rglob("*.npz"):
            part.write_bytes(part.read_bytes()[:100])
    jobs.run(Request("ct", ["scan.npy"], "out.npy", options, Method(solver="fbp")))
    assert len(calls) == 4 + ROWS


def test_a_stopped_cone_goes_on_from_its_slabs(monkeypatch):
    monkeypatch.setattr(cone_slabs, "SLAB_VOXELS", 8 * 32**2)
    options = save_scan(rows=24, source=90, is_cone=True) | {"source_distance": 90, "detector_distance": 90}
    request = Request("ct", ["scan.npy"], "out.npy", options | {"beam": "cone"}, Method(solver="fbp"), overwrite=True)
    jobs.run(request)
    whole = np.load("out.npy")
    calls = stop_after(monkeypatch, volume, "back_projection", calls=2)
    with pytest.raises(KeyboardInterrupt):
        jobs.run(request)
    jobs.run(request)
    assert len(calls) == 4
    np.testing.assert_array_equal(np.load("out.npy"), whole)


@pytest.mark.parametrize(("seconds_a_step", "said"), [(0.5, []), (2, ["3 minutes"]), (200, ["5 hours"])])
def test_the_time_left_is_said_once_and_only_if_it_is_long(seconds_a_step, said):
    heard = []
    times = iter(50 + seconds_a_step * np.arange(100))
    forecast = Forecast(heard.append, clock=lambda: next(times))
    for step in range(1, 101):
        forecast.update(step / 100)
    assert heard == said


def test_a_long_scan_names_the_quicker_ways(monkeypatch, capsys):
    monkeypatch.setattr("pnp.jobs.forecast._LEAST_TIMED", 1e-9)
    monkeypatch.setattr("pnp.jobs.forecast._LONG", 0)
    jobs.run(Request("ct", ["scan.npy"], "out.npy", save_scan(), Method(solver="fbp")), Terminal(quiet=False), Event())
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "expected to take" in line]
    assert all(flag in line for flag in ("--bin", "--slices", "--solver fbp"))


@pytest.mark.parametrize("chunks", [None, (1, 9, 10), (12, 1, 10), (5, 4, 10)], ids=str)
@pytest.mark.parametrize("rows_a_slab", [1, 4, 9])
def test_rows_come_whole_through_the_temporary_file(monkeypatch, chunks, rows_a_slab):
    frames = np.random.default_rng(0).random((12, 9, 10), np.float32)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("exchange/data", data=frames, chunks=chunks)
        file["exchange/data_white"] = frames[:1] + 1
    monkeypatch.setattr(slabs, "SLAB_BYTES", rows_a_slab * frames[:, 0].nbytes)
    monkeypatch.setattr(slabs, "_HELD_BYTES", 1)
    monkeypatch.setattr(projections, "_BLOCK_VALUES", 200)
    offsets = np.arange(10) // 4 - 1
    with io.open_scan("a.h5") as scan:
        leaning = slabs.Slabs(scan.projections, [0, 2, 3, 7, 8], offsets)
        for row in (3, 0, 2, 8, 7):
            data, _, flat = leaning.row(row)
            expected = frames[:, (row + offsets).clip(0, 8), np.arange(10)]
            np.testing.assert_array_equal(data, expected)
            np.testing.assert_allclose(flat, expected[0] + 1)
