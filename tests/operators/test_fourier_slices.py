"""Parallel beams by the Fourier slice theorem, and the three ways to back-project."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.operators import Radon, fbp, nufft
from pnp.operators.fourier_slices import suits_fourier_slices
from pnp.operators.geometry import Geometry
from pnp.operators.radon import FourierRadon, radon_of
from tests.support import random

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=15)
DENSE = np.arange(0, 180, 0.9)
BLOBS = ((5, -3, 3.0), (-8, 6, 2.5))  # x, y, and the Gaussian's width


def blobs(shape):
    rows, columns = np.indices(shape)
    right, up = columns - (shape[1] - 1) / 2, (shape[0] - 1) / 2 - rows
    return torch.tensor(sum(np.exp(-((right - x) ** 2 + (up - y) ** 2) / (2 * s**2)) for x, y, s in BLOBS))


def shadows(geometry):
    angles = geometry.angles[:, None]
    offsets = [(geometry.positions - x * np.cos(angles) - y * np.sin(angles), s) for x, y, s in BLOBS]
    return torch.tensor(sum(s * math.sqrt(2 * math.pi) * np.exp(-(u**2) / (2 * s**2)) for u, s in offsets))


@pytest.fixture(params=["FINUFFT", "twin"])
def library(request, monkeypatch):
    if request.param == "twin":
        monkeypatch.setattr(nufft, "has_finufft", lambda: False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("shape", "bins", "center", "pitch"), [((48, 48), 48, 23.5, 1), ((45, 52), 90, 40.3, 0.7)])
def test_both_ways_agree_with_the_closed_form(library, shape, bins, center, pitch, dtype):
    scan = Radon(shape, DENSE, bins, center, bin_size=pitch)
    assert suits_fourier_slices(scan.geometry)
    x, y = blobs(shape).to(dtype), shadows(scan.geometry).to(dtype)
    projected = radon_of(scan.geometry, FourierRadon)(x)
    assert projected.dist(y) < 0.012 * y.norm()
    assert projected.dist(scan(x)) < 0.002 * y.norm()
    assert scan.fbp(y).dist(x) < 0.02 * x.norm()


@seeded
@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 30), st.floats(-5, 30), st.floats(0.5, 2))
def test_the_adjoint_is_exact(height, width, bins, center, pitch):
    A = radon_of(Geometry((height, width), np.deg2rad([0, 31, 90, 200]), bins, center, pitch, math.inf), FourierRadon)
    x, y = random(2, height, width), random(2, 4, bins, seed=1)
    torch.testing.assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum())


def test_a_dense_back_projection_has_gradients(library):
    A = Radon((6, 7), DENSE, 9)
    assert torch.autograd.gradcheck(A.fbp, random(len(DENSE), 9).requires_grad_(), fast_mode=True)


@seeded
@given(st.integers(1, 40), st.integers(1, 50), st.floats(0.2, 3), st.sampled_from([math.inf, 300, 35]))
def test_the_native_loop_is_its_torch_twin(side, bins, pitch, source):
    geometry = Geometry((side, side + 3), np.deg2rad(np.arange(0, 360, 22.5)), bins, 0.4 * bins, pitch, source)
    views = random(2, 16, bins)
    expected = fbp._smeared(views, geometry).unflatten(1, geometry.shape)
    torch.testing.assert_close(fbp._smeared_natively(views, geometry), expected)
    single = fbp._smeared_natively(views.float(), geometry)
    assert single.dist(expected) < 1e-4 * expected.norm()


@pytest.mark.parametrize("source", [math.inf, 20])
def test_the_rays_that_miss_the_image_are_those_with_no_length_in_it(source):
    geometry = Geometry((9, 12), np.deg2rad(np.arange(5, 360, 23)), 40, 18.2, 0.8, source)
    lengths = radon_of(geometry)(torch.ones(9, 12)).numpy()
    misses = geometry.misses_image()
    assert misses.any() and not lengths[misses].any()
    assert lengths[~replace(geometry, shape=(8, 11)).misses_image()].all()
