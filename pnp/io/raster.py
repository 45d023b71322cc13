"""PNG, JPEG, BMP, WebP, GIF and PGM/PPM. Pillow cuts 16-bit colour to 8 bits, so it decodes neither PNG nor PPM."""

import io
import logging
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.detect import warn
from pnp.io.limits import DEFLATE_RATIO, MAX_PIXELS, check_holds, check_size
from pnp.io.picture import Picture, full_scale, upright

_ORIENTATION = 274
_INCH = 0.0254


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Collect what a decoder logs, which would otherwise reach the terminal."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logging.getLogger(name).addFilter(keep)
    try:
        yield messages
    finally:
        logging.getLogger(name).removeFilter(keep)


def read_raster(path: Path) -> Picture:
    from PIL import Image

    pillow_limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # ours is higher, and is checked next
    try:
        with Image.open(path) as image:
            check_size(path, image.size[::-1], MAX_PIXELS)
            return _decode(path, image)
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit


def _decode(path: Path, image: Any) -> Picture:
    profile, dpi = image.info.get("icc_profile"), image.info.get("dpi")
    if image.format in ("PNG", "JPEG", "BMP"):
        check_holds(path, prod(image.size) / DEFLATE_RATIO / (8 if image.mode in ("1", "L", "P") else 1))
    if image.format != "MPO" and getattr(image, "is_animated", False):  # MPO is a phone's JPEG with a preview
        warn(f"{path} has several frames and only the first was read; save a multi-page TIFF to restore them all.")
    if image.format == "PNG":
        from imagecodecs import png_decode

        data = path.read_bytes()
        with captured_log("imagecodecs"):
            pixels = png_decode(data)
        # Pillow decodes the whole PNG again to look for EXIF.
        orientation = image.getexif().get(_ORIENTATION, 1) if b"eXIf" in data else 1
    else:
        image.load()
        orientation = image.getexif().get(_ORIENTATION, 1)
        if image.mode in ("CMYK", "LAB"):
            warn(f"{path} is {image.mode} and was converted to 8-bit RGB; the result will be RGB too.")
            image, profile = _to_srgb(image, profile), None
        mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
        pixels = np.array(image.convert(mode))
    picture = Picture(upright(pixels, orientation), white=full_scale(pixels.dtype), profile=profile)
    if image.format == "PNG":
        picture.colour_chunks = tuple(_colour_chunks(data))
    elif image.format in ("JPEG", "MPO") and (exif := image.getexif()):
        exif.pop(_ORIENTATION, None)
        with suppress(Exception):  # cameras write tags that cannot be written back, and the pixels matter more
            picture.exif = exif.tobytes()
    if dpi and min(dpi) > 0:
        x, y = map(float, dpi)
        picture.dpi = (y, x) if orientation in (5, 6, 7, 8) else (x, y)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        picture.split_alpha()
    if image.mode == "P" and picture.pixels.ndim == 3 and (picture.pixels == picture.pixels[..., :1]).all():
        picture.pixels, picture.profile = picture.pixels[..., 0], None
    return picture


def _colour_chunks(data: bytes) -> Iterator[bytes]:
    start = 8
    while (kind := data[start + 4 : start + 8]) not in (b"IDAT", b""):
        end = start + 8 + int.from_bytes(data[start : start + 4])
        if kind in (b"gAMA", b"cHRM", b"sRGB"):
            yield data[start + 4 : end]
        start = end + 4


def _to_srgb(image: Any, profile: bytes | None) -> Any:
    from PIL import ImageCms

    if not profile:
        return image.convert("RGB")
    return ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB")


def read_pnm(path: Path) -> Picture:
    with path.open("rb") as file:
        header = re.match(rb"P(\d)" + rb"(?:\s|#[^\r\n]*+)+(\d+)" * 3 + rb"\s", file.read(2**16))
    if header is None or not 0 < int(header[4]) < 2**16:
        raise ValueError("bad PGM or PPM header")
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = np.dtype("u1" if white < 256 else ">u2")
    check_size(path, shape[:2], MAX_PIXELS)
    check_holds(path, header.end() + prod(shape) * (dtype.itemsize if kind > 3 else 1))
    if kind > 3:
        values = np.fromfile(path, dtype, prod(shape), offset=header.end())
    else:
        values = np.array(re.sub(rb"#.*", b"", path.read_bytes()[header.end() :]).split(), dtype)
    return Picture(values.reshape(shape).astype(dtype.newbyteorder("=")), white=float(white))


def write_pnm(path: Path, pixels: np.ndarray, white: int) -> None:
    header = f"P{5 if pixels.ndim == 2 else 6}\n{pixels.shape[1]} {pixels.shape[0]}\n{white}\n"
    path.write_bytes(header.encode() + pixels.astype("u1" if white < 256 else ">u2").tobytes())


def write_png(path: Path, pixels: np.ndarray, like: Picture) -> None:
    from imagecodecs import png_encode

    chunks = list(like.colour_chunks)
    if like.profile:
        chunks.append(b"iCCPICC profile\0\0" + zlib.compress(like.profile))
    if like.dpi:
        chunks.append(b"pHYs" + struct.pack(">IIB", *(min(round(d / _INCH), 2**31 - 1) for d in like.dpi), 1))
    extra = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    data = bytes(png_encode(np.ascontiguousarray(pixels)))
    path.write_bytes(data[:33] + extra + data[33:])  # after the signature and IHDR


def write_pillow(path: Path, kind: str, pixels: np.ndarray, like: Picture) -> None:
    from PIL import Image

    options: dict[str, Any] = {"icc_profile": like.profile, "dpi": like.dpi, "exif": like.exif}
    options |= {"lossless": True, "exact": True} if kind == "webp" else {"quality": 95, "subsampling": 0}
    data = io.BytesIO()  # given a real file, Pillow can miss a short write
    Image.fromarray(pixels).save(data, kind, **{key: value for key, value in options.items() if value is not None})
    path.write_bytes(data.getbuffer())
