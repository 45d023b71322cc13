"""The parts of the page that need no browser."""

import asyncio
import gc
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from dataclasses import replace
from io import BytesIO
from threading import Event

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from pnp import InputError, io
from pnp.cli.commands import read_command
from pnp.jobs import TASKS, Done
from pnp.jobs.plan import plan
from pnp.web.command import Command, as_typed
from pnp.web.layers import Layer, shared_levels
from pnp.web.links import check_self_contained
from pnp.web.looks import Looks
from pnp.web.masks import painted
from pnp.web.samples import WRITERS
from pnp.web.tab import Tab
from pnp.web.typed import words_for
from pnp.web.uploads import root_of, sorted_for
from pnp.web.words import explained, for_the_page
from pnp.web.work import Work
from tests.web.support import PATIENCE


@pytest.fixture
def tab(tmp_path):
    return Tab(tmp_path, 1)


def option(task, name):
    return next(each for each in TASKS[task].options if each.name == name)


def shown(png):
    return np.array(Image.open(BytesIO(png)))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.text("-~ '\"$*;a:é", min_size=1, max_size=5))
def test_the_typed_command_names_the_same_files(tmp_path_factory, stem):
    tab = Tab(tmp_path_factory.mktemp("tab"), 1)
    folder = tab.new_folder()
    (folder / f"{stem}.png").write_bytes(b"x")
    command = Command(TASKS["ct"], str(folder / f"{stem}.png"), {"--angles": ["-90:90"], "--rings": []})
    words = shlex.split(as_typed(command.words(tab.new_folder()), tab))
    with chdir(folder):
        (job,) = plan(read_command(words[1:]))
        assert io.split_spec(job.input)[0].resolve() == folder / f"{stem}.png"
        assert job.output.resolve() == folder / f"{stem}-reconstructed.tif"
    assert job.request.options["angles"] == "-90:90" and job.request.options["rings"]


@pytest.mark.parametrize(("task", "name"), [("deblur", "kernel"), ("ct", "angles"), ("deblur", "immersion")])
@pytest.mark.parametrize("text", ["{}/own.txt", "own.txt", "own.txt:a", "own", "../own.txt", "~", "*.txt"])
def test_typed_text_cannot_name_a_file(tmp_path, monkeypatch, task, name, text):
    monkeypatch.chdir(tmp_path)
    for file in ("own.txt", "own"):
        (tmp_path / file).write_text("1 2 3")
    with pytest.raises(InputError, match=f"--{name}"):
        words_for(option(task, name), text.format(tmp_path))


@pytest.mark.parametrize(
    ("task", "name", "text", "word"),
    [
        ("deblur", "kernel", "motion:15,30", "motion:15,30"),
        ("deblur", "kernel", "motion:7,5; 30", "motion:7.5,30"),
        ("deblur", "kernel", "gaussian:1,5", "gaussian:1.5"),
        ("deblur", "na", "1,4", "1.4"),
        ("deblur", "na", "0,950", "0.950"),
        ("deblur", "spacing", "0,3; 0,1; 0,1", "0.3,0.1,0.1"),
        ("deblur", "spacing", "0.3, 0.1, 0.1", "0.3,0.1,0.1"),
        ("ct", "angles", "-90:90:1,5", "-90:90:1.5"),
        ("ct", "slices", "1", "0"),
        ("ct", "slices", "2-4, 9", "1:4,8"),
    ],
)
def test_typed_text_becomes_the_flags_word(task, name, text, word):
    assert words_for(option(task, name), text) == [word]


def test_what_may_be_misread_is_refused():
    with pytest.raises(InputError, match="two ways"):
        words_for(option("ct", "center"), "1,024")
    with pytest.raises(InputError, match="count from 1"):
        words_for(option("ct", "slices"), "0")


def test_a_folder_does_not_hide_the_formula_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "widefield").mkdir()
    assert words_for(option("deblur", "kernel"), "widefield") == ["widefield"]


def test_the_page_names_fields_and_counts_slices_from_1():
    assert for_the_page("Give --center, or try --solver fbp.") == "Give “Center”, or try “Solver: fbp”."
    assert for_the_page("It has the slices 0 to 7.") == "It has the slices 1 to 8."


def link(path, kind, target):
    with h5py.File(path, "w") as file:
        if kind == "link":
            file["data"] = h5py.ExternalLink(target, "data")
        elif kind == "storage":
            file.create_dataset("data", (4, 4), "u1", external=[(target, 0, 16)])
        else:
            layout = h5py.VirtualLayout((4, 4), "f8")
            layout[:] = h5py.VirtualSource(target, "data", (4, 4))
            file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_an_hdf5_file_may_refer_only_to_its_own_upload(tmp_path, tab, kind):
    folder = tab.new_folder()
    for path in (tmp_path / "outside.h5", folder / "inside.h5"):
        with h5py.File(path, "w") as file:
            file["data"] = np.ones((4, 4))
    for harmless in ("inside.h5", str(tmp_path / "gone.h5")):
        link(folder / "scan.h5", kind, harmless)
        check_self_contained(folder)
    link(folder / "scan.h5", kind, str(tmp_path / "outside.h5"))
    with pytest.raises(InputError, match="outside.h5, which is not part of the upload"):
        check_self_contained(folder)


