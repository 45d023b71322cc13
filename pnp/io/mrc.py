"""MRC, the format of electron microscopy, through the `mrc` extra. Its sections are our slices."""

import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import require_extra
from pnp.io.limits import MAX_PIXELS, check_holds, check_size
from pnp.io.picture import Picture, full_scale
from pnp.io.stored import stack_of

_HEADER_BYTES = 1024
_ANGSTROMS = {"Å": 1, "nm": 10, "µm": 1e4, "um": 1e4, "micron": 1e4, "mm": 1e7, "m": 1e10}
_TYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")  # mrcfile widens uint8
_GEOMETRY = "nxstart nystart nzstart mx my mz cella cellb mapc mapr maps ispg origin"

# IMOD stamps its files, and then says in a flag whether their bytes have a sign.
_IMOD_OFFSET = 152
_IMOD_STAMP = 1146047817
_IMOD_SIGNED = 1


def open_mrc(path: Path) -> Picture:
    """A stack stays in its file."""
    require_extra(path, "mrcfile")
    header = _read_header(path)
    dtype = _data_type(path, header)
    shape = (int(header.nz), int(header.ny), int(header.nx))
    start = _HEADER_BYTES + int(header.nsymbt)
    if min(shape) < 1 or start < _HEADER_BYTES:
        raise ValueError("its header gives no valid size")
    check_size(path, shape[1:], MAX_PIXELS)
    check_holds(path, start + prod(shape) * dtype.itemsize)

    def read(index: int) -> np.ndarray:
        count = prod(shape[1:])
        values = np.fromfile(path, dtype, count, offset=start + index * count * dtype.itemsize)
        return values.reshape(shape[1:])

    sections = stack_of(path, shape, dtype, read)
    picture = Picture(sections, white=full_scale(dtype), stack=shape[0] > 1, mrc_header=header)
    if not picture.stack:
        picture.pixels = sections[0]
    picture.spacing = _spacing(header)
    if picture.spacing:
        picture.unit = "µm"
    return picture


def _read_header(path: Path) -> Any:
    from mrcfile.mrcfile import MrcFile

    # Many microscopes leave out the signature or the machine stamp, and mrcfile warns of each.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        MrcFile(path, permissive=True, header_only=True) as file,
    ):
        return file.header.copy()


def _data_type(path: Path, header: Any) -> np.dtype:
    from mrcfile.utils import data_dtype_from_header

    try:
        dtype = data_dtype_from_header(header)
    except ValueError:
        raise InputError(
            f"{path} is damaged, or has MRC mode {header.mode}, which cannot be read; save it in mode 2.",
        ) from None
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED:
        return np.dtype(np.uint8)
    return dtype


def _spacing(header: Any) -> tuple[float, float, float] | None:
    """In micrometres. The header has the size of a cell along x, y and z, and which of them each axis is."""
    lengths = header.cella.item()
    intervals = (int(header.mx), int(header.my), int(header.mz))
    steps = [length / max(count, 1) / _ANGSTROMS["µm"] for length, count in zip(lengths, intervals, strict=True)]
    axes = [int(header.maps), int(header.mapr), int(header.mapc)]
    if sorted(axes) != [1, 2, 3]:
        axes = [3, 2, 1]
    dz, dy, dx = (steps[axis - 1] for axis in axes)
    if not (0 < dy < np.inf and 0 < dx < np.inf):
        return None
    if not 0 < dz < np.inf:  # a single image need have no depth
        dz = dy
    return dz, dy, dx


def write_mrc(path: Path, volume: np.ndarray, like: Picture) -> None:
    import mrcfile

    if volume.dtype.name not in _TYPES:
        volume = volume.astype(np.float32)
    header = like.mrc_header
    with mrcfile.new(path, volume) as file:
        if header is not None and all(header[side] == file.header[side] for side in ("nx", "ny", "nz")):
            for field in _GEOMETRY.split():
                file.header[field] = header[field]
        elif like.spacing and like.unit in _ANGSTROMS:
            file.voxel_size = tuple(step * _ANGSTROMS[like.unit] for step in reversed(like.spacing))
