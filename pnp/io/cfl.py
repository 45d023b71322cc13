"""BART's pair of files: dimensions as text in .hdr, and column-major complex64 in .cfl."""

import re
from math import prod
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.detect import reading
from pnp.io.limits import check_holds, check_size, size_text

DIMENSIONS, COIL_AXIS, MAP_AXIS, SLICE_AXIS = 16, 3, 4, 13


def parse_header(text: str, source: object) -> tuple[int, ...]:
    """All 16 dimensions."""
    after = re.split(r"#\s*Dimensions", text, maxsplit=1)[-1]
    words = next((line.split() for line in after.splitlines() if line.strip() and not line.startswith("#")), [])
    if not 0 < len(words) <= DIMENSIONS or not all(re.fullmatch(r"[1-9][0-9]{0,17}", word) for word in words):
        raise InputError(f"{source} is not a BART header; it needs '# Dimensions', then 1 to 16 positive integers.")
    return (*map(int, words), *[1] * (DIMENSIONS - len(words)))


def read_cfl(path: Path) -> np.ndarray:
    """The array, with all 16 axes."""
    data = path if path.suffix.lower() == ".cfl" else path.with_suffix(".cfl")
    header = next((p for p in (path.with_suffix(".hdr"), path.with_suffix(".HDR")) if p.is_file()), None)
    if header is None:
        raise InputError(f"{path} has no header; put {path.stem}.hdr beside it.")
    with reading(path):
        with header.open(encoding="utf-8-sig", errors="replace") as file:
            shape = parse_header(file.read(2**16), header)
        check_holds(data, 8 * prod(shape))
        used = [n for n in shape if n > 1]
        if data.stat().st_size != 8 * prod(shape):
            raise InputError(f"{data} holds more than the {size_text(used)} values in {header}; use its own header.")
        check_size(data, used)
        return np.fromfile(data, "<c8").reshape(shape, order="F")


def write_cfl(data: Path, header: Path, pixels: np.ndarray, stack: bool) -> None:
    shape = list(pixels.shape[stack:])
    shape += [1] * (DIMENSIONS - len(shape))
    if stack:
        shape[SLICE_AXIS] = len(pixels)
        pixels = np.moveaxis(pixels, 0, -1)
    header.write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n")
    data.write_bytes(pixels.astype("<c8").tobytes(order="F"))
