"""Containers of named arrays: .npy, .npz, .mat, HDF5, .cfl and text. Values are read only when asked for."""

import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from pnp.errors import InputError
from pnp.io.cfl import SLICE_AXIS, read_cfl
from pnp.io.detect import detect, reading
from pnp.io.limits import DEFLATE_RATIO, check_holds, check_size, size_text
from pnp.io.picture import Stored
from pnp.io.text import read_table

CONTAINERS = frozenset({"npy", "npz", "mat", "mat73", "hdf5", "cfl", "text"})
_NUMERIC = "biufc"

Arrays = dict[str, Stored]


@contextmanager
def open_arrays(path: Path) -> Iterator[Arrays]:
    """Every numeric array by name. Fields of structs are `name/field`, and cells `name/1` onwards."""
    kind = detect(path)
    with ExitStack() as files:
        with reading(path):
            if kind == "npy":
                arrays = {"": _npy(path)}
            elif kind == "npz":
                arrays = _npz(path, files.enter_context(zipfile.ZipFile(path)))
            elif kind == "mat":
                arrays = _mat(path)
            elif kind in ("hdf5", "mat73"):
                import h5py

                file = files.enter_context(h5py.File(path, "r", locking="best-effort"))
                arrays = _hdf5(path, file) if kind == "hdf5" else dict(_mat73(path, "", file))
            elif kind == "cfl":
                arrays = {"": _held(path, np.moveaxis(read_cfl(path), SLICE_AXIS, 0).squeeze())}
            else:
                arrays = {"": _held(path, read_table(path))}
        yield {name: array for name, array in arrays.items() if array.dtype.kind in _NUMERIC and 0 not in array.shape}


def is_matrix(array: Stored) -> bool:
    """MATLAB stores scalars and vectors with two axes, so the number of axes does not tell."""
    return sum(n > 1 for n in array.shape) >= 2


def choose(
    path: Path,
    arrays: Arrays,
    name: str | None,
    usual: Sequence[str] = (),
    suits: Callable[[Stored], bool] = is_matrix,
) -> str:
    """The array that was named, or else the only one with a `usual` name, or else the only one that suits."""
    if not arrays:
        raise InputError(f"{path} holds no numeric array (pickled objects are never loaded); save a plain array.")
    if "" in arrays and name is not None:
        raise InputError(f"{path} holds one unnamed array; leave out ':{name}'.")
    if name is not None and name.strip("/") in arrays:
        return name.strip("/")
    names = [key for key in arrays if name is None or key.startswith(name.strip("/") + "/")]
    names = [key for key in names if suits(arrays[key])] or names
    names = [key for key in names if f"/{key.lower()}".endswith(tuple(f"/{word}" for word in usual))] or names
    if len(names) == 1:
        return names[0]
    cause = "holds several arrays" if names else f"has no array '{name}'"
    names = names or list(arrays)
    listed = ", ".join(f"{key} ({size_text(arrays[key].shape)})" for key in names[:30]) + ", …" * (len(names) > 30)
    raise InputError(f"{path} {cause}; pick one of {listed}, as in {path.name}:{names[0]}.")


def _held(path: Path, array: np.ndarray) -> Stored:
    return Stored(path, array.shape, array.dtype, array.__getitem__)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npy(path: Path) -> Stored:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        start = file.tell()
    if dtype.kind in _NUMERIC:
        check_holds(path, start + prod(shape) * dtype.itemsize)

    def fetch(key: tuple) -> np.ndarray:
        if not key:
            return np.load(path, allow_pickle=False)
        if fortran or not isinstance(key[0], int):
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])
        count = prod(shape[1:])  # a plain read, since a map of the whole file counts against a memory cap
        values = np.fromfile(path, dtype, count, offset=start + key[0] * count * dtype.itemsize)
        return values.reshape(shape[1:])[key[1:]]

    return Stored(path, shape, dtype, fetch)


def _npz(path: Path, archive: zipfile.ZipFile) -> Arrays:
    loaded: dict[str, np.ndarray] = {}

    def fetch(member: str, shape: tuple[int, ...], key: tuple) -> np.ndarray:
        if member not in loaded:
            check_size(path, shape)
            with archive.open(member) as file:
                loaded[member] = np.lib.format.read_array(file, allow_pickle=False)
        return loaded[member][key]

    arrays = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if dtype.kind in _NUMERIC and prod(shape) * dtype.itemsize > member.file_size:
                raise EOFError(f"the header of {member.filename} promises more than it holds")
            arrays[member.filename[:-4]] = Stored(path, shape, dtype, partial(fetch, member.filename, shape))
    return arrays


def _mat(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    def walk(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
        if hasattr(value, "toarray"):
            check_size(path, value.shape)
            value = value.toarray()
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}/{field}", value[field].item())
        elif value.dtype.names or value.dtype.kind == "O":
            for number, cell in enumerate(value.ravel("F"), 1):
                yield from walk(f"{name}/{number}", np.asarray(cell) if value.dtype.names else cell)
        else:
            yield name, _held(path, value)

    with path.open("rb") as file:
        for _, shape, kind in whosmat(file):
            check_size(path, shape)
            if kind != "sparse":
                check_holds(path, prod(shape) / DEFLATE_RATIO)
        # MATLAB packs whole-numbered doubles as integers. mat_dtype undoes that, but discards imaginary parts.
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            try:
                variables = loadmat(file, mat_dtype=True)
            except np.exceptions.ComplexWarning:
                variables = loadmat(file)
    return {key: array for name, value in variables.items() if name[:2] != "__" for key, array in walk(name, value)}


def _dataset(path: Path, dataset: Any, transposed: bool) -> Stored:
    paired = dataset.dtype.names == ("real", "imag")
    dtype = np.result_type(dataset.dtype[0], np.complex64) if paired else dataset.dtype
    if dataset.attrs.get("MATLAB_class") == b"logical":
        dtype = np.dtype(bool)

    def fetch(key: tuple) -> np.ndarray:
        if not (dataset.id.get_storage_size() or dataset.is_virtual):
            raise EOFError(f"{dataset.name} was declared but never written")
        values = dataset[(..., *key[::-1])].T if transposed else dataset[key]
        return values["real"] + 1j * values["imag"] if paired else values

    return Stored(path, dataset.shape[:: -1 if transposed else 1], dtype, fetch, dataset.attrs)


def _hdf5(path: Path, file: Any) -> Arrays:
    names: list[str] = []
    file.visit_links(names.append)
    nodes = {name: file.get(name) for name in names}
    return {name: _dataset(path, node, False) for name, node in nodes.items() if _has_values(node)}


def _has_values(node: Any) -> bool:
    return getattr(node, "shape", None) is not None


def _mat73(path: Path, name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    """MATLAB is column-major, so HDF5 shows each of its arrays with the axes reversed."""
    if hasattr(node, "items"):
        for field, child in node.items():
            if not field.startswith("#") and "MATLAB_sparse" not in child.attrs:
                yield from _mat73(path, f"{name}/{field}".lstrip("/"), child)
    elif node.dtype.kind == "O":
        check_holds(path, node.size)
        for number, reference in enumerate(node[()].ravel(), 1):
            yield from _mat73(path, f"{name}/{number}", node.file[reference])
    elif node.attrs.get("MATLAB_class") != b"char" and "MATLAB_empty" not in node.attrs:
        yield name, _dataset(path, node, True)
