"""A scan's frames as (views, rows, columns), however they are stored, read a few rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import reading
from pnp.io.limits import check_size, size_text
from pnp.io.stored import Stored, held

# Which of the stored axes count the views, the rows and the columns. The rotation axis crosses the rows.
Axes = tuple[int, int, int]
PROJECTIONS: Axes = (0, 1, 2)
PROJECTIONS_ON_THEIR_SIDE: Axes = (0, 2, 1)
SINOGRAMS: Axes = (1, 0, 2)
TRANSPOSED_SINOGRAMS: Axes = (2, 0, 1)

Raw = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]  # one row: its data, dark field and flat field

_BLOCK_VALUES = 2**21  # that are read at once, where the format leaves a choice
_STRAY_DEVIATIONS = 9  # median absolute ones: 6σ, which Gaussian noise all but never reaches


class Block(NamedTuple):
    first_frame: int
    first_row: int  # among those that were asked for
    values: np.ndarray  # (frames, rows, columns)


@dataclass(frozen=True)
class Frames:
    """A stored array of three axes, seen as (frames, rows, columns)."""

    stored: Stored
    axes: Axes = PROJECTIONS
    picked: Sequence[int] | None = None  # of the first stored axis, rising, where it also holds other frames
    reads_parts: bool = False  # as HDF5 does; other formats give one whole plane at a time
    is_held: bool = False  # in memory

    @classmethod
    def of(cls, array: np.ndarray, axes: Axes = PROJECTIONS) -> "Frames":
        return cls(held(Path("The scan"), array), axes, reads_parts=True, is_held=True)

    @property
    def planes(self) -> Sequence[int]:
        """The indices along the first stored axis."""
        if self.picked is None:
            return range(len(self.stored))
        return self.picked

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (len(self.planes), *self.stored.shape[1:])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype:
        """That in which they are read: floats, so that subtracting the dark field cannot wrap round."""
        return np.result_type(self.stored.dtype, np.float32)

    @property
    def gives_rows(self) -> bool:
        """Whether one row can be had without a pass over all frames."""
        return self.is_held or self.axes[1] == 0

    def read(self, rows: Sequence[int], binning: int = 1) -> np.ndarray:
        """These `rows`, which must rise, in one pass over the file. They count after binning."""
        count, _, columns = self.shape
        shape = (count, len(rows), columns // binning)
        check_size(self.stored.path, shape)
        values = np.empty(shape, self.dtype)
        for frame, row, block in self.blocks(rows, binning):
            values[frame : frame + block.shape[0], row : row + block.shape[1]] = block
        return values

    def blocks(self, rows: Sequence[int], binning: int = 1) -> Iterator[Block]:
        """What `read` gives, in small parts that suit the file."""
        if self.axes[1] == 0:  # each row is stored by itself
            for position, row in enumerate(rows):
                planes = [self.stored[self.planes[fine]] for fine in _fine([row], binning)]
                yield Block(0, position, self._as_floats(np.stack(planes), binning))
            return

        frames_at_once = 1
        rows_at_once = len(rows)
        if self.reads_parts:
            line = binning * self.shape[2]
            chunk = self.stored.planes_a_chunk  # which would be unpacked again for each part of it
            frames_at_once = chunk * max(1, _BLOCK_VALUES // (chunk * len(rows) * line))
            rows_at_once = len(rows) if chunk == 1 else max(1, _BLOCK_VALUES // (frames_at_once * line))
        done = 0
        for run in _runs(self.planes, frames_at_once):
            for first in range(0, len(rows), rows_at_once):
                block = self._block(run, _fine(rows[first : first + rows_at_once], binning))
                yield Block(done, first, self._as_floats(block, binning))
            done += len(run)

    def _as_floats(self, stored: np.ndarray, binning: int) -> np.ndarray:
        return _binned(stored.transpose(self.axes), binning).astype(self.dtype, copy=False)

    def _block(self, planes: range, rows: list[int]) -> np.ndarray:
        """As stored. The frames are the first axis here."""
        which: slice | list[int] = rows
        if rows[-1] - rows[0] == len(rows) - 1:
            which = slice(rows[0], rows[-1] + 1)
        within = (slice(None),) * (self.axes[1] - 1) + (which,)
        if not self.reads_parts:
            return self.stored[planes.start][within][None]
        with reading(self.stored.path):
            return self.stored.fetch((slice(planes.start, planes.stop), *within))


class Rows(NamedTuple):
    """Some rows of a scan, as the detector gave them."""

    data: np.ndarray  # (views, rows, columns)
    dark: np.ndarray | None  # (rows, columns)
    flat: np.ndarray | None

    def row(self, position: int) -> Raw:
        """As (views, columns), with fields of (columns,)."""
        dark, flat = (None if field is None else field[position] for field in (self.dark, self.flat))
        return self.data[:, position], dark, flat


@dataclass(frozen=True)
class Projections:
    """A scan's frames, with those of its dark and flat fields."""

    data: Frames
    darks: Frames | None = None
    flats: Frames | None = None
    order_is_known: bool = False  # the format says which axis counts the views
    binning: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        views, rows, columns = self.data.shape
        return views, rows // self._row_binning, columns // self.binning

    @property
    def _row_binning(self) -> int:
        return min(self.binning, self.data.shape[1])

    def arranged(self, axes: Axes) -> "Projections":
        """The same scan, with another meaning for the data's stored axes."""
        turned = replace(self, data=replace(self.data, axes=axes))
        if (axes == PROJECTIONS_ON_THEIR_SIDE) == (self.data.axes == PROJECTIONS_ON_THEIR_SIDE):
            return turned
        return replace(turned, darks=_transposed(self.darks), flats=_transposed(self.flats))

    def with_field(self, kind: str, field: Frames) -> "Projections":
        """With "darks" or "flats". A field has the shape of one projection, and so shows a bare stack's order."""
        scan = self
        stored_shape = self.data.stored_shape
        if stored_shape[0] == 1 and field.stored_shape[0] == 1:  # beside a sinogram, each line is a frame
            field = replace(field, axes=SINOGRAMS)
        elif not self.order_is_known:
            is_one_plane = field.stored_shape[1:] == stored_shape[1:]
            scan = replace(self.arranged(PROJECTIONS if is_one_plane else SINOGRAMS), order_is_known=True)
        if kind == "darks":
            return replace(scan, darks=field)
        return replace(scan, flats=field)

    def read(self, rows: Sequence[int]) -> Rows:
        """These rows, which must rise, in one pass over the file."""
        return Rows(self._read(self.data, rows), *self.fields(rows))

    def fields(self, rows: Sequence[int]) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The dark and the flat one, each (rows, columns)."""
        return self._field(self.darks, rows), self._field(self.flats, rows)

    def blocks(self, rows: Sequence[int]) -> Iterator[Block]:
        """The data of `read`, in small parts."""
        if self._row_binning == self.binning:
            return self.data.blocks(rows, self.binning)
        return iter([Block(0, 0, self._read(self.data, rows))])

    def _read(self, frames: Frames, rows: Sequence[int]) -> np.ndarray:
        if self._row_binning == self.binning:
            return frames.read(rows, self.binning)
        every_row = frames.read(range(self._row_binning))  # there are too few for one binned row
        return _binned(every_row.mean(1, keepdims=True).repeat(self.binning, 1), self.binning)

    def _field(self, frames: Frames | None, rows: Sequence[int]) -> np.ndarray | None:
        if frames is None:
            return None
        if frames.shape[1:] != self.data.shape[1:]:
            raise InputError(
                f"{frames.stored.path} has dark or flat frames of {size_text(frames.shape[1:])} for data of "
                f"{size_text(self.data.shape)}; crop them alike.",
            )
        values = self._read(frames, rows)
        return np.stack([_robust_mean(values[:, position]) for position in range(len(rows))])


def _transposed(frames: Frames | None) -> Frames | None:
    if frames is None:
        return None
    count, rows, columns = frames.axes
    return replace(frames, axes=(count, columns, rows))


def _fine(rows: Sequence[int], binning: int) -> list[int]:
    return [binning * row + offset for row in rows for offset in range(binning)]


def _runs(indices: Sequence[int], longest: int) -> list[range]:
    """Rising `indices` as ranges of neighbours."""
    runs: list[range] = []
    for index in indices:
        if runs and runs[-1].stop == index and len(runs[-1]) < longest:
            runs[-1] = range(runs[-1].start, index + 1)
        else:
            runs.append(range(index, index + 1))
    return runs


def _binned(frames: np.ndarray, factor: int) -> np.ndarray:
    """The means of squares of pixels. Columns left over at the end are dropped."""
    if factor == 1:
        return frames
    count, rows, columns = frames.shape
    columns //= factor
    squares = frames[:, :, : columns * factor].reshape(count, rows // factor, factor, columns, factor)
    return squares.mean((2, 4), dtype=np.result_type(frames.dtype, np.float32))


def _robust_mean(frames: np.ndarray) -> np.ndarray:
    """The mean of (frames, bins), less stray hits. A median is noisier, and makes rings."""
    values = np.ma.masked_invalid(frames)
    deviation = np.ma.abs(values - np.ma.median(values, axis=0))
    spread = np.ma.median(deviation, axis=0)
    # A few frames give a poor estimate in any one bin.
    spread = np.ma.maximum(spread, np.ma.median(spread))
    kept = np.ma.masked_where(deviation > _STRAY_DEVIATIONS * spread, values)
    return kept.mean(axis=0).filled(0).astype(frames.dtype)
