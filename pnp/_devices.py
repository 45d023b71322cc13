"""What a device may lack: double precision, as Apple's MPS does, and memory."""

import math
import os
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

_SINGLES = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_MOST_GROWTH = 4  # of a tile's side; beyond that, a network's features outgrow cuDNN's 32-bit indices
# These come in a plain RuntimeError.
_MEMORY_PHRASES = (
    "out of memory",  # MPS, and CUDA's driver
    "Invalid buffer size",  # MPS, for one tensor beyond its limit
    "ALLOC_FAILED",  # cuFFT, cuBLAS and cuDNN 8
    "ALLOCATION_FAILED",  # cuDNN 9
)


def has_doubles(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def nearest_precision(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """`dtype`, or single precision if that is the most that the device has."""
    if has_doubles(device):
        return dtype
    return _SINGLES.get(dtype, dtype)


def for_exact_work(x: Tensor) -> Tensor:
    """`x` where it can be made double, or decomposed: on the CPU, if its own device has no doubles."""
    if has_doubles(x.device):
        return x
    return x.cpu()


def in_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    """``x.to(dtype)``, on the CPU if its own device has no such precision."""
    if dtype in _SINGLES:
        x = for_exact_work(x)
    return x.to(dtype)


def free_on_gpu(device: torch.device) -> float:
    """The bytes that this process may still take. Ranks that take turns on a GPU share its memory evenly."""
    sharers = math.ceil(ranks_on_this_machine() / torch.cuda.device_count())
    # The driver counts as taken what torch keeps from earlier work, such as the last file of a folder.
    kept = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] / sharers + kept


def ranks_on_this_machine() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE") or 1)


def roomy_tile(on_cpu: int, image: Tensor, bytes_a_pixel: int) -> int:
    """A CPU's tile, doubled for as long as a GPU has the room. Coarse steps make the result repeatable."""
    if image.device.type != "cuda" or not torch.cuda.is_available():
        return on_cpu
    tile = on_cpu
    if max(image.shape[-2:]) > tile or image.numel() > tile**2:  # or else it is not worth asking the driver
        free = free_on_gpu(image.device)
        while tile < _MOST_GROWTH * on_cpu and bytes_a_pixel * (2 * tile) ** 2 <= free:
            tile *= 2
    return tile


def roomy_pixels(on_cpu: int, device: torch.device, bytes_a_pixel: int) -> float:
    """As many as a GPU has room for, from those of a CPU's tile to those of the largest."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return on_cpu**2
    return min(max(free_on_gpu(device) / bytes_a_pixel, on_cpu**2), (_MOST_GROWTH * on_cpu) ** 2)


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or any(phrase in str(error) for phrase in _MEMORY_PHRASES)


def halving_tiles(attempt: Callable[[int], Value], tile: int, least: int) -> Value:
    """``attempt(tile)``, again with half the tile whenever the GPU runs out of memory, down to `least`."""
    while True:
        try:
            return attempt(tile)
        except RuntimeError as error:
            if tile <= least or not is_out_of_memory(error):
                raise
        # Not in the handler, where the traceback still holds the tensors of the attempt that failed.
        tile = max(least, (tile + 1) // 2)
