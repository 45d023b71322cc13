"""Joseph's projector for a cone beam, for any number of views at once.

Volumes are (H, W, slices) and projections (views, columns, rows), as in `pnp.native.cone`. Each thread follows one ray
across the rows of the slices. Its neighbours follow the rays above it, so they meet neighbouring voxels.

A `table` is (views, columns, 6). For each column it holds the offset, slope, stretch and growth of `ConeRays`, the
length of the level ray from one row to the next, and 1 if rows and columns are those of the transposed slices.
`obliquity` is (columns, rows), and `level` holds the slice and the detector row that are level with the source.
"""

import triton
import triton.language as tl
from torch import Tensor

from pnp.gpu.launch import kernel, launch

# One for each thread of Triton's four warps. In a block of two axes, Triton would move values between layouts.
_RAYS_A_PROGRAM = 128
_FIELDS = tl.constexpr(6)  # of the table


def project(volume: Tensor, table: Tensor, obliquity: Tensor, level: Tensor, sums: Tensor) -> None:
    """Set `sums` to the line integrals."""
    _launch(volume, table, obliquity, level, sums, adjoint=False)


def back_project(volume: Tensor, table: Tensor, obliquity: Tensor, level: Tensor, sums: Tensor) -> None:
    """Apply the transpose of `project`, and add the result to `volume`."""
    _launch(volume, table, obliquity, level, sums, adjoint=True)


def _launch(volume: Tensor, table: Tensor, obliquity: Tensor, level: Tensor, sums: Tensor, adjoint: bool) -> None:
    views, columns, rows = sums.shape
    assert table.shape == (views, columns, _FIELDS.value) and obliquity.shape == (columns, rows)
    programs = triton.cdiv(views * columns * rows, _RAYS_A_PROGRAM)
    tensors = volume, table, obliquity, level, sums
    launch(_follow_rays, programs, *tensors, *volume.shape, *sums.shape, adjoint, _RAYS_A_PROGRAM)


@kernel
def _follow_rays(
    volume: tl.tensor,
    table: tl.tensor,
    obliquity: tl.tensor,
    level: tl.tensor,
    sums: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    slices: tl.tensor,
    views: tl.tensor,
    detector_columns: tl.tensor,
    detector_rows: tl.tensor,
    ADJOINT: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    """Both directions take one path with the same shares, so each is the other's transpose."""
    # A fan is the rays of one column in one view. Volumes and scans may hold more than 2³¹ numbers.
    ray = tl.program_id(0).to(tl.int64) * RAYS + tl.arange(0, RAYS)
    fan = ray // detector_rows
    detector_row = (ray % detector_rows).to(tl.int32)
    exists = fan < views * detector_columns

    entry = table + fan * _FIELDS
    offset = tl.load(entry, exists, other=0)
    slope = tl.load(entry + 1, exists, other=0)
    stretch = tl.load(entry + 2, exists, other=0)
    growth = tl.load(entry + 3, exists, other=0)
    level_length = tl.load(entry + 4, exists, other=0)
    transposed = tl.load(entry + 5, exists, other=0) != 0
    length = level_length * tl.load(obliquity + fan % detector_columns * detector_rows + detector_row, exists, other=0)
    level_slice = tl.load(level)
    rise = detector_row - tl.load(level + 1)

    rows = tl.where(transposed, width, height)
    columns = tl.where(transposed, height, width)
    row_stride = tl.where(transposed, 1, width).to(tl.int64) * slices
    column_stride = tl.where(transposed, width, 1).to(tl.int64) * slices

    own_sums = sums + ray
    if ADJOINT:
        total = length * tl.load(own_sums, exists, other=0)
    else:
        total = tl.zeros_like(length)

    for row in range(tl.maximum(height, width)):
        left, rightness = _split(offset + slope * row, columns)
        below, upness = _split(tl.maximum(stretch + growth * row, 0) * rise + level_slice, slices)
        crosses = exists & (row < rows)
        for right in tl.static_range(2):
            column = left + right
            line = volume + row * row_stride + column * column_stride
            line_exists = crosses & (column >= 0) & (column < columns)
            for up in tl.static_range(2):
                z = below + up
                inside = line_exists & (z >= 0) & (z < slices)
                share = _share(rightness, right) * _share(upness, up)
                if ADJOINT:
                    tl.atomic_add(line + z, share * total, inside, sem="relaxed")
                else:
                    total += share * tl.load(line + z, inside, other=0)

    if not ADJOINT:
        tl.store(own_sums, length * total, exists)


@triton.jit
def _split(position: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The index before a position, and how far past it that is. A position far outside must not overflow."""
    position = tl.where((position > -1) & (position < count), position, -2)
    before = tl.floor(position)
    return before.to(tl.int32), position - before


@triton.jit
def _share(fraction: tl.tensor, AFTER: tl.constexpr) -> tl.tensor:
    if AFTER:
        share = fraction
    else:
        share = 1 - fraction
    return share
