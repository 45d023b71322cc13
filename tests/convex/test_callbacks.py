"""A callback sees every iteration, and a run that it cancels has not converged."""

import inspect
from functools import partial

import pytest
import torch

from pnp import convex
from tests.support import random

A = random(6, 4)
Y = torch.tensor([1.0, -2.0, 3.0, -0.5], dtype=torch.float64)


def near_y(v, step):
    return (v + step * Y) / (1 + step)


def nonnegative(v, step):
    return v.clamp_min(0)


RUNS = [
    partial(convex.two_block_admm, near_y, nonnegative, None, None, -Y),
    partial(convex.douglas_rachford, near_y, nonnegative, Y),
    partial(convex.sum_admm, [(near_y, None), (nonnegative, A)], Y),
    partial(convex.consensus, [near_y, nonnegative], Y),
    partial(convex.dual_proximal_gradient, lambda s: Y - s, nonnegative, A, Y),
    partial(convex.dual_gradient, lambda s: Y - s, A[:2], Y[:2]),
    partial(convex.method_of_multipliers, lambda x: x @ x, Y, equality=lambda x: x.sum() - 1),
    partial(convex.robust_pca, A),
    partial(convex.robust_dictionary, A, 2),
]
every_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: run.func.__name__)


def test_every_method_with_a_callback_is_tried():
    functions = filter(inspect.isfunction, (getattr(convex, name) for name in convex.__all__))
    with_callback = {f for f in functions if "callback" in inspect.signature(f).parameters}
    assert with_callback <= {run.func for run in RUNS}


@every_run
def test_a_cancelled_run_has_not_converged(run):
    seen = []

    def cancel_at_the_third(progress):
        seen.append(progress)
        return progress.iteration == 3

    result = run(callback=cancel_at_the_third)
    assert not result.converged
    assert result.stop_reason == "cancelled"
    assert [progress.iteration for progress in seen] == [1, 2, 3]
    assert result.iterations == 3
    assert torch.equal(result.x, seen[-1].x)


@every_run
def test_a_callback_that_only_watches_leaves_the_reason_to_the_run(run):
    finished = run(callback=lambda progress: None)
    assert finished.converged
    assert finished.stop_reason == "converged"
    cut_short = run(callback=lambda progress: None, max_iter=1)
    assert not cut_short.converged
    assert cut_short.stop_reason == "max_iter"
