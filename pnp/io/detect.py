"""Recognising a format from a file's first bytes, and turning a decoder's failure into a message."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pnp.errors import InputError, InputWarning

_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "npz": rb"PK(\x03\x04|\x05\x06)",
    "mat73": rb"MATLAB.{506}\x89HDF",
    "mat": rb"MATLAB.{120}(IM|MI)",
    "hdf5": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    "dicom": rb".{128}DICM",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "nifti": rb".{344}n\+1\0|.{4}n\+2\0",
    "pnm": rb"P[2356]\s",
    "raster": rb"\x89PNG|\xff\xd8\xff|BM.{12}.\0\0\0|RIFF.{4}WEBP|GIF8[79]a|P[14]\s",
}


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Decoders raise nearly every type of exception on a damaged file, so all are caught."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read (permission denied); change its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory; crop or split it.") from error
    except Warning:
        raise  # the caller has asked for warnings as errors
    except Exception as error:
        cause = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        raise InputError(f"{path} is damaged, truncated or unsupported ({cause}); copy or export it again.") from error


def detect(path: Path) -> str:
    """A key of `_SIGNATURES`, or "cfl", or else "text"."""
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
        if head.startswith(b"\x1f\x8b\x08") and path.suffix.lower() != ".cfl":
            inner = zlib.decompressobj(wbits=31).decompress(head, 512)
            if re.match(_SIGNATURES["nifti"], inner, re.DOTALL):
                return "nifti"
    if not head:
        raise InputError(f"{path} is empty; copy or export it again.")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    # BART's data and MATLAB's version 4 have no signature.
    if path.suffix.lower() == ".cfl" or (path.suffix.lower() == ".hdr" and path.with_suffix(".cfl").exists()):
        return "cfl"
    return "mat" if path.suffix.lower() == ".mat" and b"\0" in head[:4] else "text"
