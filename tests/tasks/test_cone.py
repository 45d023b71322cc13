"""Cone-beam reconstruction of objects whose projections have a closed form."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from lab.fit.volumes import Ellipsoid, body, exact_projections, voxels
from pnp.automatic.options import Choices
from pnp.errors import InputError, InputWarning
from pnp.operators import ConeBeam, cone_projector
from pnp.operators.cone_projector import as_lines, from_lines
from pnp.operators.cone_scan import ConeScan
from pnp.operators.cone_sweeps import Sweeps
from pnp.priors import TV
from pnp.priors.volume_steps import AcrossAxes, NativeVolumeTV, VolumeTV
from pnp.tasks.ct.cone import memory, slabs
from pnp.tasks.ct.cone import volume as cone
from pnp.tasks.ct.cone.volume import check_memory, cone_beam
from tests.support import dense, psnr, random

SIDE = 32
LENGTHS = {"source_distance": 90, "detector_distance": 180, "bin_size": 2}
ANGLES = np.arange(0, 360, 22.5)
AXIS = {"center": 15.5, "tilt": 0, "direction": 1}
KNOWN = LENGTHS | AXIS | {"sigma": 0.15, "prior": "tv"}
BODY = body(np.random.default_rng(0), SIDE, inclusions=8)
TRUTH = voxels(BODY, (SIDE,) * 3)

pytestmark = pytest.mark.filterwarnings("error::pnp.errors.InputWarning")


def scan(parts=BODY, angles=ANGLES, detector=(SIDE, SIDE), center=None, tilt=0.0):
    y = exact_projections(parts, angles, detector, center, tilt=tilt, **LENGTHS)
    return y + np.random.default_rng(1).normal(0, 0.15, y.shape).astype(np.float32)


@pytest.fixture(scope="module")
def y():
    return scan()


@pytest.fixture(scope="module")
def usual(y):
    return cone_beam(y, ANGLES, **KNOWN)


def test_sweeps_reach_the_weighted_least_squares_solution():
    A = ConeBeam((16, 3, 3), [0, 40, 100, 170], (16, 4), source_distance=30, detector_distance=30)
    data, weights, v = random(*A.out_shape), random(*A.out_shape, seed=1).clamp_min(0), random(*A.shape, seed=2)
    x = as_lines(v, 0)
    sweeps = Sweeps(ConeScan(A.geometry, data, weights))
    for _ in range(150):
        sweeps.sweep(x, rho=3.0)
    matrix = weights.view(-1, 1).numpy() * dense(A, A.shape)
    system = matrix.T @ matrix + 3 * np.eye(matrix.shape[1])
    exact = np.linalg.solve(system, matrix.T @ (weights * data).flatten().numpy() + 3 * v.flatten().numpy())
    np.testing.assert_allclose(from_lines(x, 0, 16).flatten(), exact, atol=1e-6)


@pytest.mark.parametrize("kind", [VolumeTV, NativeVolumeTV])
def test_repeated_tv_steps_reach_the_prox(kind):
    def prox(noisy):
        tv = kind(noisy)
        return [tv(noisy, 0.25) for _ in range(100)][-1]

    noisy = random(5, 4, 16, dtype=torch.float32)
    exact = TV(periodic=False, spacing=(1, 1, 1))(noisy, 0.5)
    torch.testing.assert_close(prox(noisy + 9) - 9, exact, atol=5e-3, rtol=0)
    assert prox(noisy).min() == 0


def test_a_denoiser_sees_each_axis_in_turn_and_the_volume_comes_back_in_place():
    seen = []
    denoiser = AcrossAxes(Choices(prior=lambda x, sigma: seen.append(len(x)) or x).build_prior())
    volume = random(3, 4, 5).abs()
    for _ in range(8):
        assert torch.equal(denoiser(volume, 0.1), volume)
    assert seen[:4] == [3, 4, 5, 3]


def test_with_only_the_lengths_it_is_far_ahead_of_fdk():
    angles = np.arange(0, 360, 15)
    y = scan(angles=-angles, center=16.7, tilt=2.0)
    with pytest.warns(InputWarning, match="other way"):
        result = cone_beam(y, **LENGTHS)
    axis = {name: result.settings[name] for name in AXIS}
    assert list(axis.values()) == pytest.approx([16.7, 2.0, -1], abs=0.4)
    assert (result.stop_reason, result.doubts, result.settings["voxel_size"]) == ("schedule", [], 1)
    assert psnr(result.image, TRUTH) > psnr(cone_beam(y, solver="fbp", **LENGTHS, **axis).image, TRUTH) + 3


def test_under_strong_noise_the_network_improves_on_tv(y):
    noisy = y + random(*y.shape).numpy()
    result = cone_beam(noisy, ANGLES, **LENGTHS, **AXIS)
    assert (result.settings["prior"], result.stop_reason) == ("cnn", "schedule")
    assert psnr(result.image, TRUTH) > psnr(cone_beam(noisy, ANGLES, prior="tv", **LENGTHS, **AXIS).image, TRUTH)


def test_a_general_solver_finds_the_same_volume(y, usual):
    result = cone_beam(y, ANGLES, solver="admm", iterations=25, **KNOWN)
    assert result.settings["solver"] == "admm"
    assert psnr(result.image, usual.image) > 34


def test_the_path_for_gpus_finds_the_same_volume(y, monkeypatch):
    def run():
        return cone_beam(y[::3], ANGLES[::3], iterations=5, **KNOWN).image

    native = run()
    monkeypatch.setattr(cone_projector, "has_values", lambda tensor: False)
    assert 0 < abs(run() - native).max() < 1e-3


def test_units_change_only_the_units(y, usual):
    millimetres = {name: length / 50 for name, length in LENGTHS.items()}
    result = cone_beam(y / 100, ANGLES, sigma=0.0015, prior="tv", **millimetres, **AXIS)
    np.testing.assert_allclose(100 * result.image, usual.image, atol=1e-3)
    assert result.settings["voxel_size"] == pytest.approx(0.02)


@pytest.mark.parametrize("solver", [None, "fbp"])
def test_a_tall_object_leaves_no_bright_end_slices(solver):
    rod = [Ellipsoid((0, 1, -1), (1e5, 12, 12), 1.0)]
    volume = cone_beam(scan(rod), ANGLES, solver=solver, **KNOWN).image
    levels = volume[:, voxels(rod, volume.shape)[0] == 1].mean(1)
    assert abs(levels - 1).max() < 0.05


@pytest.mark.parametrize("solver", [None, "fbp"])
def test_a_wide_object_leaves_no_bright_rim(solver):
    angles = np.arange(0, 360, 10)
    y = scan([Ellipsoid((0, 0, 0), (1e5, 24, 24), 1.0)], angles, (8, SIDE))
    middle = cone_beam(y, angles, solver=solver, **KNOWN).image[4]
    radius = np.hypot(*np.indices(middle.shape) - 15.5)
    assert middle[(radius > 13) & (radius < 15)].mean() == pytest.approx(middle[radius < 4].mean(), abs=0.15)


def test_the_volume_grows_to_hold_a_part_that_only_some_views_see():
    parts = [Ellipsoid((0, 0, 0), (1e5, 9, 9), 1.0), Ellipsoid((0, 0, 18), (1e5, 2.5, 2.5), 1.0)]
    angles = np.arange(0, 360, 8)
    y = scan(parts, angles, (8, SIDE))
    with pytest.warns(InputWarning, match="out of the detector's sight"):
        volume = cone_beam(y, angles, **KNOWN).image
    assert 40 <= volume.shape[1] <= 44
    assert psnr(volume, voxels(parts, volume.shape)) > 27
    cropped = cone_beam(y, angles, size=SIDE, **KNOWN).image
    assert psnr(cropped, voxels(parts, cropped.shape)) > 30


def test_a_wide_stage_does_not_widen_the_volume():
    stage = Ellipsoid((13, 0, 0), (3, 40, 40), 0.5)
    assert cone_beam(scan([*BODY, stage]), ANGLES, **KNOWN).image.shape == TRUTH.shape


@pytest.mark.parametrize("solver", [None, "fbp"])
def test_an_offset_axis_widens_the_field(solver):
    angles = np.arange(0, 360, 8)
    y = scan(angles=angles, detector=(SIDE, 20), center=3.5)
    with pytest.warns(InputWarning, match="field of 32"):
        volume = cone_beam(y, angles, solver=solver, **KNOWN | {"center": 3.5}).image
    assert volume.shape == TRUTH.shape
    assert psnr(volume, TRUTH) > 23


def test_masked_rays_change_little(y, usual):
    weights = np.ones_like(y)
    weights[3, 10:20, 8:24] = 0
    faulty = y + 8 * (1 - weights)
    assert psnr(cone_beam(faulty, ANGLES, weights=weights, **KNOWN).image, usual.image) > 40
    with pytest.warns(InputWarning, match="misses the data"):
        assert psnr(cone_beam(faulty, ANGLES, **KNOWN).image, usual.image) < 30


def test_a_wrong_axis_is_doubted():
    angles = np.arange(0, 360, 12)
    with pytest.warns(InputWarning, match="misses the data"):
        assert cone_beam(scan(angles=angles, center=18), angles, prior="tv", **LENGTHS, **AXIS).doubts


@pytest.mark.parametrize(("solver", "loss"), [(None, 0.7), ("fbp", 1e-3)])
def test_slabs_and_chosen_slices_are_as_good_as_the_whole(y, solver, loss, monkeypatch):
    whole = cone_beam(y, ANGLES, solver=solver, **KNOWN).image
    some = cone_beam(y, ANGLES, solver=solver, slices=[24, 21], size=20, **KNOWN).image
    chosen = np.s_[[24, 21], 6:26, 6:26]
    assert psnr(some, TRUTH[chosen]) > psnr(whole[chosen], TRUTH[chosen]) - loss

    monkeypatch.setattr(slabs, "SLAB_VOXELS", 12 * SIDE**2)
    result = cone_beam(y, ANGLES, solver=solver, **KNOWN)
    assert result.settings["slabs"] == 3
    for part in (np.s_[:], np.s_[[9, 10, 20, 21]]):  # the second is at the seams
        assert psnr(result.image[part], TRUTH[part]) > psnr(whole[part], TRUTH[part]) - loss


RANK = """
import sys, numpy as np, torch.distributed as dist
from pnp.tasks.ct.cone.volume import cone_beam
folder, rank = sys.argv[1], int(sys.argv[2])
dist.init_process_group("gloo", init_method=f"file://{{folder}}/meeting", rank=rank, world_size=2)
runs = []
count = lambda step: runs.append(1) if step.iteration == 1 else None
result = cone_beam(np.load(f"{{folder}}/y.npy"), share_slabs=True, callback=count, **{keywords})
assert (result.settings["slabs"], len(runs)) == (2, 1)
np.save(f"{{folder}}/{{rank}}.npy", result.image)
dist.destroy_process_group()
"""


def test_two_ranks_solve_a_slab_each_and_both_get_the_volume(y, usual, tmp_path):
    np.save(tmp_path / "y.npy", y)
    ranks = [subprocess.Popen([sys.executable, "-c", RANK.format(keywords=KNOWN), tmp_path, rank]) for rank in "01"]
    assert [rank.wait() for rank in ranks] == [0, 0]
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in "01")
    assert (first == second).all() and psnr(first, usual.image) > 40


def test_little_memory_makes_thinner_slabs_and_less_is_refused_before_any_work(monkeypatch):
    y = np.zeros((4, 200, 16), np.float32)
    lengths = {"source_distance": 500, "detector_distance": 500, "center": 7.5, "prior": "tv"}
    monkeypatch.setattr(cone, "free_memory", lambda device: 1.5e6)
    assert cone_beam(y, **lengths).settings["slabs"] > 1
    monkeypatch.setattr(cone, "free_memory", lambda device: 3e5)
    monkeypatch.setattr(cone, "find_cone_axis", None)
    with pytest.raises(InputError, match=r"200×16×16 .* needs 0.000\d+ GB .*bin=2"):
        cone_beam(y, **lengths)


def test_a_scan_too_large_to_read_is_refused():
    check_memory(90, 128, 128)
    with pytest.raises(InputError, match="GB of memory"):
        check_memory(20_000, 20_000, 20_000)


@pytest.mark.parametrize("limit", ["5000", "max"])
@pytest.mark.parametrize(
    ("own", "limited", "file", "entry"),
    [
        ("0::/", ".", "memory.max", "anon"),
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7", "memory.max", "anon"),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7", "memory.limit_in_bytes", "total_rss"),
        ("4:memory:/docker/hidden", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_counts(limit, own, limited, file, entry, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"{own}\n")
    (tmp_path / limited).mkdir(parents=True, exist_ok=True)
    (tmp_path / limited / file).write_text(f"{limit}\n")
    (tmp_path / limited / "memory.stat").write_text(f"{entry} 1000\nfile 3500\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert (memory.free_memory(torch.device("cpu")) == 4000) == (limit == "5000")


def test_a_callback_sees_volumes_and_cancels(y):
    steps = []
    result = cone_beam(y, ANGLES, callback=lambda step: steps.append(step) or step.iteration == 2, **KNOWN)
    assert (result.stop_reason, result.iterations, steps[0].iteration) == ("cancelled", 2, 0)
    assert steps[-1].x.shape[1:] == (SIDE, SIDE)


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 20), (9, 3, 2), (12, 20, 20)])
def test_tiny_and_blank_scans_give_blank_volumes(shape):
    volume = cone_beam(torch.zeros(shape), center=(shape[2] - 1) / 2, **LENGTHS).image
    assert volume.shape == (shape[1], shape[2], shape[2]) and not volume.any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"projections": np.ones((16, 8))}, "views, rows, columns"),
        ({"projections": np.full((16, 8, 8), np.nan)}, "NaN"),
        ({"angles": [0, 90, 180]}, "3 angles"),
        ({"source_distance": None}, "source distance"),
        ({"bin_size": -1}, "above 0"),
        ({"bin_size": 2000}, "one unit"),
        ({"center": 90}, "off a detector"),
        ({"tilt": 90}, "horizontal"),
        ({"direction": 0}, "1 or -1"),
        ({"slices": [32]}, "0 to 31"),
        ({"size": 0}, "whole number"),
        ({"weights": np.ones(5)}, "does not fit"),
        ({"weights": np.zeros(32)}, "above 0 for some"),
    ],
)
def test_bad_input_is_named(y, changes, cause):
    with pytest.raises(InputError, match=cause):
        cone_beam(**{"projections": y, "angles": ANGLES} | LENGTHS | changes)
