"""Cartesian k-space, its sampling mask, and coil maps."""

import math
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, is_matrix, is_no_scalar, open_arrays
from pnp.io.cfl import COIL_AXIS, MAP_AXIS, read_cfl
from pnp.io.detect import detect
from pnp.io.failures import warn
from pnp.io.limits import size_text
from pnp.io.masks import read_mask
from pnp.io.paths import Spec, split_spec
from pnp.io.stored import Stored

_MOST_COILS = 64  # of the largest common head coil
_NAMES_OF_MAPS = ("maps", "sens", "smaps", "sensitivities", "sens_maps", "coil_maps", "csm")


def read_kspace(spec: Spec) -> np.ndarray:
    """Read Cartesian k-space from one coil or many.

    Parameters
    ----------
    spec : str or Path
        A .npy, .npz, .mat, HDF5 (fastMRI's too) or BART file, or ``FILE:name``.

    Returns
    -------
    ndarray
        complex64, shaped (slices, coils, H, W), in the file's own units.

    Raises
    ------
    InputError
        If the file is damaged, holds NaN, or is a 3-D acquisition.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/k.npy", np.ones((4, 16, 12), complex))
    ...     read_kspace(f"{folder}/k.npy").shape
    (1, 4, 16, 12)
    """
    return _read(spec, usual=("kspace",))


def read_maps(spec: Spec) -> np.ndarray:
    """Coil maps, laid out as k-space is."""
    return _read(spec, usual=_NAMES_OF_MAPS)


def read_sampling(spec: Spec, shape: tuple[int, ...]) -> np.ndarray:
    """Where k-space was sampled: a mask, or one flag for each column (as in fastMRI) or row."""
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        with open_arrays(path) as arrays:
            array = arrays[choose(path, arrays, name, usual=("mask",), suits=is_no_scalar)]
            if not is_matrix(array) and math.prod(array.shape) in shape:
                return _from_lines(array, shape)
    return read_mask(spec, shape)


def _from_lines(array: Stored, shape: tuple[int, ...]) -> np.ndarray:
    lines = np.asarray(array).ravel() != 0
    rows, columns = shape
    saved_as_column = array.shape[-1] == 1
    if len(lines) == rows and (rows != columns or saved_as_column):
        lines = lines[:, None]
    return np.broadcast_to(lines, shape)


def _read(spec: Spec, usual: tuple[str, ...]) -> np.ndarray:
    path, name = split_spec(spec)
    kind = detect(path)
    if kind not in CONTAINERS or kind == "text":
        raise InputError(
            f"{path} is not a file of complex arrays; give .npy, .npz, .mat, .cfl or fastMRI HDF5.",
        )
    if kind == "cfl":
        return _finite(spec, _from_bart(path))
    return _finite(spec, _from_arrays(path, name, kind, usual))


def _finite(spec: Spec, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{spec} holds NaN or infinite values; write 0 where nothing was sampled.")
    return np.ascontiguousarray(values, np.complex64)


def _from_bart(path: Path) -> np.ndarray:
    values = read_cfl(path)
    sides = list(values.shape[:COIL_AXIS])
    if 1 not in sides:
        raise InputError(
            f"{path} is a 3-D acquisition ({size_text(sides)}); make it slices with "
            "'bart fft -u -i 1' (for k-space only) and then 'bart transpose 0 13'.",
        )
    if values.shape[MAP_AXIS] > 1:
        warn(f"{path} holds {values.shape[MAP_AXIS]} sets of maps; only the first was read.")
        values = values.take([0], axis=MAP_AXIS)
    sides.remove(1)
    coils = values.shape[COIL_AXIS]
    slices_last = values.reshape((*sides, coils, -1), order="F")
    return slices_last.transpose(3, 2, 0, 1)


def _from_arrays(path: Path, name: str | None, kind: str, usual: tuple[str, ...]) -> np.ndarray:
    with open_arrays(path) as arrays:
        name = choose(path, arrays, name, usual, suits=_may_be_complex)
        values = _as_complex(path, np.asarray(arrays[name]))
        is_only_array = len(arrays) == 1
    shape = values.shape
    if values.ndim not in (2, 3, 4):
        raise InputError(
            f"{path} is {size_text(shape)}; save (H, W), (coils, H, W) or (slices, coils, H, W).",
        )

    if values.ndim == 4 and _are_counts(shape[2:], sides=shape[:2]):
        warn(f"{path} is {size_text(shape)} and was read as (H, W, slices, coils).")
        return values.transpose(2, 3, 0, 1)
    if values.ndim > 2 and _are_counts(shape[-1:], sides=shape[-3:-1]):
        warn(f"{path} is {size_text(shape)}, so its last axis was taken as the coils.")
        values = np.moveaxis(values, -1, -3)
    elif values.ndim == 3 and kind == "hdf5" and name == "kspace":  # fastMRI's single-coil form
        if is_only_array:  # fastMRI's own files hold more
            warn(
                f"{path} was read as {len(values)} slices of one coil; for coils, save (slices, coils, H, W).",
            )
        return values[:, None]
    missing_axes = (1,) * (4 - values.ndim)
    return values.reshape(missing_axes + values.shape)


def _may_be_complex(array: Stored) -> bool:
    return is_matrix(array) and (array.dtype.kind == "c" or array.shape[-1] == 2)


def _as_complex(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        return values
    if values.ndim > 2 and values.shape[-1] == 2:
        return values[..., 0] + 1j * values[..., 1]
    warn(
        f"{path} holds real values, but k-space and coil maps are complex; check that the phase was saved.",
    )
    return values


def _are_counts(lengths: tuple[int, ...], sides: tuple[int, ...]) -> bool:
    """Whether axes of these `lengths` are too short, beside `sides`, to be an image's."""
    return max(lengths) <= _MOST_COILS and 2 * max(lengths) <= min(sides)
