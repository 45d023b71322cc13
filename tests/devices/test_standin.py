"""The stand-in refuses what a GPU refuses, or the other tests here would show nothing."""

import numpy as np
import pytest
import torch

from tests.devices.standin import NAME, plug_in

pytestmark = pytest.mark.standin


def test_it_holds_values_and_gradients():
    x = torch.arange(3.0, device=NAME).requires_grad_()
    (x * x * torch.tensor(2.0))[torch.tensor([1, 2])].sum().backward()
    assert (x.grad.device.type, x.grad.tolist()) == (NAME, [0, 4, 8])


def test_it_refuses_a_mix():
    x = torch.ones(2, device=NAME)
    host = torch.ones(2)
    for mix in (
        lambda: x + host,
        lambda: host[x > 0],
        lambda: torch.stack([x[0], host[0]]),
        lambda: host[0].add_(x[0]),
    ):
        with pytest.raises(RuntimeError, match="two devices"):
            mix()


def test_it_refuses_to_be_an_array():
    for convert in (lambda x: x.numpy(), np.asarray):
        with pytest.raises(TypeError, match="cannot become an array"):
            convert(torch.ones(2, device=NAME))


def test_like_mps_it_refuses_doubles():
    plug_in(like_mps=True)
    x = torch.ones(2, dtype=torch.float64).to(NAME, torch.float32)
    for double in (x.double, lambda: x.to(torch.complex128), lambda: x.to("cpu", torch.float64)):
        with pytest.raises(TypeError, match="has no torch"):
            double()


def test_its_memory_fills_and_empties():
    plug_in(capacity=1000)
    x = torch.ones(200, device=NAME)
    with pytest.raises(torch.OutOfMemoryError):
        x[:100].clone()
    del x
    assert torch.ones(250, device=NAME).shape == (250,)