def test_an_ome_file_may_refer_only_to_its_own_upload(tmp_path, tab):
    folder = tab.new_folder()
    tifffile.imwrite(tmp_path / "outside.tif", np.ones((4, 4), np.uint8))

    def write(name):
        xml = f'<OME><Image><Pixels><TiffData><UUID FileName="{name}">a</UUID></TiffData></Pixels></Image></OME>'
        tifffile.imwrite(folder / "a.ome.tif", np.ones((4, 4), np.uint8), description=xml, metadata=None)

    write("a.ome.tif")
    check_self_contained(folder)
    write("../../outside.tif")
    with pytest.raises(InputError, match="outside.tif"):
        check_self_contained(folder)


def dropped(tab, *names):
    folder = tab.new_folder()
    for name in names:
        (folder / name).write_text("0\n45\n90\n" if name.endswith(".txt") else "x")
    return root_of(folder)


def test_loose_files_are_one_scan_but_several_pictures(tab):
    root = dropped(tab, "._p1.png", "a.txt", "p10.png", "p2.png")
    assert sorted_for(TASKS["ct"], root) == ([root], {"angles": root / "a.txt"})
    assert sorted_for(TASKS["denoise"], root) == ([root / "p2.png", root / "p10.png"], {})


def test_a_side_file_is_known_by_its_name_only_where_one_input_is_left(tab):
    root = dropped(tab, "old.png", "old_mask.png")
    assert sorted_for(TASKS["inpaint"], root) == ([root / "old.png"], {"mask": root / "old_mask.png"})
    assert len(sorted_for(TASKS["denoise"], root).inputs) == 2
    assert len(sorted_for(TASKS["inpaint"], dropped(tab, "a.png", "b.png", "mask.png")).inputs) == 3
    assert len(sorted_for(TASKS["inpaint"], dropped(tab, "a.png", "damask.png")).inputs) == 2


@pytest.mark.parametrize("task", TASKS)
def test_every_task_has_a_sample_that_it_can_open(tab, task):
    files = WRITERS[task](tab.new_folder)
    flags = {f"--{name}": [str(path)] for name, path in files.options.items()}
    (job,) = plan(read_command(Command(TASKS[task], str(files.input), flags).words(tab.new_folder())))
    with job.task.opener()(job) as source:
        assert source.view(source.indices[0]).std() > 0


def test_a_stroke_covers_what_is_within_its_radius_and_the_eraser_takes_it_back():
    stroke = {"points": [[10.5, 12.5], [30.5, 12.5]], "radius": 4.5, "erases": False}
    rows, columns = np.indices((25, 40))
    distance = np.hypot(rows - 12, columns - columns.clip(10, 30))
    mask = painted(np.zeros((25, 40), bool), [stroke])
    assert mask[distance <= 4].all() and not mask[distance > 5].any()
    np.testing.assert_array_equal(painted(np.ones((2, 25, 40), bool), [stroke | {"erases": True}]), [~mask] * 2)
    dot = {"points": [[3.9, 1.1]], "radius": 0.3, "erases": False}
    assert np.argwhere(painted(np.zeros((5, 5), bool), [dot])).tolist() == [[1, 3]]


def test_deep_images_share_one_grey_scale_unless_their_units_differ():
    ramp = np.linspace(1000, 3000, 4096).reshape(64, 64).astype(np.uint16)
    before = Layer.of_grey(ramp, "")
    after = Layer.of_grey(ramp.clip(1500, 2500), "")
    levels = shared_levels(before, after)
    left, right = (shown(layer.png(0, levels, None)) for layer in (before, after))
    assert (left.min(), left.max()) == (0, 255)
    np.testing.assert_array_equal(left[20:44], right[20:44])
    assert shared_levels(before, Layer.of_grey((ramp // 257).astype(np.uint8), "")) is None


def test_blank_and_missing_values_can_be_shown():
    for value in (0.0, np.nan):
        layer = Layer.of_grey(np.full((4, 4), value), "")
        assert not shown(layer.png(0, layer.own_levels, None)).any()


def test_work_that_was_left_behind_stops_and_logs_nothing(caplog):
    started = Event()

    def until_cancelled(work):
        started.set()
        assert work.stop.wait(PATIENCE)
        work.watch.check()

    async def leave_behind():
        work = Work(until_cancelled)
        waiter = asyncio.create_task(work.value())
        await asyncio.to_thread(started.wait)
        waiter.cancel()
        await asyncio.wait([waiter])
        work.cancel()
        assert await Work(lambda _: "next").value() == "next"

    with ThreadPoolExecutor(1) as pool:  # in this thread, Playwright's loop may be running
        pool.submit(asyncio.run, leave_behind()).result()
    gc.collect()
    assert "never retrieved" not in caplog.text


def test_a_found_kernel_is_kept_only_for_the_choices_that_would_find_it_again(tab):
    looks = Looks(tab, read_command)
    command = Command(TASKS["deblur"], "a.png", {})
    looks.keep_kernel(command.with_flag("--strength", 2), 4, np.eye(3))
    assert len(looks.kernels(replace(command, format="tif").with_flag("--prior", "tv"), 4)) == 1
    assert looks.kernels(command, 3) == []
    for other in (
        replace(command, input="b.png"),
        replace(command, flags={"--all-data": []}),
        command.with_flag("--gamma", "linear"),
        command.with_flag("--kernel", "box:3"),
    ):
        assert looks.kernels(other, 4) == []


def test_settings_that_differ_between_channels_are_all_said():
    settings = {"noise": ["poisson", "gaussian"], "sigma": [1234.5, 0.5], "prior": "tv", "gain": [2.0, None]}
    words = dict(explained(Done("a", None, 1.0, True, 12, settings, "converged", [])))
    assert "Photon noise" in words["Noise"] and "1230 / 0.5" in words["Noise"]
    assert words["Method"].startswith("Total variation") and "12 steps" in words["Method"]
