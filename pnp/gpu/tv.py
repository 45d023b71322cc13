"""The TV half of an ADMM iteration, in place. The functions and their arguments are those of `pnp.native.tv`.

Each thread has one pixel, with all its channels and directions. Triton has no complex numbers, so a number is one or
two real *parts* that lie side by side. The threads of a GPU cannot wait for their neighbours, so the pull is a second
kernel.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from pnp.gpu.launch import kernel, launch

_PIXELS_A_PROGRAM = 256


def tasks(depth: int, height: int, width: int) -> int:
    """Into how many parts `update` cuts an item."""
    return triton.cdiv(depth * height * width, _PIXELS_A_PROGRAM)


def update(
    x: Tensor,
    z: Tensor,
    u: Tensor,
    thresholds: Tensor,
    gains: Tensor,
    relaxation: Tensor,
    periodic: bool,
    pulls: Tensor,
    sums: Tensor,
) -> None:
    """With v = α·∇x + (1 − α)·z + u, set z to the isotropic shrinkage of v, u to v − z, and pulls to ∇ᴴ(z − u)."""
    tensors = _as_parts(x), _as_parts(z), _as_parts(u), thresholds, gains, relaxation, sums
    launch(_shrink, _programs(z), *tensors, int(periodic), *_sizes(z), _PIXELS_A_PROGRAM)
    pull(z, u, gains, pulls)


def pull(z: Tensor, u: Tensor, gains: Tensor, pulls: Tensor) -> None:
    """Set pulls = ∇ᴴ(z − u)."""
    launch(_pull, _programs(z), _as_parts(z), _as_parts(u), gains, _as_parts(pulls), *_sizes(z), _PIXELS_A_PROGRAM)


def _as_parts(tensor: Tensor) -> Tensor:
    if tensor.is_complex():
        return torch.view_as_real(tensor)
    return tensor.unsqueeze(-1)


def _programs(z: Tensor) -> int:
    return len(z) * tasks(*z.shape[-3:])


def _sizes(z: Tensor) -> tuple[int, ...]:
    _, channels, directions, depth, height, width, parts = _as_parts(z).shape
    return channels, directions, depth * height * width, height, width, parts


@kernel
def _shrink(
    x: tl.tensor,
    z: tl.tensor,
    u: tl.tensor,
    thresholds: tl.tensor,
    gains: tl.tensor,
    relaxation: tl.tensor,
    sums: tl.tensor,
    periodic: tl.tensor,
    channels: tl.tensor,
    directions: tl.tensor,
    pixels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    parts: tl.tensor,
    PIXELS: tl.constexpr,
) -> None:
    item, pixel = _place(pixels, PIXELS)
    exists = pixel < pixels
    threshold = tl.load(thresholds + item)
    alpha = tl.load(relaxation)
    keep = tl.load(relaxation + 1)
    squares = tl.zeros((PIXELS,), threshold.dtype)
    gap = tl.zeros_like(squares)
    size = tl.zeros_like(squares)

    # The first visit finds |v|, and the second splits v. It makes v again, since any number of channels may share |v|.
    for visit in tl.static_range(2):
        # Shrinkage takes the share min(1, threshold / |v|) away.
        longest = tl.maximum(tl.sqrt(squares), threshold)
        share = threshold / tl.where(longest > 0, longest, 1)
        for direction in range(directions):
            stride, length = _axis(direction, directions, pixels, height, width)
            wraps = pixel // stride % length == length - 1
            ahead = tl.where(wraps, pixel - (length - 1) * stride, pixel + stride)
            counts = (periodic != 0) | ~wraps  # with open edges, a difference that wraps around costs nothing
            gain = alpha * tl.load(gains + direction)
            for channel_and_part in range(channels * parts):
                channel = item * channels + channel_and_part // parts
                part = channel_and_part % parts
                image = x + channel * pixels * parts + part
                here = tl.load(image + pixel.to(tl.int64) * parts, exists, other=0)
                there = tl.load(image + ahead.to(tl.int64) * parts, exists, other=0)
                at = ((channel * directions + direction) * pixels + pixel) * parts + part
                multiplier = tl.load(u + at, exists, other=0)
                v = gain * (there - here) + keep * tl.load(z + at, exists, other=0) + multiplier
                if visit == 0:
                    squares += tl.where(counts, v * v, 0)
                else:
                    lost = tl.where(counts, share * v, 0)
                    gap += (lost - multiplier) * (lost - multiplier)
                    size += (v - lost) * (v - lost)
                    tl.store(u + at, lost, exists)
                    tl.store(z + at, v - lost, exists)

    tl.store(sums + 2 * tl.program_id(0), tl.sum(gap))
    tl.store(sums + 2 * tl.program_id(0) + 1, tl.sum(size))


@kernel
def _pull(
    z: tl.tensor,
    u: tl.tensor,
    gains: tl.tensor,
    pulls: tl.tensor,
    channels: tl.tensor,
    directions: tl.tensor,
    pixels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    parts: tl.tensor,
    PIXELS: tl.constexpr,
) -> None:
    item, pixel = _place(pixels, PIXELS)
    exists = pixel < pixels
    for channel_and_part in range(channels * parts):
        channel = item * channels + channel_and_part // parts
        part = channel_and_part % parts
        total = tl.zeros((PIXELS,), pulls.dtype.element_ty)
        for direction in range(directions):
            stride, length = _axis(direction, directions, pixels, height, width)
            wraps = pixel // stride % length == 0
            behind = tl.where(wraps, pixel + (length - 1) * stride, pixel - stride)
            first = (channel * directions + direction) * pixels
            here = _z_less_u(z, u, (first + pixel) * parts + part, exists)
            there = _z_less_u(z, u, (first + behind) * parts + part, exists)
            total += tl.load(gains + direction) * (there - here)
        tl.store(pulls + (channel * pixels + pixel) * parts + part, total, exists)


@triton.jit
def _place(pixels: tl.tensor, PIXELS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's item, and its pixels' flat indices in one channel."""
    blocks = tl.cdiv(pixels, PIXELS)
    item = (tl.program_id(0) // blocks).to(tl.int64)
    return item, tl.program_id(0) % blocks * PIXELS + tl.arange(0, PIXELS)


@triton.jit
def _axis(
    direction: tl.tensor, directions: tl.tensor, pixels: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """How far apart in memory the pixels along a direction are, and how many there are."""
    is_across = direction == directions - 1
    is_down = direction == directions - 2
    stride = tl.where(is_across, 1, tl.where(is_down, width, height * width))
    length = tl.where(is_across, width, tl.where(is_down, height, pixels // (height * width)))
    return stride, length


@triton.jit
def _z_less_u(z: tl.tensor, u: tl.tensor, at: tl.tensor, exists: tl.tensor) -> tl.tensor:
    return tl.load(z + at, exists, other=0) - tl.load(u + at, exists, other=0)
