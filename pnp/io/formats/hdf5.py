"""HDF5, a slice at a time."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.formats.hdf5_sources import check_sources
from pnp.io.picture import Picture
from pnp.io.stored import Arrays, Stored


def open_file(path: Path, files: ExitStack) -> Any:
    import h5py

    # Some network drives cannot lock a file.
    return files.enter_context(h5py.File(path, "r", locking="best-effort"))


def open_hdf5(path: Path, files: ExitStack) -> Arrays:
    import h5py

    file = open_file(path, files)
    names: list[str] = []
    file.visit_links(names.append)
    for name in list(names):  # a master file's entries are groups in other files, which a visit does not enter
        if isinstance(file.get(name, getlink=True), h5py.ExternalLink) and isinstance(file.get(name), h5py.Group):
            file[name].visit_links(lambda inner, group=name: names.append(f"{group}/{inner}"))
    arrays = {}
    for name in names:
        node = file.get(name)
        if getattr(node, "shape", None) is not None:  # not a group, a broken link or a null dataset
            arrays[name] = stored_dataset(path, node)
    return arrays


def stored_dataset(path: Path, dataset: Any, *, transposed: bool = False) -> Stored:
    """With `transposed`, the array has the dataset's axes in reverse order."""
    dtype = dataset.dtype
    is_paired = dtype.names == ("real", "imag")
    if is_paired:
        dtype = np.result_type(dtype[0], np.complex64)
    if dataset.attrs.get("MATLAB_class") == b"logical":
        dtype = np.dtype(bool)
    shape = dataset.shape
    if transposed:
        shape = shape[::-1]

    def read(key: tuple) -> np.ndarray:
        if transposed:
            return dataset[..., *reversed(key)].T
        return dataset[key]

    check_once = cache(lambda: check_sources(path, dataset))  # it opens every source file

    def fetch(key: tuple) -> np.ndarray:
        check_once()
        values = read(key)
        if is_paired:
            return values["real"] + 1j * values["imag"]
        return values

    chunk = dataset.chunks or (1,)
    return Stored(path, shape, dtype, fetch, dataset.attrs, planes_a_chunk=chunk[-1 if transposed else 0])


def write_hdf5(
    path: Path,
    slices: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    like: Picture,
) -> None:
    """`shape` is that of the one slice, or of the stack."""
    import h5py

    # Through a Python file, a full disk is an OSError; HDF5's own driver fails again on closing.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("image", shape, dtype)
        if like.spacing:
            dataset.attrs.update(spacing=like.spacing, spacing_unit=like.unit or "")
        for index, pixels in enumerate(slices):
            if pixels.shape == shape:
                dataset[...] = pixels
            else:
                dataset[np.unravel_index(index, shape[: -pixels.ndim])] = pixels
