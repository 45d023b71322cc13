"""Recognising a format from a file's first bytes."""

import re
import zlib
from pathlib import Path

from pnp.errors import InputError
from pnp.io.failures import reading

_HEAD_BYTES = 4096  # past the furthest signature, HDF5's after a user block
_NIFTI_HEAD_BYTES = 512
_DICOM_HEAD_BYTES = 132
_OLD_MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".ali")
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
    "heic": rb".{4}ftyp(hei[cxms]|hev[cxms]|mif1|msf1)",
    "mrc": rb".{208}MAP[ \0][\x44\x11\0]",  # then a stamp for the byte order, which no text has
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
    # BART's data, MATLAB's version 4 and MRC from before 2000 have no signature.
    if suffix == ".cfl" or (suffix == ".hdr" and path.with_suffix(".cfl").exists()):
        return "cfl"
    if suffix == ".mat" and b"\0" in head[:4]:
        return "mat"
    if suffix in _OLD_MRC_SUFFIXES and b"\0" in head[:4]:
        return "mrc"
    return "text"


def dicom_files(folder: Path) -> list[Path]:
    """Those directly in `folder`, whatever their names, but for its index and hidden files."""
    with reading(folder):
        visible = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    return sorted(path for path in visible if path.name.upper() != "DICOMDIR" and _is_dicom(path))


def _is_dicom(path: Path) -> bool:
    if path.suffix.lower() == ".dcm":  # a damaged slice must be reported, not passed over
        return True
    with reading(path), path.open("rb") as file:
        return bool(re.match(_SIGNATURES["dicom"], file.read(_DICOM_HEAD_BYTES), re.DOTALL))


def _is_zipped_nifti(head: bytes) -> bool:
    if not head.startswith(_GZIP):
        return False
    unzip = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)  # the 16 asks for gzip's header
    return bool(re.match(_SIGNATURES["nifti"], unzip.decompress(head, _NIFTI_HEAD_BYTES), re.DOTALL))
