"""Joseph's projector for steep rays: ray r crosses row i at column `offset[r] + slope[r]·i`.

Rays come in runs, `starts[k]` to `starts[k + 1]`, that cross each row in order. The image has a border of zeros,
two columns wide, so that no access needs a test. Arithmetic and indexed access are in separate loops, because the
compiler vectorises a loop only when it has no indexed access; the indexed loop then moves two numbers at a time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int32, prange, types, uint32
from numba.extending import intrinsic

from pnp.native import serial, threaded

_ROWS_A_TASK = 8


def _pair(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """A pointer to array[index : index + 2] as one vector."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(context.get_data_type(kind.dtype), 2).as_pointer())


def _pairwise(add: bool) -> Callable:
    """A function (target, i, source, j) that copies or adds source[j : j + 2] to target[i : i + 2]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, source = (_pair(context, builder, signature.args[k], *arguments[k : k + 2]) for k in (0, 2))
        value = builder.load(source, align=4)
        builder.store(builder.fadd(builder.load(target, align=4), value) if add else value, target, align=4)

    return intrinsic(lambda typing, target, i, source, j: (types.void(target, types.intp, source, types.intp), emit))


_copy_pair, _add_pair = _pairwise(add=False), _pairwise(add=True)


@threaded
def spans(
    offset: np.ndarray, slope: np.ndarray, starts: np.ndarray, rows: int, columns: int, border: int
) -> np.ndarray:
    """For each run and row, the first ray that touches the image and the one after the last."""
    found = np.zeros((len(starts) - 1, rows, 2), np.int32)
    for run in prange(len(starts) - 1):
        for row in range(rows):
            first, last = starts[run], starts[run + 1]
            while first < last and not border - 1 < offset[first] + slope[first] * row < columns + border:
                first += 1
            while first < last and not border - 1 < offset[last - 1] + slope[last - 1] * row < columns + border:
                last -= 1
            found[run, row, 0], found[run, row, 1] = first, last
    return found


@serial
def _project_run(image: np.ndarray, offset: np.ndarray, slope: np.ndarray, span: np.ndarray, sums: np.ndarray) -> None:
    longest = (span[:, 1] - span[:, 0]).max()
    columns, fractions = np.empty(longest, np.int32), np.empty(longest, image.dtype)
    pairs = np.empty(2 * longest, image.dtype)
    for row in range(len(image)):
        first, count = uint32(span[row, 0]), span[row, 1] - span[row, 0]
        height, start = image.dtype.type(row), row * image.shape[1]
        for ray in range(count):
            position = offset[first + uint32(ray)] + slope[first + uint32(ray)] * height
            columns[ray], fractions[ray] = int32(position), position - np.floor(position)
        for ray in range(count):
            _copy_pair(pairs, 2 * ray, image, start + columns[ray])
        for ray in range(count):
            sums[first + uint32(ray)] += pairs[2 * ray] + fractions[ray] * (pairs[2 * ray + 1] - pairs[2 * ray])


@threaded
def project(image: np.ndarray, offset: np.ndarray, slope: np.ndarray, span: np.ndarray, sums: np.ndarray) -> None:
    """Add each ray's interpolated sum over the rows of `image` to `sums`."""
    for run in prange(len(span)):
        _project_run(image, offset, slope, span[run], sums)


@serial
def _smear_rows(
    image: np.ndarray, top: int, offset: np.ndarray, slope: np.ndarray, span: np.ndarray, values: np.ndarray
) -> None:
    rows, width = min(_ROWS_A_TASK, len(image) - top), image.shape[1]
    longest = (span[:, top : top + rows, 1] - span[:, top : top + rows, 0]).max()
    columns, pairs = np.empty(longest, np.int32), np.empty(2 * longest, image.dtype)
    # Each pixel collects its own share and its right neighbour's: overlapping stores would stall the processor.
    shares = np.zeros((rows, 2 * width), image.dtype)
    for run in range(len(span)):
        for k in range(rows):
            first, count = uint32(span[run, top + k, 0]), span[run, top + k, 1] - span[run, top + k, 0]
            height = image.dtype.type(top + k)
            for ray in range(count):
                position = offset[first + uint32(ray)] + slope[first + uint32(ray)] * height
                value = values[first + uint32(ray)]
                right = value * (position - np.floor(position))
                columns[ray], pairs[2 * ray], pairs[2 * ray + 1] = int32(position), value - right, right
            for ray in range(count):
                _add_pair(shares, 2 * (k * width + columns[ray]), pairs, 2 * ray)
    for k in range(rows):
        for column in range(1, width):
            image[top + k, column] += shares[k, 2 * column] + shares[k, 2 * column - 1]


@threaded
def back_project(image: np.ndarray, offset: np.ndarray, slope: np.ndarray, span: np.ndarray, sums: np.ndarray) -> None:
    """The transpose of `project`: add to `image`. Each thread owns its rows."""
    for task in prange((len(image) + _ROWS_A_TASK - 1) // _ROWS_A_TASK):
        _smear_rows(image, task * _ROWS_A_TASK, offset, slope, span, sums)
