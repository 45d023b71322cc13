"""The cone beam against closed forms, the fan beam, and its own torch twin."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lab.fit.volumes import Ellipsoid, exact_projections, voxels
from pnp.errors import InputError
from pnp.operators import ConeBeam, Radon
from pnp.operators.cone_projector import NativeProjector, TorchProjector, as_lines
from tests.support import random

LENGTHS = {"source_distance": 70, "detector_distance": 140, "bin_size": 2}
SPHERES = [Ellipsoid((3, -4, 2), (10, 10, 10), 1.0), Ellipsoid((-9, 6, -7), (5, 5, 5), 2.0)]


def error(found, truth):
    return float(np.linalg.norm(np.asarray(found) - np.asarray(truth)) / np.linalg.norm(truth))


@pytest.mark.parametrize("bin_size", [0.8, 2, 5])
def test_spheres_project_to_their_chords(bin_size):
    spheres = [Ellipsoid((6, -8, 4), (24, 24, 24), 1.0), Ellipsoid((-18, 12, -14), (12, 12, 12), 1.0)]
    angles = [0, 30, 45, 100, 222]
    lengths = {"source_distance": 140, "detector_distance": 280, "bin_size": bin_size}
    A = ConeBeam((68, 70, 66), angles, (80, 84), 43.2, **lengths)
    exact = exact_projections(spheres, angles, (80, 84), 43.2, **lengths)
    found = A(torch.from_numpy(voxels(spheres, A.shape))).numpy()
    assert error(found, exact) < 0.025  # nearly all of it at the rims, which voxels blur
    assert np.median(abs(found / np.maximum(exact, 1) - 1)[exact > 20]) < 0.003


@pytest.mark.parametrize("bin_size", [1.3, 2])
def test_the_middle_plane_is_the_fan_beam(bin_size):
    angles = np.arange(0, 360, 11)
    lengths = LENGTHS | {"bin_size": bin_size}
    cone = ConeBeam((5, 12, 17), angles, (7, 20), 8.3, **lengths)
    fan = Radon((12, 17), angles, 20, 8.3, **lengths)
    x = random(5, 12, 17)
    y = random(*cone.out_shape)
    torch.testing.assert_close(cone(x)[:, 3], fan(x[2]))
    torch.testing.assert_close(cone.fbp(y)[2], fan.fbp(y[:, 3]))


@pytest.mark.parametrize("angles", [np.arange(0, 360, 3), np.arange(40, 260, 2)], ids=["full", "short"])
def test_fdk_recovers_spheres(angles):
    A = ConeBeam((36, 36, 36), angles, (48, 48), 24.2, **LENGTHS)
    volume = A.fbp(torch.from_numpy(exact_projections(SPHERES, angles, (48, 48), 24.2, **LENGTHS)))
    assert error(volume, voxels(SPHERES, A.shape)) < 0.2
    assert volume[18:24, 11:17, 17:23].mean() == pytest.approx(1, abs=0.02)


def test_fdk_is_exact_for_a_rod_taller_than_the_detector():
    rod = [Ellipsoid((0, 2, -3), (1e5, 9, 9), 1.0)]
    angles = np.arange(0, 360, 4)
    A = ConeBeam((40, 32, 32), angles, (40, 36), **LENGTHS)
    volume = A.fbp(torch.from_numpy(exact_projections(rod, angles, (40, 36), **LENGTHS)))
    assert error(volume[0], volume[20]) < 1e-3


@st.composite
def scans(draw):
    shape = draw(st.tuples(st.integers(1, 40), st.integers(1, 9), st.integers(1, 9)))
    detector = draw(st.tuples(st.integers(1, 40), st.integers(1, 9)))
    angles = draw(st.lists(st.floats(-360, 360), min_size=1, max_size=3))
    source = np.hypot(*shape[1:]) / 2 * draw(st.floats(1.01, 30))
    center = draw(st.floats(-2, 10))
    pitch = draw(st.floats(0.1, 6))
    return ConeBeam(shape, angles, detector, center, source_distance=source, detector_distance=source, bin_size=pitch)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
@settings(max_examples=40, deadline=None, derandomize=True)
@given(A=scans())
# In these two, interpolation reaches the source, and past it.
@example(A=ConeBeam((1, 1, 1), [0], (2, 2), 0, source_distance=1.25 / 2**0.5, detector_distance=1.25 / 2**0.5))
@example(A=ConeBeam((19, 3, 1), [20], (9, 7), 3, source_distance=1.6, detector_distance=1.6, bin_size=2))
def test_the_loops_equal_their_twins_in_any_geometry(A, dtype, tolerance):
    x = random(*A.shape, dtype=dtype)
    y = random(*A.out_shape, dtype=dtype)
    results = []
    for kind in (NativeProjector, TorchProjector):
        projector = kind(A.geometry, x)
        back = torch.zeros_like(as_lines(x, 0))
        projector.back_project(back, 0, as_lines(y[0], 0))
        wants_gradient = kind is TorchProjector  # FDK's loops record none
        results.append([projector.project(as_lines(x, 0), 0), back, A.fbp(y.clone().requires_grad_(wants_gradient))])
    for native, twin in zip(*results, strict=True):
        assert (native - twin).abs().max() <= tolerance * max(twin.abs().max(), 1)


TWINS_AGREE = """
import torch
from pnp.operators import ConeBeam
A = ConeBeam((37, 9, 8), [10, 50, 95], (41, 12), source_distance=15, detector_distance=15)
y = torch.rand(A.out_shape)
assert torch.allclose(A.fbp(y), A.fbp(y.clone().requires_grad_()), atol=1e-4)
"""


def test_the_loops_are_right_with_the_narrower_registers_of_avx2(tmp_path):
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("the other tests run on this processor's own registers")
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", TWINS_AGREE], env=os.environ | target, check=True)


def test_a_part_gives_the_same_rays_as_the_whole():
    A = ConeBeam((60, 16, 16), [0, 45, 130], (50, 20), source_distance=40, detector_distance=40)
    x = random(*A.shape)
    rows = A.geometry.rows_through(range(38, 42))
    slices = A.geometry.slices_along(rows)
    part = ConeBeam.of(A.geometry.part(slices, rows))
    torch.testing.assert_close(part(x[slices]), A(x)[:, rows])

    x[:38] = 0
    x[42:] = 0
    assert A(x)[:, rows].abs().sum() == pytest.approx(A(x).abs().sum())


@pytest.mark.parametrize(
    ("shape", "detector", "changes", "cause"),
    [
        ((8, 8), (8, 8), {}, "slices, H, W"),
        ((8, 8, 8), 8, {}, "rows, columns"),
        ((0, 8, 8), (8, 8), {}, "a slice and a row"),
        ((8, 8, 8), (8, 8), {"source_distance": 4}, "inside"),
        ((8, 8, 8), (8, 8), {"source_distance": None}, "above 0"),
        ((8, 8, 8), (8, 8), {"detector_distance": np.inf}, "finite"),
    ],
)
def test_a_bad_geometry_is_named(shape, detector, changes, cause):
    with pytest.raises(InputError, match=cause):
        ConeBeam(shape, [0], detector, **LENGTHS | changes)
