"""Finding inputs and guarding outputs. Nothing here needs NumPy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pnp.errors import InputError

Spec = str | Path

# The extension chooses the format of an output only. Inputs are recognised by their content.
OUTPUT_FORMATS = {
    **{f".{name}": name for name in ("png", "jpeg", "tiff", "bmp", "webp", "npy", "npz", "mat", "hdf5", "cfl")},
    **{".jpg": "jpeg", ".tif": "tiff", ".h5": "hdf5", ".nii": "nifti", ".nii.gz": "nifti"},
    **{".pgm": "pnm", ".ppm": "pnm", ".pnm": "pnm"},
}
ARRAY_FORMATS = frozenset({"npy", "npz", "mat", "hdf5", "cfl"})
STACK_FORMATS = ARRAY_FORMATS | {"tiff", "nifti"}
IMAGE_SUFFIXES = (*OUTPUT_FORMATS, ".pbm", ".gif", ".dcm")


def split_spec(spec: Spec) -> tuple[Path, str | None]:
    """Split `FILE:name` into an existing file and the name of an array in it. A colon may be part of either."""
    text = os.path.expanduser(spec)
    for cut in range(len(text), 0, -1):
        if text[cut : cut + 1] in ("", ":") and os.path.isfile(text[:cut]):
            return Path(text[:cut]), text[cut + 1 :] or None
    if os.path.isfile(text + ".cfl"):  # BART's own tools take the name without its extension
        return Path(text + ".cfl"), None
    if os.path.exists(text):
        raise InputError(f"{spec} is a folder or a device, not a file; name a file.")
    raise InputError(f"{spec} does not exist; check the path.")


def output_format(path: Path) -> str:
    for suffix, name in OUTPUT_FORMATS.items():
        if path.name.lower().endswith(suffix):
            return name
    raise InputError(f"{path} has no extension that can be written; end it in one of {' '.join(OUTPUT_FORMATS)}.")


def check_destination(path: Spec, *, overwrite: bool = False) -> None:
    """Refuse a file of any type that exists or could not be created. Nothing is created."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device; name a file to write.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists; choose another name or pass --overwrite.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}); choose another place.") from error
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written, as {folder} is not a writable folder; choose another place.")


def check_output(path: Spec, *, overwrite: bool = False, stack: bool = False, complex_values: bool = False) -> None:
    """Refuse, before any work is done, an image that could not be written."""
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    kind = output_format(path)
    if stack and kind not in STACK_FORMATS:
        raise InputError(f"{path} cannot hold a stack of slices; write .tif, .npy, .h5 or .nii instead.")
    if complex_values and kind not in ARRAY_FORMATS:
        raise InputError(f"{path} cannot hold complex values; write .npy, .npz, .mat, .h5 or .cfl instead.")
    if kind == "cfl":
        check_destination(path.with_suffix(".hdr"), overwrite=overwrite)
    if kind == "nifti":
        require_medical(path, "nibabel")


def require_medical(path: Path, package: str) -> None:
    from importlib.util import find_spec

    if find_spec(package) is None:
        raise InputError(f"{path} needs {package}; install it with: pip install 'pnp-restore[medical]'.")


@contextmanager
def atomic(path: Spec, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds, and is removed if it does not."""
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    # The same folder keeps the rename atomic; the same ending suits writers that go by the extension.
    temporary = path.with_name(f".{os.urandom(6).hex()}-{path.name[-40:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # network drives report a full disk only now
        check_destination(path, overwrite=overwrite)  # another run may have written it meanwhile
        temporary.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "the write stopped short"
        raise InputError(f"{path} could not be written ({cause}); free some space or choose another place.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
