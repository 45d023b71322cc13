"""Writing a result in the format that its extension names, with what the input's file carried."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.cfl import write_cfl
from pnp.io.detect import warn
from pnp.io.levels import Levels, display_levels, own_levels
from pnp.io.limits import size_text
from pnp.io.medical import write_nifti
from pnp.io.paths import ARRAY_FORMATS, STACK_FORMATS, Spec, atomic, check_output, output_format
from pnp.io.picture import Picture, full_scale
from pnp.io.raster import write_pillow, write_png, write_pnm

_LONGEST_SIDE = {"jpeg": 65500, "webp": 16383}


def write_image(path: Spec, pixels: np.ndarray, like: Picture | None = None, *, overwrite: bool = False) -> None:
    """Write `pixels`, which are in the units of `like`, atomically. Clipping and rescaling are warned of."""
    pixels = np.asarray(pixels)
    stack = pixels.ndim == 4
    if pixels.ndim == 3:
        coloured = pixels.shape[-1] in (1, 3, 4) or (like is not None and like.pixels.shape == pixels.shape)
        stack = (like is not None and like.stack) or not coloured
    _write(Path(path), pixels if stack else [pixels], len(pixels) if stack else None, like, overwrite)


def write_stack(
    path: Spec, slices: Iterable[np.ndarray], count: int, like: Picture | None = None, *, overwrite: bool = False
) -> None:
    """As `write_image`, for `count` slices. TIFF, .npy and HDF5 hold only one in memory."""
    _write(Path(path), slices, count, like, overwrite)


def _write(path: Path, slices: Iterable[np.ndarray], count: int | None, like: Picture | None, overwrite: bool) -> None:
    """A `count` of None is one image, which has no Z axis."""
    depth = 1 if count is None else count
    check_output(path, overwrite=overwrite, stack=depth > 1)
    kind = output_format(path)
    stream = _counted(path, slices, depth)
    first = next(stream)
    check_output(path, overwrite=overwrite, complex_values=first.dtype.kind == "c")
    like = _inherited(path, kind, like or Picture(np.empty((0, 0), np.float32)), first, depth)
    levels = None
    if kind not in ARRAY_FORMATS:
        levels = own_levels(path, like) if kind in STACK_FORMATS else display_levels(path, kind, first, like)
    stream = (_encode(pixels, i, like, levels) for i, pixels in enumerate(chain([first], stream)))
    head = next(stream)
    stream = chain([head], stream)
    shape = head.shape if count is None else (count, *head.shape)

    with atomic(path, overwrite=overwrite) as temporary:
        if kind == "tiff":
            from pnp.io.tiff import write_tiff

            write_tiff(temporary, stream, (depth, *head.shape), head.dtype, like)
        elif kind == "npy":
            _write_npy(temporary, stream, shape, head.dtype)
        elif kind == "hdf5":
            _write_hdf5(temporary, stream, shape, head, like)
        elif kind in STACK_FORMATS:
            whole = np.stack(list(stream)).reshape(shape)
            if kind == "cfl":
                with atomic(path.with_suffix(".hdr"), overwrite=overwrite) as header:
                    write_cfl(temporary, header, whole, count is not None)
            elif kind == "nifti":
                write_nifti(temporary, whole.astype(np.float32) if whole.dtype == np.float16 else whole, like)
            else:
                _write_archive(temporary, kind, whole)
        elif kind == "png":
            write_png(temporary, head, like)
        elif kind == "pnm" and levels:
            write_pnm(temporary, head, int(levels.bounds[1]))
        else:
            write_pillow(temporary, kind, head, like)
        for _ in stream:  # lets the producer finish, and finds a surplus slice
            pass
    if levels:
        levels.report()


def _counted(path: Path, slices: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    seen, shape = 0, None
    for seen, pixels in enumerate(map(np.asarray, slices), 1):
        shape = shape or pixels.shape
        if pixels.ndim not in (2, 3) or not pixels.size or pixels.shape != shape or seen > count:
            raise InputError(f"{path}: slice {seen} of {count} is {size_text(pixels.shape)}; give equal 2-D images.")
        yield pixels
    if seen != count or not seen:
        raise InputError(f"{path} was to hold {count} slices but {seen} came; give the right count.")


def _inherited(path: Path, kind: str, like: Picture, first: np.ndarray, count: int) -> Picture:
    """`like`, less what does not apply to this result or fit this format."""
    channels = (*first.shape, 1)[2]
    allowed = {"png": (1, 3, 4), "webp": (1, 3, 4), "nifti": (1,)}.get(kind, (1, 3))
    too_long = max(first.shape) > _LONGEST_SIDE.get(kind, np.inf)
    if too_long or (channels not in allowed and kind not in ARRAY_FORMATS | {"tiff"}):
        raise InputError(f"{path} cannot hold an image of {size_text(first.shape)}; write .tif or .npy instead.")
    alpha = like.alpha if like.stack or like.alpha is None else like.alpha[None]
    if alpha is not None and alpha.shape != (count, *first.shape[:2]):
        alpha = None
    holds_alpha = kind in ("png", "webp", "tiff") or (kind in ARRAY_FORMATS and channels == 3)
    if alpha is not None and not holds_alpha:
        if any((plane != (like.white or 1)).any() for plane in alpha):
            warn(f"{path} cannot hold transparency, so it was dropped; write .png or .tif to keep it.")
        alpha = None
    same_colours = (*like.pixels.shape[like.stack :], 1)[2] == channels
    return replace(like, alpha=alpha, profile=like.profile if same_colours else None)


def _encode(pixels: np.ndarray, i: int, like: Picture, levels: Levels | None) -> np.ndarray:
    """One slice as it is stored, with its alpha."""
    if levels:
        pixels = levels(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
    if like.alpha is None:
        return pixels
    alpha = like.alpha[i]
    if levels and (levels.dtype != alpha.dtype or levels.gain != 1):
        opaque = like.white or full_scale(alpha.dtype) or (1 if alpha.max() <= 1 else 255)
        alpha = alpha / opaque
        alpha = alpha if levels.dtype.kind == "f" else np.rint(alpha.clip(0, 1) * levels.bounds[1])
    return np.dstack([pixels, alpha.astype(pixels.dtype)])


def _write_npy(path: Path, slices: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        for pixels in slices:
            file.write(np.ascontiguousarray(pixels, dtype).data)


def _write_hdf5(
    path: Path, slices: Iterator[np.ndarray], shape: tuple[int, ...], first: np.ndarray, like: Picture
) -> None:
    import h5py

    # Through a Python file, a full disk is an OSError; HDF5's own driver fails again on closing.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("image", shape, first.dtype)
        if like.spacing:
            dataset.attrs.update(spacing=like.spacing, spacing_unit=like.unit or "")
        for i, pixels in enumerate(slices):
            dataset[i if len(shape) > first.ndim else ...] = pixels


def _write_archive(path: Path, kind: str, pixels: np.ndarray) -> None:
    with path.open("wb") as file:
        if kind == "npz":
            np.savez(file, image=pixels)
        else:
            from scipy.io import savemat

            savemat(file, {"image": pixels})
