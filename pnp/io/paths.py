"""What a file's name says. Nothing here needs NumPy."""

import os
import re
from pathlib import Path

from pnp.errors import InputError

Spec = str | Path  # a path, or `FILE:name` for one array in a file

# The extension chooses the format of an output only. Inputs are recognised by their content.
OUTPUT_FORMATS = {
    ".png": "png",
    ".jpeg": "jpeg",
    ".tiff": "tiff",
    ".bmp": "bmp",
    ".webp": "webp",
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".hdf5": "hdf5",
    ".cfl": "cfl",
    ".jpg": "jpeg",
    ".tif": "tiff",
    ".h5": "hdf5",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".mrc": "mrc",
    ".mrcs": "mrc",
    ".pgm": "pnm",
    ".ppm": "pnm",
    ".pnm": "pnm",
}
ARRAY_FORMATS = frozenset({"npy", "npz", "mat", "hdf5", "cfl"})  # these store any values unchanged
STACK_FORMATS = ARRAY_FORMATS | {"tiff", "nifti", "mrc"}
IMAGE_SUFFIXES = (
    *OUTPUT_FORMATS,
    *(".jfif", ".jpe", ".pbm", ".gif", ".heic", ".heif", ".avif"),
    *(".dcm", ".dicom", ".ima"),
    *(".mrc.gz", ".mrc.bz2", ".map", ".map.gz"),
)


def split_spec(spec: Spec) -> tuple[Path, str | None]:
    """Split ``FILE:name`` into an existing file and the name of an array in it.

    Parameters
    ----------
    spec : str or Path
        A path, with or without ``:name``. A colon may also be part of either.

    Returns
    -------
    path : Path
        The longest start of `spec` that is a file.
    name : str or None
        The rest, if there is any.

    Raises
    ------
    InputError
        If there is no such file.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Path(folder, "scan.h5").touch()
    ...     path, name = split_spec(f"{folder}/scan.h5:exchange/data")
    >>> path.name, name
    ('scan.h5', 'exchange/data')
    """
    text = os.path.expanduser(spec)
    colons = [position for position, letter in enumerate(text) if letter == ":"]
    for cut in [len(text), *reversed(colons)]:
        if os.path.isfile(text[:cut]):
            return Path(text[:cut]), text[cut + 1 :] or None
    if os.path.isfile(text + ".cfl"):  # BART's own tools take the name without its extension
        return Path(text + ".cfl"), None
    if os.path.exists(text):
        raise InputError(f"{spec} is a folder or a device, not a file; name a file.")
    raise InputError(f"{spec} does not exist; check the path.")


def split_folder(spec: Spec) -> tuple[Path, str | None] | None:
    """``FOLDER`` or ``FOLDER:series`` in its two parts; None if `spec` is neither."""
    text = os.path.expanduser(spec)
    if os.path.isdir(text):
        return Path(text), None
    folder, _, series = text.rpartition(":")
    if re.fullmatch(r"[\d.]+", series) and os.path.isdir(folder) and not os.path.exists(text):
        return Path(folder), series
    return None


def output_format(path: Path) -> str:
    for suffix, name in OUTPUT_FORMATS.items():
        if path.name.lower().endswith(suffix):
            return name
    suffixes = " ".join(OUTPUT_FORMATS)
    raise InputError(f"{path} has no extension that can be written; end it in one of {suffixes}.")
