"""Off the CPU, the slices of a stack and the files of a folder share each call of a network."""

import os
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from unittest.mock import patch

import numpy as np
import pytest
import tifffile
import torch

from pnp import jobs
from pnp._lockstep import alone, give_way, in_lockstep, stop_if_ended, taking_room
from pnp.errors import Cancelled
from pnp.networks.batching import batched, in_batches
from pnp.networks.unet import UNet
from tests.devices.standin import NAME, plug_in
from tests.support import sample

SCENE = sample("camera", 48)  # so small that no device takes half precision


def test_calls_of_one_kind_are_made_at_once_and_each_gets_its_own_answer():
    batches = []

    def doubled(x):
        batches.append(tuple(x.shape))
        return [2 * x, x.sum(1)]

    def work(position):
        x = torch.full((1 + position % 2, 3 if position < 3 else 5), float(position))
        for _ in range(2 if position == 0 else 1):
            x, sums = batched(doubled, "key", x)
        return x.unique().item(), len(sums)

    assert in_batches(work, range(4)) == [(0, 1), (2, 2), (4, 1), (6, 2)]
    assert batches == [(4, 3), (2, 5), (1, 3)]


def test_a_batch_that_does_not_fit_is_made_call_by_call():
    def small_only(x):
        if len(x) > 1:
            raise torch.OutOfMemoryError
        return [x + 1]

    assert in_batches(lambda n: batched(small_only, "key", torch.tensor([n]))[0].item(), range(3)) == [1, 2, 3]


def test_an_error_ends_the_others_and_is_the_one_that_is_raised():
    ended = []

    def work(position):
        try:
            give_way()
            if position == 1:
                raise KeyError(position)
            give_way()
        except Cancelled:
            ended.append(position)
            raise

    with pytest.raises(KeyError):
        in_lockstep(work, range(3))
    assert ended == [2, 0]


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_ends_a_team_within_a_team():
    cleared = []

    def endless(position):
        try:
            if position == 0:
                os.kill(os.getpid(), signal.SIGINT)
            while True:
                time.sleep(0.01)
                stop_if_ended()
        finally:
            cleared.append(position)

    def stack(_):
        with alone():
            in_lockstep(endless, range(2))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            in_lockstep(stack, range(2))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert cleared == [0]


def test_no_more_work_is_begun_than_has_room():
    batches = []

    def work(position):
        with taking_room(0.9 if position == 4 else 0.4):
            batched(lambda x: [batches.append(x.tolist()) or x], "key", torch.tensor([position]))

    in_batches(work, range(5))
    assert batches == [[4], [0, 1], [2, 3]]


def frames(count, noise="normal"):
    rng = np.random.default_rng(0)
    draw = rng.normal if noise == "normal" else lambda size: rng.exponential(size=size)
    return [(np.roll(SCENE, k, 1) + (0.05 + 0.001 * k) * draw(size=SCENE.shape)).astype("f4") for k in range(count)]


def restored(folder, output, task, device, **options):
    """The results, and the size of each batch that a network saw."""
    sizes = []
    first_features = UNet.first_features

    def counted(network, x, sigma):
        sizes.append(len(x))
        return first_features(network, x, sigma)

    request = jobs.Request(task, [str(folder / "in")], folder / output, method=jobs.Method(device=device))
    request.options.update(options)
    with patch.object(UNet, "first_features", counted):
        report = jobs.run(request)
    done = [outcome for outcome in report.outcomes if isinstance(outcome, jobs.Done)]
    return {Path(outcome.input).name: tifffile.imread(outcome.output) for outcome in done}, sizes


def as_files(folder, noise="normal"):
    for number, frame in enumerate(frames(3, noise)):
        tifffile.imwrite(folder / f"{number}.tif", frame)


def as_skewed_files(folder):
    as_files(folder, "exponential")


def as_film(folder):
    tifffile.imwrite(folder / "film.tif", np.stack(frames(5)), imagej=True, metadata={"axes": "TYX", "finterval": 1})


def as_film_among_files(folder):
    as_files(folder)
    as_film(folder)
    (folder / "1-damaged.tif").write_bytes(b"II*\0")


KINDS = [
    ("denoise", as_files, {}),
    ("denoise", as_skewed_files, {}),
    ("denoise", as_film, {}),
    ("denoise", as_film_among_files, {}),
    ("deblur", as_files, {"kernel": "gaussian:1"}),
    ("upscale", as_film, {"factor": 2}),
]


def check_against_the_cpu(device, task, write, options, tolerance):
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        write(folder / "in")
        expected, single = restored(folder, "expected", task, "cpu", **options)
        results, sizes = restored(folder, "results", task, device, **options)
    assert list(results) == list(expected) != []
    for name, image in results.items():
        assert np.linalg.norm(image - expected[name]) < tolerance * np.linalg.norm(image)
    assert max(single) == 1
    assert max(sizes) >= (1 if device == "cpu" else 3)  # the check of a GPU can be rehearsed on the CPU
    return sum(sizes), sum(single)


@pytest.mark.standin
@pytest.mark.parametrize(("task", "write", "options"), KINDS)
def test_batches_give_the_cpus_images_with_no_more_work(task, write, options):
    plug_in()
    work, on_the_cpu = check_against_the_cpu(NAME, task, write, options, tolerance=1e-4)
    assert work == on_the_cpu


@pytest.mark.cuda
@pytest.mark.parametrize(("task", "write", "options"), KINDS)
def test_batches_on_a_gpu(task, write, options, gpu):
    check_against_the_cpu(str(gpu), task, write, options, tolerance=1e-2)


@pytest.mark.standin
def test_a_cancel_leaves_no_file_half_written():
    class CancelsAtTheLast(jobs.Listener):
        def started(self, name):
            if name.endswith("2.tif"):
                cancel.set()

    plug_in()
    cancel = Event()
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        as_files(folder / "in")
        request = jobs.Request("denoise", [str(folder / "in")], folder / "out", method=jobs.Method(device=NAME))
        try:
            jobs.run(request, CancelsAtTheLast(), cancel)
        except Cancelled:
            assert not list((folder / "out").glob("*.tif*"))
        else:
            pytest.fail("it was not cancelled")
