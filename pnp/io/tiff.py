"""TIFF, with ImageJ and OME stacks, one slice at a time."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from pnp.errors import InputError
from pnp.io.detect import warn
from pnp.io.limits import MAX_PIXELS, check_holds, check_size, size_text
from pnp.io.picture import Picture, full_scale, stack_of, upright
from pnp.io.raster import captured_log, read_raster

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_PREMULTIPLIED, _STRAIGHT = 1, 2
_MICRONS = {"nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_DAMAGE = re.compile("corrupt|invalid (page )?offset|failed to (read|reshape)|missing|incorrect (Strip|Tile)")


def open_tiff(path: Path, files: ExitStack) -> Picture:
    with captured_log("tifffile") as log:
        tiff: Any = files.enter_context(tifffile.TiffFile(path))
        every = tiff.series
    # tifffile logs a broken chain of pages and carries on with the part that it has.
    damage = [line for line in log if _DAMAGE.search(line) and "TiffTag" not in line]
    if damage or not every:
        raise ValueError(re.sub(r"<.*> ", "", damage[0]) if damage else "no pages")
    series = max(every, key=lambda s: s.keyframe.size)
    page = series.keyframe
    check_size(path, (page.imagedepth, page.imagelength, page.imagewidth), MAX_PIXELS)
    if page.photometric > _PALETTE and not (page.photometric == _YCBCR and page.compression in (6, 7)):
        return read_raster(path)  # CMYK, Lab and plain YCbCr
    axes = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS" and n > 1}
    if len(axes.keys() - {"C"}) > 1 or page.imagedepth > 1 or prod(axes.values()) * page.size != series.size:
        raise InputError(f"{path} has axes {series.axes} ({size_text(series.shape)}); save one stack of pages a file.")
    # Pages that were appended one by one each form a series.
    parts = [series] if axes or tiff.is_ome else [s for s in every if (s.shape, s.dtype) == (series.shape, page.dtype)]
    if any(not s.keyframe.is_reduced for s in every if all(s is not part for part in parts)):
        warn(f"{path} holds several separate images; only the first of the largest was read.")
    channels = axes.get("C", 1)
    count = len(parts) * prod(axes.values()) // channels
    orientation = page.tags.valueof("Orientation", 1)

    def read(i: int) -> np.ndarray:
        if len(parts) > 1:
            planes = [_plane(path, parts[i], 0)]
        else:
            along, across = (1, count) if next(iter(axes), "") == "C" else (channels, 1)
            planes = [_plane(path, series, i * along + c * across) for c in range(channels)]
        pixels = _interpret(np.concatenate(planes, axis=-1), page, tiff.is_imagej)
        return upright(pixels[..., 0] if pixels.shape[-1] == 1 else pixels, orientation)

    first = read(0)
    pixels = stack_of(path, (count, *first.shape), first.dtype, read) if count > 1 else first
    picture = Picture(pixels, white=full_scale(first.dtype), stack=count > 1, profile=page.iccprofile)
    picture.ome, picture.hyperstack = tiff.is_ome, channels > 1
    if "T" in axes:
        picture.frame_interval = float((tiff.imagej_metadata or {}).get("finterval", 0))
    if first.dtype.kind == "u" and page.bitspersample in range(9, 32) and page.bitspersample != 16:
        picture.bits, picture.white = page.bitspersample, 2.0**page.bitspersample - 1
    if page.extrasamples[-1:] in ((_PREMULTIPLIED,), (_STRAIGHT,)):
        picture.split_alpha()
    _read_scale(picture, tiff, page, turned=orientation in (5, 6, 7, 8))
    return picture


def _plane(path: Path, series: Any, i: int) -> np.ndarray:
    """One page, as (H, W, samples)."""
    key = series.keyframe
    if series.dataoffset is not None:  # beyond 4 GB, ImageJ describes only the first page
        check_holds(path, series.dataoffset + series.nbytes)
        dtype = key.dtype.newbyteorder(series.parent.byteorder)
        values = np.fromfile(path, dtype, key.size, offset=series.dataoffset + i * key.nbytes).astype(key.dtype)
    else:
        page = series[i]
        if page.parent is series.parent:  # OME may keep pages in other files
            check_holds(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        if key.compression == 1:
            check_holds(path, key.size * np.min(key.bitspersample) // 8)
        values = page.asarray()
    return np.moveaxis(values.reshape(key.shaped), 0, -1).reshape(key.imagelength, key.imagewidth, -1)


def _interpret(samples: np.ndarray, page: Any, imagej: bool) -> np.ndarray:
    """Stored samples to intensities, with straight alpha."""
    if page.photometric == _PALETTE and not imagej:  # ImageJ's palette only tints measured values for display
        palette = (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).T.astype(np.uint8)
        palette = palette[:, :1] if (palette == palette[:, :1]).all() else palette
        return np.concatenate([palette[samples[..., 0].astype(int)], samples[..., 1:].astype(np.uint8)], axis=-1)
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
    if bits < 8:
        samples, bits = np.rint(samples * (255 / (2**bits - 1))).astype(np.uint8), 8
    top = {"u": 2**bits - 1, "i": -1}.get(samples.dtype.kind, 1)
    if page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags:
        samples[..., 0] = top - samples[..., 0]
    if page.extrasamples[-1:] == (_PREMULTIPLIED,) and top > 0:
        colour = samples[..., :-1] / np.where(samples[..., -1:] > 0, samples[..., -1:] / top, 1)
        samples[..., :-1] = colour if samples.dtype.kind == "f" else np.rint(colour).clip(0, top)
    return samples


def _read_scale(picture: Picture, tiff: Any, page: Any, turned: bool) -> None:
    ratios = (page.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution"))
    x, y = [r[0] / r[1] if isinstance(r, tuple) and r[1] else 0 for r in ratios][:: -1 if turned else 1]
    if min(x, y) > 0 and (per_inch := {2: 1.0, 3: 2.54}.get(page.resolutionunit)):
        picture.dpi = (x * per_inch, y * per_inch)
    if tiff.is_ome:
        node = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        sizes = node.attrib if node is not None else {}
        microns = {
            axis: float(sizes[key]) * _MICRONS.get(sizes.get(key + "Unit", "µm"), 1.0)
            for axis in "ZYX"
            if (key := f"PhysicalSize{axis}") in sizes
        }
        if dx := microns.get("X"):
            picture.spacing, picture.unit = (microns.get("Z") or dx, microns.get("Y") or dx, dx), "µm"
    elif tiff.is_imagej and {"spacing", "unit"} & (info := tiff.imagej_metadata).keys():
        picture.spacing = (abs(float(info.get("spacing", 1))) or 1.0, 1 / (y or 1), 1 / (x or 1))
        picture.unit = str(info["unit"]).replace("\\u00B5", "µ") if "unit" in info else None


def write_tiff(
    path: Path, slices: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, like: Picture
) -> None:
    """`shape` is that of all the slices: (Z, H, W) or (Z, H, W, C), with any alpha as the last channel."""
    count, height, width, channels = (*shape, 1)[:4]
    alpha = like.alpha is not None
    planes = like.hyperstack and channels > 1 and not alpha
    rgb = channels - alpha == 3 and not planes
    options: dict[str, Any] = {"photometric": "rgb" if rgb else "minisblack", "iccprofile": like.profile}
    axes = "ZYX"
    if planes:
        slices = (plane for pixels in slices for plane in np.moveaxis(pixels, -1, 0))
        axes, shape = "ZCYX", (count, channels, height, width)
    elif channels > 1:
        axes = "ZYXS"
        extra = [0] * (channels - alpha - (3 if rgb else 1)) + [_STRAIGHT] * alpha
        options |= {"planarconfig": "contig", "extrasamples": extra}
    if count == 1:
        axes, shape = axes[1:], shape[1:]
    timed = like.frame_interval is not None and count > 1
    if like.dpi:
        options |= {"resolution": like.dpi, "resolutionunit": "inch"}
    metadata: dict[str, Any] = {"axes": axes.replace("Z", "T") if timed else axes}
    fits_imagej = dtype.char in "BHf" and not alpha and ("S" not in axes or (rgb and dtype.char == "B"))
    imagej = bool(like.spacing or planes or timed) and fits_imagej and not like.ome
    ome = like.ome or (bool(like.spacing) and not imagej and dtype.char in "bBhHiIfd")
    if imagej and timed and like.frame_interval:
        metadata["finterval"] = like.frame_interval
    if like.spacing and imagej:
        metadata |= {} if timed else {"spacing": like.spacing[0]}
        if like.unit:
            metadata["unit"] = re.sub("[µμ]", "u", like.unit).encode("ascii", "backslashreplace").decode()
        options |= {"resolution": (1 / like.spacing[2], 1 / like.spacing[1]), "resolutionunit": "none"}
    elif like.spacing and ome:
        for axis, step in zip("ZYX", like.spacing, strict=True):
            metadata[f"PhysicalSize{axis}"] = step * _MICRONS.get(like.unit or "", 1.0)
    elif like.bits and not (imagej or ome):
        options["bitspersample"] = like.bits
    big = not imagej and prod(shape) * dtype.itemsize > 2**32 - 2**26
    with tifffile.TiffWriter(path, bigtiff=big, imagej=imagej, ome=ome) as writer:
        writer.write(slices, shape=shape, dtype=dtype, metadata=metadata, **options)
