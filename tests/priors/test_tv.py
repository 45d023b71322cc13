import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pnp.priors import TV
from pnp.solvers.terms import Block, PriorTerm, Term
from tests.support import random


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=3), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_numba_loop_equals_its_torch_twin(shape, channels, periodic, is_complex):
    dtype = torch.complex128 if is_complex else torch.float64
    term = PriorTerm(TV(periodic=periodic, spacing=(2, 1, 0.7)[-len(shape) :]), 0.8, tuple(shape), 1)
    x = random(2, channels, *shape, dtype=dtype)
    z, u = (random(*term.transform(x).shape, dtype=dtype, seed=seed) for seed in (1, 2))
    block = Block(z, u, x, torch.tensor([0.1, 2.0], dtype=torch.float64))
    assert term.prior.fused_update(term.transform, x, z, u, 0.1, 1.5) is not None
    torch.testing.assert_close(term.advance(x, block, 1.5), Term.advance(term, x, block, 1.5))
