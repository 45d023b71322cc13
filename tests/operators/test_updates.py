"""An operator follows its tensors when they are updated in place."""

import pytest
import torch

from pnp import solvers
from pnp.operators import Blur, Downsample, Fourier, Gradient, Linear, Mask, blur, cache
from pnp.priors import TV
from tests.support import blocks, kernel, pattern, random

SHAPE = (6, 8)
KERNELS = (kernel(3, 3), 3 * kernel(3, 3).flip(0))
MASKS = (pattern(SHAPE).double(), pattern(SHAPE).double().roll(1, 0))
MAPS = (random(2, *SHAPE, dtype=torch.complex128), 3 * random(2, *SHAPE, dtype=torch.complex128, seed=5))

# name -> (build from a tensor, its values before and after)
CASES = {
    "blur": (lambda k: Blur(k, SHAPE), KERNELS),
    "blur-open": (lambda k: Blur(k, SHAPE, "open"), KERNELS),
    "downsample": (lambda k: Downsample(SHAPE, 2, k), KERNELS),
    "product": (lambda k: Mask(pattern(SHAPE)) @ Blur(k, SHAPE), KERNELS),
    "functions": (lambda k: Linear(lambda x: k.sum() * x, lambda y: k.sum() * y, SHAPE), KERNELS),
    "mask": (Mask, MASKS),
    "sampling": (lambda mask: Fourier(mask, real=True), MASKS),
    "maps": (lambda maps: Fourier(pattern(SHAPE), True, maps), MAPS),
    "converted-maps": (lambda maps: Fourier(pattern(SHAPE), True, maps), [maps.cfloat() for maps in MAPS]),
}


def everything(A):
    x = blocks(*SHAPE)
    y = A(x)
    runs = [solver(A, y, TV(), 0.01, max_iter=2).image for solver in (solvers.salsa, solvers.fista)]
    solve = A.prepare_solve([(0.1, Gradient(SHAPE))], x, 2)
    return [y, A.adjoint(y), A.normal(x), A.first_guess(y), solve(x, x), A.norm(x), *runs]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("through_data", [False, True])
def test_an_updated_operator_equals_a_new_one(name, learnable, through_data):
    make, (before, after) = CASES[name]
    tensor = before.clone().requires_grad_(learnable)
    A = make(tensor)
    with torch.no_grad():
        everything(A)
        (tensor.data if through_data else tensor).copy_(after)
        torch.testing.assert_close(everything(A), everything(make(after)))


def test_an_optimiser_finds_a_kernel_through_one_operator():
    scene = random(*SHAPE)
    target = Blur(kernel(3, 3), SHAPE)(scene)
    learnt = torch.ones(3, 3, dtype=torch.float64)
    A = Blur(learnt, SHAPE)
    A(scene)  # fills the cache before a gradient is asked for
    optimiser = torch.optim.SGD([learnt.requires_grad_()], 0.3)
    for _ in range(100):
        optimiser.zero_grad()
        (A(scene) - target).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(learnt.detach(), kernel(3, 3))
    assert A.norm() == pytest.approx(1)


def test_inference_mode_leaves_nothing_that_breaks_a_backward_pass():
    A, x = Blur(kernel(3, 3), SHAPE), random(*SHAPE)
    with torch.inference_mode():
        A(x)
    A(x.requires_grad_()).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x))


@pytest.fixture
def transforms(monkeypatch):
    """One entry for each time that a blur transforms its kernel."""
    calls, original = [], blur.transfer_function
    monkeypatch.setattr(blur, "transfer_function", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def test_an_unchanged_kernel_is_transformed_once(transforms):
    A = Blur(kernel(3, 3), SHAPE)
    for _ in range(3):
        A.adjoint(A(blocks(*SHAPE)))
    assert len(transforms) == 1


def test_a_kernel_that_cannot_be_compared_is_transformed_once_a_run(transforms, monkeypatch):
    monkeypatch.setattr(cache, "_comparable_copy", lambda source: None)  # as on a GPU
    A = Blur(kernel(3, 3), SHAPE)
    for runs in (1, 2):
        solvers.fista(A, blocks(*SHAPE), TV(), 0.01, max_iter=5)
        assert len(transforms) == runs
