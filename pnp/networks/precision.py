"""The precision in which a network multiplies on a device."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

# CUDA's compute capabilities from which tensor cores take each.
_FLOAT16_FROM = (7, 0)
_BFLOAT16_FROM = (8, 0)


class _WithoutTF32:
    """Torch's switches are for the whole process, so the last call to leave puts the user's settings back."""

    def __init__(self) -> None:
        self._switches: list[Any] = [torch.backends.cudnn.conv, torch.backends.cuda.matmul]  # type: ignore[attr-defined]
        self._lock = threading.Lock()
        self._calls = 0
        self._settings: list[str] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._settings = [switch.fp32_precision for switch in self._switches]
                self._set(["ieee"] * len(self._switches))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._set(self._settings)

    def _set(self, settings: list[str]) -> None:
        for switch, setting in zip(self._switches, settings, strict=True):
            switch.fp32_precision = setting


_WITHOUT_TF32 = _WithoutTF32()


@contextmanager
def in_half_or_single(device: torch.device, half: torch.dtype | None) -> Iterator[None]:
    """What is not in `half` keeps all of its bits. cuDNN would round it to TF32, which shows in smooth parts."""
    exact = _WITHOUT_TF32 if device.type == "cuda" else nullcontext()
    with exact, torch.autocast(device.type, half, enabled=half is not None):
        yield


def fast_half(device: torch.device) -> torch.dtype | None:
    """bfloat16 where there is a choice, since it has the range of float32. None if neither is fast."""
    if has_fast_bfloat16(device):
        return torch.bfloat16
    if device.type == "cpu" or not torch.amp.is_autocast_available(device.type):
        return None
    if device.type == "cuda" and not _is_capable(device, _FLOAT16_FROM):
        return None
    return torch.float16


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return _is_capable(device, _BFLOAT16_FROM)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def _is_capable(device: torch.device, least: tuple[int, int]) -> bool:
    return torch.cuda.is_available() and torch.cuda.get_device_capability(device) >= least
