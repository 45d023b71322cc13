"""Recognising a format from a file's first bytes."""

import re
import zlib
from pathlib import Path

from pnp.errors import InputError
from pnp.io.failures import reading

_HEAD_BYTES = 4096  # past the furthest signature, HDF5's after a user block
_NIFTI_HEAD_BYTES = 512
_GZIP = b"\x1f\x8b\x08"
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


def detect(path: Path) -> str:
    """A key of `_SIGNATURES`, or "cfl", or else "text"."""
    suffix = path.suffix.lower()
    with reading(path), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if suffix != ".cfl" and _is_zipped_nifti(head):
            return "nifti"
    if not head:
        raise InputError(f"{path} is empty; copy or export it again.")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    # BART's data and MATLAB's version 4 have no signature.
    if suffix == ".cfl" or (suffix == ".hdr" and path.with_suffix(".cfl").exists()):
        return "cfl"
    if suffix == ".mat" and b"\0" in head[:4]:
        return "mat"
    return "text"


def _is_zipped_nifti(head: bytes) -> bool:
    if not head.startswith(_GZIP):
        return False
    unzip = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)  # the 16 asks for gzip's header
    return bool(re.match(_SIGNATURES["nifti"], unzip.decompress(head, _NIFTI_HEAD_BYTES), re.DOTALL))
