"""Any supported file as a `Picture`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, open_arrays
from pnp.io.detect import detect, reading, warn
from pnp.io.limits import MAX_PIXELS, check_size, size_text
from pnp.io.medical import read_dicom, read_nifti
from pnp.io.paths import Spec, split_spec
from pnp.io.picture import Picture, Stored, channels_of, full_scale
from pnp.io.raster import read_pnm, read_raster

_READERS = {"raster": read_raster, "pnm": read_pnm, "dicom": read_dicom, "nifti": read_nifti}


def read_image(spec: Spec) -> Picture:
    """Read an image or a whole stack."""
    with open_stack(spec) as picture:
        return loaded(picture)


@contextmanager
def open_stack(spec: Spec, *, usual: Sequence[str] = ()) -> Iterator[Picture]:
    """As `read_image`, but a stack in TIFF, .npy or HDF5 stays on disk and `pixels[i]` reads one slice.

    `usual` lists the names to prefer in a file of several arrays.
    """
    path, name = split_spec(spec)
    kind = detect(path)
    if name is not None and kind not in CONTAINERS:
        raise InputError(f"{path} holds no named arrays; leave out ':{name}'.")
    with ExitStack() as files:
        with reading(path):
            if kind in CONTAINERS:
                arrays = files.enter_context(open_arrays(path))
                picture = _from_array(path, arrays[choose(path, arrays, name, usual)])
            elif kind == "tiff":
                from pnp.io.tiff import open_tiff

                picture = open_tiff(path, files)
            else:
                picture = _READERS[kind](path)
        if 0 in picture.pixels.shape:
            raise InputError(f"{path} has no pixels; export it again.")
        yield picture if picture.stack and kind in ("tiff", "npy", "hdf5", "mat73") else loaded(picture)


def loaded(picture: Picture) -> Picture:
    """The picture in memory, with the plain strides that torch needs."""
    alpha = None if picture.alpha is None else np.ascontiguousarray(picture.alpha)
    return replace(picture, pixels=np.ascontiguousarray(picture.pixels), alpha=alpha)


def grey(pixels: np.ndarray, source: object) -> np.ndarray:
    """The mean of the channels, for data that have no colour but may have been saved as RGB."""
    values = pixels.astype(np.float64)
    if np.ptp(values, axis=-1).max() > 0.05 * np.abs(values).max():
        warn(f"{source} is in colour and its channels were averaged; if that is a colour map, save the raw values.")
    return values.mean(axis=-1)


def _from_array(path: Path, array: Stored) -> Picture:
    """An array has no labels, so a last axis of 1, 3 or 4 is taken as channels and any other third axis as Z."""
    channels = array.ndim > 2 and array.shape[-1] in (1, 3, 4)
    channels |= array.ndim == 4 and array.shape[0] > 1 and array.shape[-1] <= 16  # a microscope's
    rank = 2 + channels
    batch = 0  # leading axes of length 1, as in a saved tensor
    while array.ndim - batch > rank and array.shape[batch] == 1:
        batch += 1
    shape = array.shape[batch:]
    if len(shape) not in (rank, rank + 1):
        raise InputError(
            f"{path} holds an array of {size_text(shape)} values; save (H, W), (H, W, C), (Z, H, W) or (Z, H, W, C)."
        )
    stack = len(shape) > rank
    check_size(path, shape[stack:][:2], MAX_PIXELS)
    if stack and not channels and 4 * shape[2] < min(shape[:2]):
        warn(f"{path} was read as {shape[0]} slices of {size_text(shape[1:])}; if the slices are last, put them first.")
    pixels = Stored(path, shape, array.dtype, lambda key: array.fetch((0,) * batch + key))
    picture = Picture(pixels if stack else np.asarray(pixels), white=full_scale(array.dtype), stack=stack)
    if channels and shape[-1] == 1:
        picture.pixels = channels_of(picture.pixels, 0)
    elif channels and shape[-1] == 4:
        picture.split_alpha()
    steps = np.asarray(array.attrs.get("spacing", ()))
    if steps.shape == (3,) and steps.dtype.kind in "iuf" and (steps > 0).all():
        picture.spacing, picture.unit = tuple(steps.tolist()), str(array.attrs.get("spacing_unit", "")) or None
    return picture
