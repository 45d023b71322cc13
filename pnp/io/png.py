"""PNG's pixels and chunks. Pillow cuts 16-bit colour to 8 bits, so imagecodecs does the coding.

A chunk is its data's length, a type of four letters, the data, and a checksum. Here, a chunk's
"body" is its type and data.
"""

import struct
import zlib
from pathlib import Path

import numpy as np

from pnp.io.failures import captured_log
from pnp.io.picture import Picture

_SIGNATURE_BYTES = 8
_HEADER_BYTES = 33  # the signature and IHDR, which must come first
_COLOUR_TYPES = (b"gAMA", b"cHRM", b"sRGB")
_METRES_PER_INCH = 0.0254
_LARGEST_INTEGER = 2**31 - 1
_PER_METRE = 1  # the unit of pHYs


def decode(data: bytes) -> np.ndarray:
    from imagecodecs import png_decode

    with captured_log("imagecodecs"):
        return png_decode(data)


def colour_chunks(data: bytes) -> tuple[bytes, ...]:
    """The bodies of the chunks that give the gamma and primaries."""
    bodies: list[bytes] = []
    start = _SIGNATURE_BYTES
    while True:
        length = int.from_bytes(data[start : start + 4])
        chunk_type = data[start + 4 : start + 8]
        if chunk_type in (b"IDAT", b""):  # they come before the pixels
            return tuple(bodies)
        if chunk_type in _COLOUR_TYPES:
            bodies.append(data[start + 4 : start + 8 + length])
        start += 12 + length


def write_png(path: Path, pixels: np.ndarray, like: Picture) -> None:
    from imagecodecs import png_encode

    bodies = list(like.colour_chunks)
    if like.profile:
        bodies.append(b"iCCP" + b"ICC profile\0\0" + zlib.compress(like.profile))
    if like.dpi:
        x, y = (min(round(dots / _METRES_PER_INCH), _LARGEST_INTEGER) for dots in like.dpi)
        bodies.append(b"pHYs" + struct.pack(">IIB", x, y, _PER_METRE))
    metadata = b"".join(_chunk(body) for body in bodies)
    data = bytes(png_encode(np.ascontiguousarray(pixels)))
    path.write_bytes(data[:_HEADER_BYTES] + metadata + data[_HEADER_BYTES:])


def _chunk(body: bytes) -> bytes:
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
