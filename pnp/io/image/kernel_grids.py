"""Grids of kernels in files. Arrays and TIFFs have four axes; a PNG is a mosaic whose text says how it is divided."""

import json
import math
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS
from pnp.io.destinations import atomic
from pnp.io.detect import detect
from pnp.io.failures import reading
from pnp.io.image.kernels import array_values, split_formula
from pnp.io.images import grey, read_image
from pnp.io.limits import size_text
from pnp.io.paths import Spec, split_spec

_FORMAT = "pnp-restore-kernel-grid"
_VERSION = 1
_PNG_WHITE = 65535
_HOW = "save the kernels as an array or a TIFF of (rows, columns, height, width)"


def read_kernel_grid(spec: Spec) -> np.ndarray:
    """(rows, columns, h, w). A plain stack holds a square grid, row by row."""
    kernels = _stored(spec)
    if kernels.ndim == 3 and math.isqrt(len(kernels)) ** 2 == len(kernels):
        kernels = kernels.reshape(math.isqrt(len(kernels)), -1, *kernels.shape[1:])
    if kernels.ndim != 4:
        raise InputError(f"{spec} is {size_text(kernels.shape)}, which does not say how its kernels lie; {_HOW}.")
    if not np.isfinite(kernels).all():
        raise InputError(f"{spec} holds NaN or infinite values; replace them with 0.")
    return kernels


def holds_grid(spec: Spec) -> bool:
    """Whether it is one as `write_kernel_grid` saves them. For a stack, four axes may as well be channels and depth."""
    if split_formula(spec):
        return False
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        return array_values(spec, path, name).ndim == 4
    return _division(path) is not None


def write_kernel_grid(path: Path, kernels: np.ndarray, overwrite: bool) -> None:
    """As .npy, .tif or .png. In a PNG, each kernel has its own peak at white."""
    division = {"format": _FORMAT, "version": _VERSION, "rows": kernels.shape[0], "columns": kernels.shape[1]}
    with atomic(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, kernels)
        elif path.suffix.lower() == ".png":
            text = PngImagePlugin.PngInfo()
            text.add_text(_FORMAT, json.dumps(division))
            Image.fromarray(np.rint(_PNG_WHITE * as_picture(kernels)).astype(np.uint16)).save(file, "PNG", pnginfo=text)
        else:
            tifffile.imwrite(file, kernels.astype(np.float32), photometric="minisblack", metadata=division)


def as_picture(kernel: np.ndarray) -> np.ndarray:
    """On [0, 1]. A grid's kernels stand side by side, and a 3-D kernel is seen from above."""
    if kernel.ndim == 4:
        return np.block([[as_picture(each) for each in row] for row in kernel])
    plane = kernel.reshape(-1, *kernel.shape[-2:]).max(0).clip(0)
    return plane / plane.max()


def _stored(spec: Spec) -> np.ndarray:
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        return array_values(spec, path, name, squeezed=False)
    if detect(path) == "tiff":
        _division(path)
        with reading(path), tifffile.TiffFile(path) as file:
            series = file.series[0]
            if not series.axes.endswith("S"):  # which are colours
                return series.asarray().astype(np.float64)
    picture = read_image(spec)
    values = picture.pixels.astype(np.float64)
    if len(picture.slice_shape) > 2:
        values = grey(values, spec)
    if division := _division(path):
        rows, columns = division
        if values.ndim != 2 or values.shape[0] % rows or values.shape[1] % columns:
            raise InputError(f"{spec} was cropped or resized, and no longer holds {rows}×{columns} kernels; {_HOW}.")
        return values.reshape(rows, len(values) // rows, columns, -1).swapaxes(1, 2)
    return values


def _division(path: Path) -> tuple[int, int] | None:
    """The rows and columns that one of our own files records."""
    with reading(path):
        division = {}
        if detect(path) == "raster":
            with Image.open(path) as image:
                division = json.loads(image.info.get(_FORMAT, "{}"))
        elif detect(path) == "tiff":
            with tifffile.TiffFile(path) as file:
                division = (file.shaped_metadata or [{}])[0]
        if division.get("format") != _FORMAT:
            return None
        if division["version"] > _VERSION:
            raise InputError(f"{path}: written in format version {division['version']}; upgrade pnp-restore.")
        return max(int(division["rows"]), 1), max(int(division["columns"]), 1)
