"""Reading TIFF, with ImageJ and OME stacks, one slice at a time."""

import re
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from pnp.errors import InputError
from pnp.io import orientation
from pnp.io.failures import captured_log, warn
from pnp.io.limits import MAX_PIXELS, check_holds, check_size, size_text
from pnp.io.picture import Picture, full_scale
from pnp.io.raster import read_raster
from pnp.io.stored import stack_of
from pnp.io.tiff_scale import read_scale

_DAMAGE = re.compile(
    "corrupt|invalid (page )?offset|failed to (read|reshape)|missing|incorrect (Strip|Tile)",
)
_PREMULTIPLIED = (EXTRASAMPLE.ASSOCALPHA,)
_STRAIGHT = (EXTRASAMPLE.UNASSALPHA,)


def open_tiff(path: Path, files: ExitStack) -> Picture:
    tiff = _open_undamaged(path, files)
    series = max(tiff.series, key=lambda each: each.keyframe.size)
    page = series.keyframe
    check_size(path, (page.imagedepth, page.imagelength, page.imagewidth), MAX_PIXELS)
    if _needs_colour_conversion(page):
        return read_raster(path)
    axes = _axes_of_pages(path, series)
    parts = _parts_of_stack(path, tiff, series, axes)
    channels = axes.get("C", 1)
    count = len(parts) * prod(axes.values()) // channels
    turn = page.tags.valueof("Orientation", orientation.AS_STORED)

    def read(index: int) -> np.ndarray:
        if len(parts) > 1:
            planes = [_read_page(path, parts[index], 0)]
        elif list(axes)[:1] == ["C"]:  # all slices of one channel, then those of the next
            planes = [_read_page(path, series, c * count + index) for c in range(channels)]
        else:
            planes = [_read_page(path, series, index * channels + c) for c in range(channels)]
        pixels = _intensities(np.concatenate(planes, axis=-1), page, tiff.is_imagej)
        if pixels.shape[-1] == 1:
            pixels = pixels[..., 0]
        return orientation.upright(pixels, turn)

    first = read(0)
    picture = Picture(
        first,
        white=full_scale(first.dtype),
        stack=count > 1,
        profile=page.iccprofile,
        ome=tiff.is_ome,
        hyperstack=channels > 1,
    )
    if picture.stack:
        picture.pixels = stack_of(path, (count, *first.shape), first.dtype, read)
    if "T" in axes:
        picture.frame_interval = float((tiff.imagej_metadata or {}).get("finterval", 0))
    is_packed = page.bitspersample in range(9, 32) and page.bitspersample != 16
    if first.dtype.kind == "u" and is_packed:
        picture.bits = page.bitspersample
        picture.white = 2.0**page.bitspersample - 1
    if page.extrasamples[-1:] in (_PREMULTIPLIED, _STRAIGHT):
        picture.split_alpha()
    read_scale(picture, tiff, page, transposed=turn in orientation.TRANSPOSED)
    return picture


def _open_undamaged(path: Path, files: ExitStack) -> Any:
    with captured_log("tifffile") as log:
        tiff = files.enter_context(tifffile.TiffFile(path))
        has_pages = bool(tiff.series)
    # tifffile logs a broken chain of pages and carries on with the part that it has.
    for line in log:
        if _DAMAGE.search(line) and "TiffTag" not in line:
            raise ValueError(re.sub(r"<.*> ", "", line))
    if not has_pages:
        raise ValueError("no pages")
    return tiff


def _needs_colour_conversion(page: Any) -> bool:
    """As CMYK, Lab and plain YCbCr do. A JPEG's YCbCr is decoded to RGB in any case."""
    is_jpeg = page.compression in (COMPRESSION.OJPEG, COMPRESSION.JPEG)
    if page.photometric == PHOTOMETRIC.YCBCR and is_jpeg:
        return False
    return bool(page.photometric > PHOTOMETRIC.PALETTE)


