import pytest
import torch

from pnp.gpu import trust


@pytest.fixture
def untried(monkeypatch):
    """The device on which kernels run, before their first use: the GPU, or the CPU under Triton's interpreter."""
    device = torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device
    monkeypatch.setattr(trust, "_DEVICE_TYPE", device.type)
    monkeypatch.setattr(trust, "_verdicts", {})
    return device


@pytest.fixture
def needs_triton():
    pytest.importorskip("triton", reason="needs Triton, which the gpu extra installs on x86-64 Linux only")
