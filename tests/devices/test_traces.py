"""The CUDA path: traced with fake tensors everywhere, and compared with the CPU where there is a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode

from pnp import solvers
from pnp.operators import Gradient, Identity
from pnp.priors import TV, Wavelet, load_denoiser
from tests.support import GENERAL_SOLVERS, MEASUREMENTS, OPERATORS, blocks, build

PRIORS = {"tv": TV, "open-tv": lambda: TV(periodic=False), "synthesis": lambda: Wavelet(1, True), "cnn": load_denoiser}
SHAPE = (8, 10)


def single(dtype):
    return torch.complex64 if dtype.is_complex else torch.float32


def test_fake_tensors_do_catch_a_mix():
    with FakeTensorMode(), pytest.raises(RuntimeError, match="device"):
        torch.ones(2, device="cuda") + torch.ones(2)


def test_fake_tensors_do_catch_a_read():
    with FakeTensorMode(), pytest.raises(DataDependentOutputException):
        float(torch.ones(2, device="cuda").sum())


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_stay_on_the_device(name):
    A, dtype = build(name, SHAPE)
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.ones(2, 1, *A.shape, dtype=single(dtype), device="cuda")
        penalties = [[], [(0.1, Identity(A.shape))], [(0.1, Gradient(A.shape))]]
        solved = [A.prepare_solve(each, x, 2)(x, x) for each in penalties]
        for result in (A.adjoint(A(x)), A.normal(x), A.first_guess(A(x)), *solved):
            assert (result.device, result.shape, result.dtype) == (x.device, x.shape, x.dtype)


@pytest.mark.parametrize("solver", GENERAL_SOLVERS)
@pytest.mark.parametrize(
    ("operator", "prior"), [("blur-open", "cnn"), ("coils", "open-tv"), ("radon", "tv"), ("mask", "synthesis")]
)
def test_solver_steps_stay_on_the_device_and_never_read_it(solver, operator, prior):
    (A, dtype), prior = build(operator, SHAPE), PRIORS[prior]()
    prior(torch.ones(SHAPE), 0.1)
    with FakeTensorMode(allow_non_fake_inputs=True):
        y = A(torch.ones(2, 1, *SHAPE, dtype=single(dtype), device="cuda"))
        image = getattr(solvers, solver)(A, y, prior, 0.1, max_iter=4 if solver == "salsa" else 1).image
    assert (image.device, image.shape) == (y.device, (2, 1, *SHAPE))


@pytest.mark.cuda
@pytest.mark.parametrize("operator", MEASUREMENTS)
@pytest.mark.parametrize("prior", PRIORS)
def test_the_gpu_agrees_with_the_cpu(operator, prior, gpu):
    if gpu == "mps":
        pytest.skip("needs doubles")
    A, dtype = build(operator, SHAPE)
    y = A(blocks(*SHAPE).to(dtype))
    for name in GENERAL_SOLVERS:
        solve = getattr(solvers, name)
        here, there = (solve(A, data, PRIORS[prior](), 0.01, max_iter=10) for data in (y, y.to(gpu)))
        torch.testing.assert_close(there.image.cpu(), here.image, atol=1e-5, rtol=0)
