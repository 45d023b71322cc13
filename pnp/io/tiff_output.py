"""Writing TIFF, one slice at a time: plain, or as ImageJ or OME where the metadata need it."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE

from pnp.io.picture import Picture, channel_count
from pnp.io.tiff_scale import MICRONS

# The types that each can hold, by NumPy's letters.
_IMAGEJ_TYPES = "BHf"
_OME_TYPES = "bBhHiIfd"
_MOST_CLASSIC_BYTES = 2**32 - 2**26  # offsets have 32 bits, and the tags need room too


def write_tiff(
    path: Path,
    slices: Iterator[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    like: Picture,
) -> None:
    """`shape` is (Z, H, W) or (Z, H, W, C), with any alpha as the last channel."""
    count, height, width = shape[:3]
    channels = channel_count(shape[1:])
    has_alpha = like.alpha is not None
    as_planes = like.hyperstack and channels > 1 and not has_alpha
    is_timed = like.frame_interval is not None and count > 1

    options: dict[str, Any] = {"photometric": "minisblack", "iccprofile": like.profile}
    axes = "YX"
    if as_planes:
        axes = "CYX"
        shape = (count, channels, height, width)
        slices = (plane for pixels in slices for plane in np.moveaxis(pixels, -1, 0))
    elif channels > 1:
        axes = "YXS"
        options |= _interleaved(channels, has_alpha)
    if is_timed:
        axes = "T" + axes
    elif count > 1:
        axes = "Z" + axes
    else:
        shape = shape[1:]
    options["metadata"] = {"axes": axes}
    if like.dpi:
        options |= {"resolution": like.dpi, "resolutionunit": "inch"}

    is_byte_rgb = options["photometric"] == "rgb" and dtype == np.uint8
    fits_imagej = dtype.char in _IMAGEJ_TYPES and not has_alpha and ("S" not in axes or is_byte_rgb)
    needs_description = bool(like.spacing) or as_planes or is_timed
    as_imagej = needs_description and fits_imagej and not like.ome
    as_ome = like.ome or (bool(like.spacing) and not as_imagej and dtype.char in _OME_TYPES)
    if as_imagej:
        _describe_for_imagej(options, like, is_timed)
    elif as_ome:
        _describe_for_ome(options, like)
    elif like.bits:
        options["bitspersample"] = like.bits

    is_big = not as_imagej and prod(shape) * dtype.itemsize > _MOST_CLASSIC_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big, imagej=as_imagej, ome=as_ome) as writer:
        writer.write(slices, shape=shape, dtype=dtype, **options)


def _interleaved(channels: int, has_alpha: bool) -> dict[str, Any]:
    """The options for channels that are stored together in each pixel."""
    colours = channels - int(has_alpha)
    options: dict[str, Any] = {"planarconfig": "contig", "extrasamples": []}
    if colours == 3:
        options["photometric"] = "rgb"
    else:
        options["extrasamples"] += [EXTRASAMPLE.UNSPECIFIED] * (colours - 1)
    if has_alpha:
        options["extrasamples"].append(EXTRASAMPLE.UNASSALPHA)
    return options


def _describe_for_imagej(options: dict[str, Any], like: Picture, is_timed: bool) -> None:
    metadata = options["metadata"]
    if is_timed and like.frame_interval:
        metadata["finterval"] = like.frame_interval
    if not like.spacing:
        return
    dz, dy, dx = like.spacing
    if not is_timed:
        metadata["spacing"] = dz
    if like.unit:  # the description must be ASCII
        unit = re.sub("[µμ]", "u", like.unit)
        metadata["unit"] = unit.encode("ascii", "backslashreplace").decode()
    options["resolution"] = (1 / dx, 1 / dy)
    options["resolutionunit"] = "none"


def _describe_for_ome(options: dict[str, Any], like: Picture) -> None:
    if not like.spacing:
        return
    for axis, step in zip("ZYX", like.spacing, strict=True):
        options["metadata"][f"PhysicalSize{axis}"] = step * MICRONS.get(like.unit or "", 1.0)
