"""Operators written by a user: every way to define one works, and solvers call its own solve."""

import pytest
import torch

from pnp import solvers
from pnp.operators import Blur, Gradient, Linear, Mask, Operator
from pnp.priors import TV, Box, SoftThreshold, Wavelet
from tests.support import blocks, kernel, pattern, random

SHAPE = (6, 8)
GAIN = 0.5 + random(*SHAPE).abs()
DATA = GAIN * blocks(2, 1, *SHAPE) + 0.05 * random(2, 1, *SHAPE)
PLAIN = Linear(lambda x: GAIN * x, lambda y: GAIN * y, SHAPE, SHAPE)


class Gain(Operator):
    shape = out_shape = SHAPE

    def __call__(self, x):
        return GAIN * x

    def adjoint(self, y):
        return GAIN * y


class UnderscoredGain(Operator):
    shape = out_shape = SHAPE

    def _forward(self, x):
        return GAIN * x

    def _adjoint(self, y):
        return GAIN * y


class SolvedGain(Gain):
    def __init__(self):
        self.transforms = []

    def solve(self, rhs, rho, T=None, x0=None):
        self.transforms.append(T)
        if T is None:
            return rhs / (GAIN**2 + rho)
        return super().solve(rhs, rho, T, x0)


@pytest.mark.parametrize("kind", [Gain, UnderscoredGain])
@pytest.mark.parametrize("solver", ["admm", "salsa", "fista", "pdhg"])
def test_a_subclass_equals_its_pair_of_functions(kind, solver):
    mask, run = Mask(pattern(SHAPE)), getattr(solvers, solver)
    for ours, plain in [(kind(), PLAIN), (mask @ kind(), mask @ PLAIN)]:
        images = [run(A, DATA, TV(), 0.02, max_iter=5).image for A in (ours, plain)]
        torch.testing.assert_close(*images)


@pytest.mark.parametrize("solver", ["admm", "salsa", "hqs"])
@pytest.mark.parametrize("prior", [SoftThreshold(), Wavelet(1), Wavelet(1, True), [SoftThreshold(), Box()]])
def test_each_iteration_calls_the_own_solve(solver, prior):
    A = SolvedGain()
    getattr(solvers, solver)(A, DATA, prior, 0.02, max_iter=4, tol=0)
    assert A.transforms == [None] * 4


@pytest.mark.parametrize("solver", ["admm", "salsa"])
def test_the_own_solve_reaches_the_known_optimum(solver):
    optimum = torch.nn.functional.softshrink(GAIN * DATA, 0.2) / GAIN**2
    image = getattr(solvers, solver)(SolvedGain(), DATA, SoftThreshold(), 0.2, tol=1e-9).image
    torch.testing.assert_close(image, optimum, atol=1e-6, rtol=0)


def test_a_case_handed_back_takes_only_the_solvers_cg_steps():
    A = SolvedGain()
    ours, plain = (solvers.admm(each, DATA, TV(), 0.02, max_iter=3, cg_steps=1).image for each in (A, PLAIN))
    assert [type(T) for T in A.transforms] == [Gradient] * 3
    torch.testing.assert_close(ours, plain)


def test_penalties_that_cannot_be_merged_fall_back_to_cg():
    A = SolvedGain()
    ours, plain = (solvers.admm(each, DATA, [TV(), Box()], 0.02, max_iter=3).image for each in (A, PLAIN))
    assert not A.transforms
    torch.testing.assert_close(ours, plain)


@pytest.mark.parametrize("solver", ["admm", "salsa"])
def test_an_own_solve_comes_before_the_inherited_structure(solver):
    shapes = []

    class Watched(Blur):
        def solve(self, rhs, rho, T=None, x0=None):
            shapes.append(self.out_shape)
            return super().solve(rhs, rho, T, x0)

    A = Watched(kernel(3, 3), SHAPE, "open")
    getattr(solvers, solver)(A, A(DATA), TV(), 0.02, max_iter=3)
    assert shapes == [(4, 6)] * 3
