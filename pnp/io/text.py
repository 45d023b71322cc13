"""Text files in whichever encoding they were saved."""

import codecs
import re
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import reading
from pnp.io.limits import MAX_TEXT_BYTES
from pnp.io.table import parse_table

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")  # which only a binary file has


def read_table(path: Path, *, column: bool = False) -> np.ndarray:
    """A 2-D float64 array. `column` says that one list is expected, which decides what `1,5` is."""
    with reading(path):
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
        text = _decode(raw)
        if _CONTROL_CHARACTER.search(text):
            raise InputError(
                f"{path} is not in a format that can be read; save it as PNG, TIFF, .npy or text.",
            )
        if len(raw) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_TEXT_BYTES:,} bytes for text; save it as .npy.",
            )
        return parse_table(text, path, column=column)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if _is_utf16(high=raw[1::2], low=raw[::2]):
        return raw.decode("utf-16-le", "replace")
    if _is_utf16(high=raw[::2], low=raw[1::2]):
        return raw.decode("utf-16-be", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")  # digits are the same in every code page


def _is_utf16(high: bytes, low: bytes) -> bool:
    """With no byte-order mark, it shows in that most letters have a high byte of 0."""
    return high.count(0) > len(high) / 2 and 0 not in low
