"""Whole tasks give the CPU's result on another device: the stand-in everywhere, and a real GPU where there is one."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import torch

import pnp
from pnp import jobs
from pnp.convex import robust_pca
from pnp.operators import Blur
from tests.devices import cases
from tests.devices.cases import CASES, run
from tests.devices.standin import NAME, plug_in
from tests.support import GENERAL_SOLVERS

ROUNDING = 1e-3  # of the image's norm. Most cases are within 1e-6, but off the CPU a trajectory has another transform
HALF_ROUNDING = 1e-2
# Between them, these take every way into a task and out of it.
ONE_OF_EACH = ["deblur-stack", "denoise-stack", "inpaint-stack", "upscale", "ct-fan", "cone-fdk", "mri-many-coils"]
ONE_OF_EACH += ["mri-maps", "mri-folded", "reconstruct-batch", "reconstruct-fourier"]
ONE_OF_EACH += ["deblur-blind", "deblur-lamps-and-filler"]


@cache
def on_cpu(name, tensors_on=None):
    return run(name, "cpu", tensors_on)


def assert_close(found, expected, tolerance=ROUNDING):
    assert isinstance(found, torch.Tensor) == isinstance(expected, torch.Tensor)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    found = torch.as_tensor(found).cpu()
    expected = torch.as_tensor(expected)
    error = float((found - expected).norm() / expected.norm())
    assert error < tolerance, error


def assert_same(found, expected, tolerance=ROUNDING):
    assert_close(found.image, expected.image, tolerance)
    assert found.settings.keys() == expected.settings.keys()
    assert len(found.doubts) == len(expected.doubts)
    if expected.maps is not None:
        assert_close(abs(found.maps), abs(expected.maps), tolerance)


def assert_solved_on(device, result):
    if "prior" not in result.settings:  # a back-projection names no device
        return
    places = np.ravel(result.settings["device"])
    assert all(place is None or place.startswith(device) for place in places), places


@pytest.mark.parametrize(
    ("name", "signs"),
    [
        ("deblur-blind", {"blur", "trained_steps"}),
        ("deblur-lamps-and-filler", {"highlights", "filler_pixels", "trained_steps"}),
        ("deblur-stars", {"scene"}),
        ("deblur-steps-colour", {"trained_steps"}),
        ("deblur-steps-tiles", {"trained_steps", "tiles"}),
        ("upscale-steps", {"trained_steps"}),
    ],
)
def test_a_case_takes_the_path_that_it_is_named_for(name, signs):
    assert signs <= on_cpu(name).settings.keys()


@pytest.mark.standin
@pytest.mark.parametrize("name", CASES)
def test_arrays_on_a_device_without_doubles(name):
    gpu = plug_in(like_mps=True)
    result = run(name, NAME)
    assert gpu.operations.total() > 50
    assert_solved_on(NAME, result)
    assert_same(result, on_cpu(name))


@pytest.mark.standin
@pytest.mark.parametrize("name", CASES)
def test_tensors_stay_on_their_device(name):
    result = run(name, tensors_on=NAME)
    assert result.image.device.type == NAME
    assert_solved_on(NAME, result)
    assert_same(result, on_cpu(name, "cpu"))


@pytest.mark.standin
@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.parametrize(
    ("tensors_on", "device", "double", "like_mps"),
    [(NAME, NAME, False, True), (NAME, "cpu", False, True), ("cpu", NAME, True, True), (NAME, NAME, True, False)],
    ids=["on-mps", "from-mps-to-cpu", "doubles-to-mps", "doubles-on-cuda"],
)
def test_tensors_come_back_where_and_as_they_were(name, tensors_on, device, double, like_mps):
    plug_in(like_mps=like_mps)
    result = run(name, device, tensors_on, double)
    assert result.image.device.type == tensors_on
    assert_solved_on(device, result)
    expected = on_cpu(name, "cpu").image
    if double:
        expected = expected.to(torch.promote_types(expected.dtype, torch.float64))
    assert_close(result.image, expected)


@pytest.mark.standin
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_arrays_on_a_device_with_doubles(name):
    assert_same(run(name, NAME), on_cpu(name))


@pytest.mark.standin
@pytest.mark.parametrize("name", ["deblur", "inpaint", "ct-counts", "mri-one-coil", "mri-maps", "mri-many-coils"])
def test_arrays_of_doubles_beside_a_tensor_on_a_device_without_them(name):
    plug_in(like_mps=True)
    task, (_, *others), keywords = CASES[name]
    (data, *_), _ = cases.as_tensors(name, NAME)
    with cases.shortened():
        assert_same(task(data, *others, **keywords), on_cpu(name, "cpu"))


@pytest.mark.standin
@pytest.mark.parametrize("like_mps", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int32])
def test_robust_pca_takes_doubles_where_it_finds_them(like_mps, dtype):
    gpu = plug_in(like_mps=like_mps)
    matrix = torch.tensor(100 * cases.GREY[:8, :10]).to(dtype)
    found = robust_pca(matrix.to(NAME), tol=1e-2).x
    assert (found.device.type, "mm" in gpu.operations) == (NAME, not like_mps)
    assert_close(found.float(), robust_pca(matrix, tol=1e-2).x.float())


@pytest.mark.standin
def test_a_whole_run():
    assert_same(run("deblur", NAME, shortcuts={}), run("deblur", "cpu", shortcuts={}), 1e-4)


@pytest.mark.standin
@pytest.mark.parametrize("solver", GENERAL_SOLVERS)
def test_every_solver_without_doubles(solver):
    plug_in(like_mps=True)
    options = {"solver": solver, "iterations": 2, "prior": "cnn" if solver == "red" else "tv"}
    found, expected = (pnp.deblur(cases.BLURRED, cases.KERNEL, device=device, **options) for device in (NAME, "cpu"))
    assert_same(found, expected)


@pytest.mark.standin
@pytest.mark.parametrize("name", ["deblur-colour", "deblur-steps-colour", "ct-fan", "mri-maps"])
def test_gradients_reach_the_data(name):
    def gradient(device):
        task, _, _ = CASES[name]
        (data, *others), keywords = cases.as_tensors(name, device)
        with cases.shortened():
            task(data.requires_grad_(), *others, **keywords).image.abs().square().sum().backward()
        return data.grad

    plug_in(like_mps=True)
    assert_close(gradient(NAME), gradient("cpu"))


@pytest.mark.standin
def test_long_integers_on_a_device_without_doubles():
    plug_in(like_mps=True)
    levels = torch.tensor(1000 * cases.GREY).long()
    assert_close(pnp.denoise(levels.to(NAME)).image, pnp.denoise(levels).image.float())


@pytest.mark.standin
def test_data_that_need_doubles_stay_on_the_cpu():
    plug_in(like_mps=True)
    A = Blur(cases.KERNEL, cases.GREY.shape)
    faint = 1e6 + cases.BLURRED
    result = pnp.reconstruct(A, faint, device=NAME, **cases.TV)
    assert result.settings["device"] == "cpu"
    np.testing.assert_array_equal(result.image, pnp.reconstruct(A, faint, device="cpu", **cases.TV).image)


@pytest.mark.standin
@pytest.mark.parametrize(("task", "data"), [("denoise", cases.GREY), ("ct", cases.SINOGRAM), ("mri", cases.KSPACE)])
def test_from_file_to_file(task, data):
    def restored(folder, device):
        output = folder / f"{device}.npy"
        method = jobs.Method(prior="tv", iterations=2, device=device)
        jobs.run(jobs.Request(task, [str(folder / "data.npy")], output, method=method))
        return np.load(output)

    gpu = plug_in(like_mps=True)
    with TemporaryDirectory() as name:
        np.save(Path(name, "data.npy"), data)
        assert_close(restored(Path(name), NAME), restored(Path(name), "cpu"))
    assert gpu.operations.total() > 50


@pytest.mark.cuda
@pytest.mark.parametrize("name", CASES)
def test_a_real_gpu(name, gpu):
    assert_same(run(name, gpu), on_cpu(name), HALF_ROUNDING)
