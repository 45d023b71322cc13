"""Joseph's projector for steep rays, of a parallel or a fan beam: ray r crosses row i at `offset[r] + slope[r]·i`.

Each thread follows one ray down the rows. Its neighbours follow the next rays, so they meet neighbouring pixels.
Images are (items, rows, width) with a border of zeros, and sums are (items, rays).
"""

import triton
import triton.language as tl
from torch import Tensor

from pnp.gpu.launch import kernel, launch

_RAYS_A_PROGRAM = 128  # one for each thread of Triton's four warps


def project(images: Tensor, offset: Tensor, slope: Tensor, sums: Tensor) -> None:
    """Set `sums` to each ray's interpolated sum over the rows."""
    _launch(images, offset, slope, sums, adjoint=False)


def back_project(images: Tensor, offset: Tensor, slope: Tensor, sums: Tensor) -> None:
    """Apply the transpose of `project`, and add the result to `images`."""
    _launch(images, offset, slope, sums, adjoint=True)


def _launch(images: Tensor, offset: Tensor, slope: Tensor, sums: Tensor, adjoint: bool) -> None:
    items, rows, width = images.shape
    rays = len(offset)
    assert sums.shape == (items, rays)
    programs = items * triton.cdiv(rays, _RAYS_A_PROGRAM)
    launch(_follow_rays, programs, images, offset, slope, sums, rays, rows, width, adjoint, _RAYS_A_PROGRAM)


@kernel
def _follow_rays(
    images: tl.tensor,
    offsets: tl.tensor,
    slopes: tl.tensor,
    sums: tl.tensor,
    rays: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    ADJOINT: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    """Both directions take one path with the same shares, so each is the other's transpose."""
    blocks = tl.cdiv(rays, RAYS)
    item = (tl.program_id(0) // blocks).to(tl.int64)
    ray = tl.program_id(0) % blocks * RAYS + tl.arange(0, RAYS)
    exists = ray < rays
    offset = tl.load(offsets + ray, exists, other=0)
    slope = tl.load(slopes + ray, exists, other=0)
    own_sums = sums + item * rays + ray
    if ADJOINT:
        total = tl.load(own_sums, exists, other=0)
    else:
        total = tl.zeros_like(offset)

    for row in range(rows):
        position = offset + slope * row
        inside = exists & (position > 0) & (position < width - 1)
        position = tl.where(inside, position, 0)
        fraction = position - tl.floor(position)
        left = images + (item * rows + row) * width + position.to(tl.int32)
        if ADJOINT:
            tl.atomic_add(left, (1 - fraction) * total, inside, sem="relaxed")
            tl.atomic_add(left + 1, fraction * total, inside, sem="relaxed")
        else:
            total += (1 - fraction) * tl.load(left, inside, other=0)
            total += fraction * tl.load(left + 1, inside, other=0)

    if not ADJOINT:
        tl.store(own_sums, total, exists)
