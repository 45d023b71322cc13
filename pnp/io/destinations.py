"""Guarding outputs: nothing is overwritten, and nothing is left half written. Needs no NumPy."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from pnp.errors import InputError
from pnp.io.failures import require_extra
from pnp.io.paths import ARRAY_FORMATS, STACK_FORMATS, Spec, output_format

_KEPT_LETTERS = 40  # of a name, in its temporary one, which must not pass the disk's limit
_TEMPORARY = re.compile(r"\.[0-9a-f]{12}-(.+)")

_held_back: ContextVar[ExitStack | None] = ContextVar("held_back", default=None)


def check_destination(path: Spec, *, overwrite: bool = False) -> None:
    """Refuse a file of any type that exists or could not be created. Nothing is created.

    Parameters
    ----------
    path : str or Path
        The file to be written. Its folder need not exist yet.
    overwrite : bool
        Whether an existing file may be replaced.

    Raises
    ------
    InputError
        Naming the cause.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     check_destination(f"{folder}/new/table.csv")
    ...     os.listdir(folder)
    []
    """
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device; name a file to write.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists; choose another name or pass --overwrite.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        message = f"{path} cannot be written ({error.strerror}); choose another place."
        raise InputError(message) from error
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"{path} cannot be written, as {folder} is not a writable folder; choose another place.",
        )


def check_output(
    path: Spec,
    *,
    overwrite: bool = False,
    stack: bool = False,
    complex_values: bool = False,
) -> None:
    """Refuse, before any work is done, an image that could not be written.

    Parameters
    ----------
    path : str or Path
        The file to be written. Its extension chooses the format.
    overwrite : bool
        Whether an existing file may be replaced.
    stack : bool
        Whether the image has several slices.
    complex_values : bool
        Whether the image is complex.

    Raises
    ------
    InputError
        If `check_destination` does, or the format cannot hold such an image.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     check_output(f"{folder}/a.png", stack=True)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pnp.errors.InputError: ...a.png cannot hold a stack of slices; write .tif, ...
    """
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    kind = output_format(path)
    if stack and kind not in STACK_FORMATS:
        raise InputError(
            f"{path} cannot hold a stack of slices; write .tif, .npy, .h5 or .nii instead.",
        )
    if complex_values and kind not in ARRAY_FORMATS:
        raise InputError(
            f"{path} cannot hold complex values; write .npy, .npz, .mat, .h5 or .cfl instead.",
        )
    if kind == "cfl":
        check_destination(path.with_suffix(".hdr"), overwrite=overwrite)
    if kind == "nifti":
        require_extra(path, "nibabel")
    if kind == "mrc":
        require_extra(path, "mrcfile")


@contextmanager
def atomic(path: Spec, *, overwrite: bool = False) -> Iterator[Path]:
    """Write a file so that it appears whole or not at all.

    Parameters
    ----------
    path : str or Path
        The file to be written. Missing folders are created.
    overwrite : bool
        Whether an existing file may be replaced.

    Yields
    ------
    Path
        A temporary path to write to. It becomes `path` if the block succeeds, and is removed if
        it does not.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic(f"{folder}/note.txt") as temporary:
    ...         _ = temporary.write_text("whole")
    ...     os.listdir(folder)
    ['note.txt']
    """
    path = Path(path)
    with ExitStack() as renaming:
        yield renaming.enter_context(_renamed_on_exit(path, overwrite))
        later = _held_back.get()
        if later is not None and path.exists():
            later.enter_context(renaming.pop_all())


@contextmanager
def replacing_last() -> Iterator[None]:
    """Within this block, `atomic` leaves existing files alone; they are replaced as it ends.

    An output may be an input that is still being read, and Windows replaces no open file.
    """
    with ExitStack() as renamings:
        token = _held_back.set(renamings)
        try:
            yield
        finally:
            _held_back.reset(token)


def _leftovers(paths: Iterable[Path]) -> dict[Path, Path]:
    """The temporary files that `atomic` has begun for any of `paths`, each with its path. A hard kill leaves them."""
    by_ending = {(path.parent, path.name[-_KEPT_LETTERS:]): path for path in paths}
    found = {}
    for folder in {folder for folder, _ in by_ending}:
        for temporary in folder.glob(".*"):
            match = _TEMPORARY.fullmatch(temporary.name)
            if match and (folder, match[1]) in by_ending:
                found[temporary] = by_ending[folder, match[1]]
    return found


@contextmanager
def clearing_leftovers(paths: Iterable[Path]) -> Iterator[None]:
    """As this block ends, remove what earlier runs left half written of those `paths` that are now whole.

    Until a file is whole, its temporary one may be that of another run, which is still at work.
    """
    leftovers = _leftovers(paths)
    yield
    for temporary, path in leftovers.items():
        with suppress(OSError):
            if path.exists():
                temporary.unlink()


@contextmanager
def _renamed_on_exit(path: Path, overwrite: bool) -> Iterator[Path]:
    check_destination(path, overwrite=overwrite)
    # The same folder keeps the rename atomic. The same ending suits writers that go by extension.
    temporary = path.with_name(f".{os.urandom(6).hex()}-{path.name[-_KEPT_LETTERS:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # network drives report a full disk only now
        check_destination(path, overwrite=overwrite)  # another run may have written it meanwhile
        temporary.replace(path)
    except OSError as error:
        cause = "the write stopped short"
        if error.errno:
            cause = os.strerror(error.errno)
        message = f"{path} could not be written ({cause}); free some space or choose another place."
        raise InputError(message) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
