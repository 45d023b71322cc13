"""What the readers return: pixels, in memory or still on disk, and the metadata that a result inherits."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.detect import reading
from pnp.io.limits import check_size


@dataclass
class Stored:
    """An array left in its file. `stored[i]` reads one slice and `np.asarray(stored)` all of it."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple], np.ndarray]  # takes leading indices; () is the whole array
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dtype = np.dtype(self.dtype).newbyteorder("=")  # torch refuses any other byte order

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        picked = [range(n)[k] for n, k in zip(self.shape, key, strict=False)]  # raises IndexError as an array would
        check_size(self.path, [len(p) for p in picked if isinstance(p, range)] + list(self.shape[len(key) :]))
        key = tuple(k if isinstance(p, range) else p for k, p in zip(key, picked, strict=True))
        with reading(self.path):
            return np.require(self.fetch(key), self.dtype, ["C", "W", "E"])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def stack_of(path: Path, shape: tuple[int, ...], dtype: np.dtype, read: Callable[[int], np.ndarray]) -> Stored:
    """A stack whose slices come from `read`."""

    def fetch(key: tuple) -> np.ndarray:
        if key and isinstance(key[0], int):
            return read(key[0])[key[1:]]
        indices = range(shape[0])[key[0] if key else slice(None)]
        whole = np.empty((len(indices), *shape[1:]), dtype)
        for row, i in enumerate(indices):
            whole[row] = read(i)
        return whole[(slice(None), *key[1:])]

    return Stored(path, shape, dtype, fetch)


def channels_of(pixels: Any, which: int | slice) -> Any:
    """`pixels[..., which]`, without reading a stored stack."""
    if not isinstance(pixels, Stored):
        return pixels[..., which]
    shape = pixels.shape[:-1] + np.empty(pixels.shape[-1])[which].shape
    return stack_of(pixels.path, shape, pixels.dtype, lambda i: pixels[i][..., which])


def full_scale(dtype: np.dtype) -> float | None:
    """Wider integers are counts or NumPy's default type, and their largest value says nothing about white."""
    if dtype.kind == "b":
        return 1.0
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else None


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation to an (H, W, ...) array."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


@dataclass
class Picture:
    """An image in its file's own type and units."""

    pixels: Any  # (H, W) or (H, W, C), after a Z axis if `stack`: an ndarray, or from `open_stack` a `Stored`
    alpha: Any = None  # as `pixels`, without the channel axis
    white: float | None = None  # nominal full scale of integer data
    stack: bool = False
    spacing: tuple[float, float, float] | None = None  # (dz, dy, dx)
    unit: str | None = None  # of `spacing`
    dpi: tuple[float, float] | None = None  # (x, y)
    profile: bytes | None = None  # ICC
    bits: int | None = None  # of a TIFF with packed samples, such as 12
    frame_interval: float | None = None  # of a stack that is a time series; 0 if unknown
    colour_chunks: tuple[bytes, ...] = ()  # a PNG's gamma and primaries
    exif: bytes | None = None  # a JPEG's, without the orientation, which has been applied
    ome: bool = False
    hyperstack: bool = False  # the channels are a microscope's, stored as planes, and not red, green and blue
    nifti_header: Any = None  # holds the affine

    @property
    def slice_shape(self) -> tuple[int, ...]:
        """(H, W) or (H, W, C), whether or not this is a stack."""
        if self.stack:
            return self.pixels.shape[1:]
        return self.pixels.shape

    def split_alpha(self) -> None:
        """Move the last channel of `pixels` to `alpha`."""
        colours = self.pixels.shape[-1] - 1
        self.alpha = channels_of(self.pixels, colours)
        self.pixels = channels_of(self.pixels, slice(colours) if colours > 1 else 0)
