"""Which half precision a device multiplies in hardware."""

import torch

# CUDA's compute capabilities from which tensor cores take each.
_FLOAT16_FROM = (7, 0)
_BFLOAT16_FROM = (8, 0)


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
