"""JPEG, BMP, WebP, GIF and PBM through Pillow, which also reads the header of a PNG."""

import io
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io import orientation, png
from pnp.io.failures import warn
from pnp.io.limits import DEFLATE_RATIO, MAX_PIXELS, check_holds, check_size
from pnp.io.picture import Picture, full_scale

# Close to lossless, with colour at full resolution, so that restored detail is not lost again.
_JPEG_OPTIONS = {"quality": 95, "subsampling": 0}
_WEBP_OPTIONS = {"lossless": True, "exact": True}  # "exact" keeps the colour of clear pixels


def read_raster(path: Path) -> Picture:
    from PIL import Image

    pillows_limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None  # ours is higher, and is checked next
    try:
        with Image.open(path) as image:
            _check_header(path, image)
            return _decode(path, image)
    finally:
        Image.MAX_IMAGE_PIXELS = pillows_limit


def _check_header(path: Path, image: Any) -> None:
    check_size(path, (image.height, image.width), MAX_PIXELS)
    if image.format in ("PNG", "JPEG", "BMP"):
        least_bytes = prod(image.size) / DEFLATE_RATIO
        if image.mode in ("1", "L", "P"):  # these may have one bit a pixel
            least_bytes /= 8
        check_holds(path, least_bytes)
    # MPO is a phone's JPEG with a preview.
    if image.format != "MPO" and getattr(image, "is_animated", False):
        warn(
            f"{path} has several frames and only the first was read; save a multi-page TIFF to restore them all.",
        )


def _decode(path: Path, image: Any) -> Picture:
    dpi = image.info.get("dpi")
    if image.format == "PNG":
        picture, turn = _decode_png(path, image)
    else:
        picture, turn = _decode_by_pillow(path, image)
    picture.pixels = orientation.upright(picture.pixels, turn)
    picture.white = full_scale(picture.pixels.dtype)
    if getattr(image, "quantization", None):
        steps = np.array(image.quantization[min(image.quantization)], float).reshape(8, 8).clip(1)
        picture.jpeg_steps = steps.T if turn in orientation.TRANSPOSED else steps
    if dpi and min(dpi) > 0:
        picture.dpi = (float(dpi[0]), float(dpi[1]))
        if turn in orientation.TRANSPOSED:
            picture.dpi = picture.dpi[::-1]
    if picture.pixels.shape[2:] in ((2,), (4,)):
        picture.split_alpha()
    colours = picture.pixels
    if image.mode == "P" and colours.ndim == 3 and (colours == colours[..., :1]).all():
        picture.pixels = colours[..., 0]  # a palette of greys
        picture.profile = None  # it was for RGB
    return picture


def _decode_png(path: Path, image: Any) -> tuple[Picture, int]:
    """The picture as stored, and its orientation."""
    data = path.read_bytes()
    picture = Picture(png.decode(data), profile=image.info.get("icc_profile"))
    picture.colour_chunks = png.colour_chunks(data)
    if b"eXIf" not in data:  # Pillow would decode the whole PNG again to look for it
        return picture, orientation.AS_STORED
    return picture, image.getexif().get(orientation.TAG, orientation.AS_STORED)


def _decode_by_pillow(path: Path, image: Any) -> tuple[Picture, int]:
    """The picture as stored, and its orientation."""
    profile = image.info.get("icc_profile")
    image.load()
    turn = image.getexif().get(orientation.TAG, orientation.AS_STORED)
    if image.mode in ("CMYK", "LAB"):
        warn(f"{path} is {image.mode} and was converted to 8-bit RGB; the result will be RGB too.")
        image = _to_srgb(image, profile)
        profile = None
    mode = "RGB"
    if image.mode in ("1", "L", "LA"):
        mode = "L"
    if image.has_transparency_data:
        mode += "A"
    picture = Picture(np.array(image.convert(mode)), profile=profile)
    if image.format in ("JPEG", "MPO") and image.getexif():
        exif = image.getexif()
        exif.pop(orientation.TAG, None)
        # Cameras write tags that cannot be written back, and the pixels matter more.
        with suppress(Exception):
            picture.exif = exif.tobytes()
    return picture, turn


def _to_srgb(image: Any, profile: bytes | None) -> Any:
    from PIL import ImageCms

    if not profile:
        return image.convert("RGB")
    srgb = ImageCms.createProfile("sRGB")
    return ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")


def write_raster(path: Path, kind: str, pixels: np.ndarray, like: Picture) -> None:
    from PIL import Image

    metadata = {"icc_profile": like.profile, "dpi": like.dpi, "exif": like.exif}
    options: dict[str, Any] = {name: value for name, value in metadata.items() if value is not None}
    if kind == "webp":
        options |= _WEBP_OPTIONS
    elif kind == "jpeg":
        options |= _JPEG_OPTIONS
    data = io.BytesIO()  # given a real file, Pillow can miss a short write
    Image.fromarray(pixels).save(data, kind, **options)
    path.write_bytes(data.getbuffer())
