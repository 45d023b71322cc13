import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.operators import Identity
from pnp.priors import TV
from pnp.solvers import SOLVERS, admm
from tests.support import random


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=3), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_numba_loop_equals_its_torch_twin(shape, channels, periodic, is_complex):
    dtype = torch.complex128 if is_complex else torch.float64
    prior = TV(periodic=periodic, spacing=(2, 1, 0.7)[-len(shape) :])
    T = prior.transform(tuple(shape))
    x = random(2, channels, *shape, dtype=dtype)
    z, u = (random(*T(x).shape, dtype=dtype, seed=seed) for seed in (1, 2))
    thresholds = torch.tensor([8.0, 0.4], dtype=torch.float64)

    v = 1.5 * T(x) - 0.5 * z + u
    new_z = prior.shrink(v, thresholds)
    new_u = v - new_z
    expected = new_z, new_u, T.adjoint(new_z - new_u)
    torch.testing.assert_close(prior.fused_update(T, x, z, u, thresholds, 1.5), expected)


@pytest.mark.parametrize("name", ["admm", "csalsa", "lalm", "salsa"])
def test_solvers_take_the_numba_loop(name, monkeypatch):
    monkeypatch.setattr(TV, "shrink", lambda *_: pytest.fail("the torch twin was used"))
    assert SOLVERS[name].run(Identity((5, 6)), random(5, 6), TV(), 0.1, max_iter=3).iterations == 3


def test_a_subclass_keeps_its_own_shrinkage():
    class Doubled(TV):
        def shrink(self, z, threshold):
            return super().shrink(z, 2 * threshold)

    A, y = Identity((5, 6)), random(5, 6)
    torch.testing.assert_close(*(admm(A, y, *each, rho=1.0).image for each in [(Doubled(), 0.1), (TV(), 0.2)]))
