"""The Triton kernels' values, against the Numba loops. Without a GPU they run under Triton's interpreter."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.gpu import trust
from pnp.operators import ConeBeam, Identity, Radon, cone_projector, projector
from pnp.operators.cone_projector import as_lines
from pnp.operators.cone_scan import ConeScan
from pnp.operators.cone_sweeps import Sweeps
from pnp.priors import TV
from pnp.priors.fused_tv import FusedTV, TritonTV
from pnp.solvers import admm
from tests.support import random

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("needs_triton")]

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-11}
PRECISIONS = st.sampled_from(list(TOLERANCES))
ANGLES = st.lists(st.floats(-360, 360) | st.sampled_from([0, 45, 90]), min_size=1, max_size=3)


def assert_same(ours, expected):
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype)
    tolerance = TOLERANCES[expected.real.dtype] * max(expected.abs().max(), 1)
    assert (ours.cpu() - expected).abs().max() <= tolerance


@st.composite
def slice_scans(draw, is_fan):
    shape = draw(st.tuples(st.integers(1, 9), st.integers(1, 9)))
    bins = draw(st.sampled_from([1, 7, 128, 150]))
    center = bins * draw(st.floats(0.2, 0.8))
    lengths = {"bin_size": draw(st.floats(3, 20)) / bins}
    if is_fan:
        source = np.hypot(*shape) / 2 * draw(st.floats(1.01, 10))
        lengths |= {"source_distance": source, "detector_distance": 1.5 * source}
    return Radon(shape, draw(ANGLES), bins, center, **lengths)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(data=st.data(), batch=st.sampled_from([(), (2,), (2, 1)]), dtype=PRECISIONS)
def test_radon_equals_the_numba_loops(beam, data, batch, dtype):
    A = data.draw(slice_scans(beam == "fan"))
    x = random(*batch, *A.shape, dtype=dtype)
    y = random(*batch, *A.out_shape, dtype=dtype)
    kernel = projector.TritonProjector(A.geometry.rays(), A.shape, A.out_shape, x.to(DEVICE))
    assert_same(kernel.forward(x.to(DEVICE)), A(x))
    assert_same(kernel.adjoint(y.to(DEVICE)), A.adjoint(y))


@st.composite
def cone_scans(draw):
    slices = draw(st.sampled_from([1, 5, 16, 35]))
    rows = draw(st.sampled_from([1, 6, 32, 37]))
    shape = (slices, draw(st.integers(1, 4)), draw(st.integers(1, 4)))
    source = np.hypot(*shape[1:]) / 2 * draw(st.floats(1.01, 30))
    lengths = {"source_distance": source, "detector_distance": source, "bin_size": draw(st.floats(0.3, 2))}
    columns = draw(st.integers(1, 6))
    whole = ConeBeam(shape, draw(ANGLES), (rows, columns), columns * draw(st.floats(0, 1)), **lengths)
    first = draw(st.integers(-2, 2))  # moves the plane of the source off the volume's middle
    return ConeBeam.of(whole.geometry.part(range(first, first + slices), range(rows)))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(A=cone_scans(), dtype=PRECISIONS)
def test_the_cone_beam_equals_the_numba_loops(A, dtype):
    x = random(*A.shape, dtype=dtype)
    y = random(*A.out_shape, dtype=dtype)
    volume = as_lines(x, 0).to(DEVICE)
    kernel = cone_projector.TritonProjector(A.geometry, volume)
    assert_same(kernel.project_all(volume), A(x))
    kernel.back_project_all(volume, y.to(DEVICE))
    assert_same(cone_projector.from_lines(volume, 0, len(x)), x + A.adjoint(y))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    shape=st.sampled_from([(1, 1), (1, 5), (4, 1), (16, 16), (19, 15), (1, 3, 2), (3, 1, 4), (5, 7, 9)]),
    leading=st.sampled_from([(), (3,), (2, 1), (2, 2)]),
    periodic=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128]),
    threshold=st.sampled_from([0.0, 0.7, 4.0]),
)
def test_tv_equals_the_numba_loop(shape, leading, periodic, dtype, threshold):
    x = random(*leading, *shape, dtype=dtype)
    batch = len(leading) // 2
    if batch:
        threshold = torch.tensor([threshold, 2.0])
    results = []
    for kind, device in ((TritonTV, DEVICE), (FusedTV, "cpu")):
        z, u = (random(*leading, len(shape), *shape, dtype=dtype, seed=seed).to(device) for seed in (1, 2))
        loop = kind(z, u, threshold, 1.8, (2, 1, 0.7)[-len(shape) :], periodic)
        loop.update(x.to(device))
        results.append([loop.z, loop.u, loop.pull, loop.squared_gap(batch), loop.squared_size(batch)])
    for ours, expected in zip(*results, strict=True):
        assert_same(ours, expected)


@pytest.fixture
def by_both(request, monkeypatch):
    """Gives what `work(device)` returns with the kernels, and with the Numba loops."""

    def run(work):
        expected = work("cpu")
        device = request.getfixturevalue("untried")
        asked = []
        monkeypatch.setattr(trust, "_fault", lambda trial, like: asked.append(trial))  # test_trust.py runs the trials
        ours = work(device)
        assert asked
        return ours, expected

    return run


def small_cone():
    return ConeBeam((3, 2, 3), [20, 130], (5, 4), 1.2, source_distance=9, detector_distance=9)


def small_fan():
    return Radon((3, 4), [20, 130], 6, 2.2, source_distance=9, detector_distance=9)


@pytest.mark.parametrize("build", [small_fan, small_cone])
def test_gradients_flow_through_a_complex_batch(build, by_both):
    def gradient(device):
        A = build()
        x = random(2, *A.shape, dtype=torch.complex128).to(device).requires_grad_()
        A(x).abs().square().sum().backward()
        return x.grad

    assert_same(*by_both(gradient))


def test_a_sweep_over_a_tilted_scan(by_both):
    def sweep(device):
        A = small_cone()
        sweeps = Sweeps(ConeScan(A.geometry, random(*A.out_shape).to(device)).straightened(tilt=4))
        x = torch.zeros(sweeps.volume_shape, dtype=torch.float64, device=device)
        sweeps.sweep(x, rho=0.5)
        return x

    assert_same(*by_both(sweep))


@pytest.mark.parametrize("wants_gradient", [False, True])
def test_admm_with_tv(wants_gradient, by_both):
    def solve(device):
        y = random(2, 1, 4, 5).to(device)
        result = admm(Identity((4, 5)), y, TV(), 0.2, max_iter=5)  # past a correction of the penalty
        if not wants_gradient:
            return result.image + result.history["residual"][0]
        admm(Identity((4, 5)), y.requires_grad_(), TV(), 0.2, max_iter=5).image.square().sum().backward()
        return y.grad

    assert_same(*by_both(solve))


@pytest.mark.parametrize(("build", "module"), [(small_fan, "radon"), (small_cone, "cone")])
def test_atomic_sums_give_way_when_torch_is_told_to_be_deterministic(build, module, by_both, monkeypatch):
    monkeypatch.setattr(f"pnp.gpu.{module}.back_project", lambda *_: pytest.fail("the kernel was used"))
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert_same(*by_both(lambda device: build().adjoint(random(*build().out_shape).to(device))))
