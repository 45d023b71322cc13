"""Cartesian k-space and coil maps."""

from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, is_matrix, open_arrays
from pnp.io.cfl import COIL_AXIS, MAP_AXIS, read_cfl
from pnp.io.detect import detect, warn
from pnp.io.limits import size_text
from pnp.io.paths import Spec, split_spec

_MOST_COILS = 64


def read_kspace(spec: Spec) -> np.ndarray:
    """A complex64 array of (slices, coils, H, W)."""
    path, name = split_spec(spec)
    kind = detect(path)
    if kind not in CONTAINERS - {"text"}:
        raise InputError(f"{path} is not a file of complex arrays; give .npy, .npz, .mat, .cfl or fastMRI HDF5.")
    values = _from_bart(path) if kind == "cfl" else _from_arrays(path, name, kind)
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


def _from_arrays(path: Path, name: str | None, kind: str) -> np.ndarray:
    with open_arrays(path) as arrays:
        name = choose(
            path, arrays, name, ("kspace",), lambda a: is_matrix(a) and (a.dtype.kind == "c" or a.shape[-1] == 2)
        )
        values = np.asarray(arrays[name])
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
        return values[:, None]
    return values.reshape((1,) * (4 - values.ndim) + values.shape)
