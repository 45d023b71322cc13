"""Cartesian k-space and coil maps."""

import math
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, is_matrix, open_arrays
from pnp.io.cfl import COIL_AXIS, MAP_AXIS, read_cfl
from pnp.io.detect import detect, warn
from pnp.io.limits import size_text
from pnp.io.masks import read_mask
from pnp.io.paths import Spec, split_spec

_MOST_COILS = 64


def read_kspace(spec: Spec) -> np.ndarray:
    """A complex64 array of (slices, coils, H, W)."""
    return _read(spec, ("kspace",))


def read_maps(spec: Spec) -> np.ndarray:
    """Coil maps, laid out as k-space is."""
    return _read(spec, ("maps", "sens", "smaps", "sensitivities", "sens_maps", "coil_maps", "csm"))


def read_sampling(spec: Spec, shape: tuple[int, ...]) -> np.ndarray:
    """Where k-space was sampled: a mask, or one flag for each column (as in fastMRI) or each row."""
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        with open_arrays(path) as arrays:
            array = arrays[choose(path, arrays, name, ("mask",), lambda a: math.prod(a.shape) > 1)]
            if not is_matrix(array) and (count := math.prod(array.shape)) in shape:
                lines = np.asarray(array).ravel() != 0
                by_row = count != shape[1] or (count == shape[0] and array.shape[-1] == 1)
                return np.broadcast_to(lines[:, None] if by_row else lines, shape)
    return read_mask(spec, shape)


def _read(spec: Spec, usual: tuple[str, ...]) -> np.ndarray:
    path, name = split_spec(spec)
    kind = detect(path)
    if kind not in CONTAINERS - {"text"}:
        raise InputError(f"{path} is not a file of complex arrays; give .npy, .npz, .mat, .cfl or fastMRI HDF5.")
    values = _from_bart(path) if kind == "cfl" else _from_arrays(path, name, kind, usual)
    if not np.isfinite(values).all():
        raise InputError(f"{spec} holds NaN or infinite values; write 0 where nothing was sampled.")
    return np.ascontiguousarray(values, np.complex64)


def _from_bart(path: Path) -> np.ndarray:
    values = read_cfl(path)
    space = list(values.shape[:COIL_AXIS])
    if 1 not in space:
        raise InputError(
            f"{path} is a 3-D acquisition ({size_text(space)}); make it slices with 'bart fft -u -i 1' "
            "(for k-space only) and then 'bart transpose 0 13'."
        )
    if values.shape[MAP_AXIS] > 1:
        warn(f"{path} holds {values.shape[MAP_AXIS]} sets of maps; only the first was read.")
        values = values.take([0], axis=MAP_AXIS)
    space.remove(1)
    return values.reshape((*space, values.shape[COIL_AXIS], -1), order="F").transpose(3, 2, 0, 1)


def _from_arrays(path: Path, name: str | None, kind: str, usual: tuple[str, ...]) -> np.ndarray:
    with open_arrays(path) as arrays:
        name = choose(path, arrays, name, usual, lambda a: is_matrix(a) and (a.dtype.kind == "c" or a.shape[-1] == 2))
        values, alone = np.asarray(arrays[name]), len(arrays) == 1
    if values.dtype.kind != "c" and values.ndim > 2 and values.shape[-1] == 2:
        values = values[..., 0] + 1j * values[..., 1]
    elif values.dtype.kind != "c":
        warn(f"{path} holds real values, but k-space and coil maps are complex; check that the phase was saved.")
    if values.ndim not in (2, 3, 4):
        raise InputError(f"{path} is {size_text(values.shape)}; save (H, W), (coils, H, W) or (slices, coils, H, W).")

    def few(counts: tuple[int, ...], sides: tuple[int, ...]) -> bool:
        return max(counts) <= _MOST_COILS and 2 * max(counts) <= min(sides)

    shape = values.shape
    if values.ndim == 4 and few(shape[2:], shape[:2]):
        warn(f"{path} is {size_text(shape)} and was read as (H, W, slices, coils).")
        return values.transpose(2, 3, 0, 1)
    if values.ndim > 2 and few(shape[-1:], shape[-3:-1]):
        warn(f"{path} is {size_text(shape)}, so its last axis was taken as the coils.")
        values = np.moveaxis(values, -1, -3)
    elif values.ndim == 3 and kind == "hdf5" and name == "kspace":  # fastMRI's single-coil form
        if alone:
            warn(f"{path} was read as {len(values)} slices of one coil; for coils, save (slices, coils, H, W).")
        return values[:, None]
    return values.reshape((1,) * (4 - values.ndim) + values.shape)