def _axes_of_pages(path: Path, series: Any) -> dict[str, int]:
    """The axes along which pages follow one another, slowest first, with their lengths."""
    axes = {}
    for axis, length in zip(series.axes, series.shape, strict=True):
        if axis not in "YXS" and length > 1:
            axes[axis] = length
    page = series.keyframe
    is_whole_pages = page.imagedepth <= 1 and prod(axes.values()) * page.size == series.size
    if len(axes.keys() - {"C"}) > 1 or not is_whole_pages:
        raise InputError(
            f"{path} has axes {series.axes} ({size_text(series.shape)}); save one stack of pages a file.",
        )
    return axes


def _parts_of_stack(path: Path, tiff: Any, series: Any, axes: dict[str, int]) -> list[Any]:
    """`series` alone; or, since pages appended one by one each form a series, all like it."""
    parts = [series]
    if not axes and not tiff.is_ome:
        wanted = (series.shape, series.keyframe.dtype)
        parts = [each for each in tiff.series if (each.shape, each.dtype) == wanted]
    taken = {id(part) for part in parts}
    left_out = [each for each in tiff.series if id(each) not in taken]
    if not all(each.keyframe.is_reduced for each in left_out):  # a thumbnail is no loss
        warn(f"{path} holds several separate images; only the first of the largest was read.")
    return parts


def _read_page(path: Path, series: Any, index: int) -> np.ndarray:
    """One page, as (H, W, samples)."""
    model = series.keyframe
    if series.dataoffset is not None:  # beyond 4 GB, ImageJ describes only the first page
        check_holds(path, series.dataoffset + series.nbytes)
        stored_type = model.dtype.newbyteorder(series.parent.byteorder)
        offset = series.dataoffset + index * model.nbytes
        values = np.fromfile(path, stored_type, model.size, offset=offset).astype(model.dtype)
    else:
        page = series[index]
        if page.parent is series.parent:  # OME may keep pages in other files
            strips = zip(page.dataoffsets, page.databytecounts, strict=True)
            check_holds(path, max(offset + length for offset, length in strips))
        if model.compression == COMPRESSION.NONE:
            check_holds(path, model.size * np.min(model.bitspersample) // 8)
        values = page.asarray()
    # The first axis of `shaped` counts the samples that are stored as separate planes.
    samples_last = np.moveaxis(values.reshape(model.shaped), 0, -1)
    return samples_last.reshape(model.imagelength, model.imagewidth, -1)


def _intensities(samples: np.ndarray, page: Any, is_imagej: bool) -> np.ndarray:
    """What the stored samples stand for, with straight alpha."""
    # ImageJ's palette only tints measured values for display.
    if page.photometric == PHOTOMETRIC.PALETTE and not is_imagej:
        return _looked_up(samples, page.colormap)
    bits = page.bitspersample
    if not isinstance(bits, int):  # it differs by channel, and tifffile has widened them
        bits = 8
    if bits < 8:
        samples = np.rint(samples * (255 / (2**bits - 1))).astype(np.uint8)
        bits = 8
    # The sum of a value and its inverse; for signed integers, that of x and ~x.
    top = {"u": 2**bits - 1, "i": -1}.get(samples.dtype.kind, 1)
    # A missing tag reads as MINISWHITE too.
    if page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags:
        samples[..., 0] = top - samples[..., 0]
    if page.extrasamples[-1:] == _PREMULTIPLIED and top > 0:
        alpha = samples[..., -1:]
        colour = samples[..., :-1] / np.where(alpha > 0, alpha / top, 1)
        if samples.dtype.kind != "f":
            colour = np.rint(colour).clip(0, top)
        samples[..., :-1] = colour
    return samples


def _looked_up(samples: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    if colormap.max() > 255:  # it should have 16 bits, but some writers give it 8
        colormap = colormap >> 8
    palette = colormap.T.astype(np.uint8)
    if (palette == palette[:, :1]).all():  # greys
        palette = palette[:, :1]
    colours = palette[samples[..., 0].astype(int)]
    return np.concatenate([colours, samples[..., 1:].astype(np.uint8)], axis=-1)
