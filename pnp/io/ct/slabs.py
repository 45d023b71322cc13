"""A scan's rows one at a time, in memory that does not grow with their number."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Sequence

import numpy as np

from pnp.errors import InputError
from pnp.io.ct.projections import Projections, Raw

SLAB_BYTES = 2**31  # of a temporary file

_SHARE_OF_DISK = 0.25  # of what is free there
_HELD_BYTES = 2**22  # a smaller slab never reaches the disk


class Slabs:
    """Gives the `wanted` rows. With `offsets`, each column comes from so many rows further on, within the scan.

    A row is spread over all projections, and a compressed projection can only be unpacked whole. So one pass over the
    scan sorts a slab of rows into a temporary file.
    """

    def __init__(self, projections: Projections, wanted: Sequence[int], offsets: np.ndarray | None = None) -> None:
        self._projections = projections
        self._wanted = sorted(set(wanted))
        self._offsets = np.zeros(projections.shape[2], int) if offsets is None else offsets
        self._slab: _Slab | None = None

    def row(self, index: int) -> Raw:
        if self._projections.data.gives_rows and not self._offsets.any():
            return self._projections.read([index]).row(0)
        sources = self.sources(index)
        if self._slab is None or not set(sources) <= set(self._slab.rows):
            self._slab = None  # frees it before the next one is read
            self._slab = _Slab(self._projections, self._rows_about(index))
        first, *others = np.unique(sources)
        row = self._slab.row(first)
        for source in others:
            for whole, part in zip(row, self._slab.row(source), strict=True):
                if whole is not None and part is not None:
                    np.copyto(whole, part, where=sources == source)
        return row

    def sources(self, index: int) -> np.ndarray:
        """For each column, the row that it is read from."""
        return (index + self._offsets).clip(0, self._projections.shape[1] - 1)

    def _rows_about(self, index: int) -> list[int]:
        """All that the slab needs to which this row belongs."""
        room = min(SLAB_BYTES, _SHARE_OF_DISK * shutil.disk_usage(tempfile.gettempdir()).free)
        most_rows = room // _row_bytes(self._projections)
        rows: set[int] = set()
        for wanted in self._wanted:
            needed = set(self.sources(wanted).tolist())
            if len(rows | needed) > most_rows:
                if wanted > index:
                    break
                rows = set()
            rows |= needed
        return sorted(rows)


class _Slab:
    def __init__(self, projections: Projections, rows: list[int]) -> None:
        self.rows = rows
        self._projections = projections
        self._darks_and_flats = projections.fields(rows)
        self._file = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for first_view, first_row, block in projections.blocks(rows):
            for position, lines in enumerate(block.swapaxes(0, 1), first_row):
                self._write(position * _row_bytes(projections) + first_view * lines[0].nbytes, lines)

    def row(self, index: int) -> Raw:
        position = self.rows.index(index)
        views, _, columns = self._projections.shape
        data = np.empty((views, columns), self._projections.data.dtype)
        self._file.seek(position * data.nbytes)
        self._file.readinto(data.data)
        dark, flat = (None if field is None else field[position].copy() for field in self._darks_and_flats)
        return data, dark, flat

    def _write(self, place: int, lines: np.ndarray) -> None:
        try:
            self._file.seek(place)
            self._file.write(np.ascontiguousarray(lines).data)
        except OSError as error:
            raise InputError(
                f"The scan's rows cannot be sorted in {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a folder with more room."
            ) from error


def _row_bytes(projections: Projections) -> int:
    views, _, columns = projections.shape
    return math.prod((views, columns, projections.data.dtype.itemsize))
