"""Arrays that stay in their file until a part of them is asked for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.failures import reading
from pnp.io.limits import check_size

NUMERIC_KINDS = "biufc"  # of NumPy's types


@dataclass
class Stored:
    """An array left in its file. `stored[i]` reads one slice and `np.asarray(stored)` all of it."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple], np.ndarray]  # takes leading indices; () is the whole array
    attrs: Mapping[str, Any] = field(default_factory=dict)
    planes_a_chunk: int = 1  # along the first axis, which a compressed file can only unpack together

    def __post_init__(self) -> None:
        self.dtype = native(self.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> np.ndarray:
        if not isinstance(key, tuple):
            key = (key,)
        if len(key) > self.ndim:
            raise IndexError(f"{len(key)} indices for an array of {self.ndim} axes")
        plain_key = []  # with no index below 0
        result_shape = []
        for side, part in zip(self.shape, key, strict=False):
            picked = range(side)[part]  # raises IndexError as an array would
            if isinstance(picked, range):
                plain_key.append(part)
                result_shape.append(len(picked))
            else:
                plain_key.append(picked)
        check_size(self.path, [*result_shape, *self.shape[len(key) :]])
        with reading(self.path):
            values = self.fetch(tuple(plain_key))
            return np.require(values, self.dtype, ["C", "W", "E"])  # a plain, writable array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


Arrays = dict[str, Stored]  # by name; a file's only array may have the name ""


def native(dtype: Any) -> np.dtype:
    """`dtype` in this machine's byte order, since torch refuses any other."""
    return np.dtype(dtype).newbyteorder("=")


def held(path: Path, array: np.ndarray) -> Stored:
    """For a format that can only be read whole."""
    return Stored(path, array.shape, array.dtype, array.__getitem__)


def stack_of(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype,
    read: Callable[[int], np.ndarray],
) -> Stored:
    """A stack whose slices come from `read`."""

    def fetch(key: tuple) -> np.ndarray:
        which, *within = key or (slice(None),)
        if isinstance(which, int):
            return read(which)[tuple(within)]
        indices = range(shape[0])[which]
        slices = np.empty((len(indices), *shape[1:]), dtype)
        for position, index in enumerate(indices):
            slices[position] = read(index)
        return slices[:, *within]

    return Stored(path, shape, dtype, fetch)


def in_frames(slices: Stored, frames: int) -> Stored:
    """A stack of T·Z slices as (T, Z, ...). `stored[t]` reads one volume, and `stored[t, z]` one slice."""
    depth = len(slices) // frames
    shape = (frames, depth, *slices.shape[1:])

    def volume(frame: int) -> Stored:
        return stack_of(slices.path, shape[1:], slices.dtype, lambda index: slices[frame * depth + index])

    def fetch(key: tuple) -> np.ndarray:
        if key and isinstance(key[0], int):
            return volume(key[0])[key[1:]]
        return stack_of(slices.path, shape, slices.dtype, lambda frame: volume(frame)[()])[key]

    return Stored(slices.path, shape, slices.dtype, fetch)


def channels_of(pixels: Any, which: int | slice) -> Any:
    """`pixels[..., which]`, without reading a stored stack."""
    if not isinstance(pixels, Stored):
        return pixels[..., which]
    channel_axis = np.empty(pixels.shape[-1])[which].shape  # none, if `which` is one index
    shape = pixels.shape[:-1] + channel_axis
    return stack_of(pixels.path, shape, pixels.dtype, lambda index: pixels[index][..., which])
