"""Turning what goes wrong in a decoder into a message for the user. Nothing here needs NumPy."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from pnp.errors import InputError, InputWarning

_LONGEST_CAUSE = 160  # letters; some decoders quote the file in their message
_EXTRAS = {
    "pydicom": "medical",
    "nibabel": "medical",
    "pillow_heif": "heic",
    "mrcfile": "mrc",
    "finufft": "mri",
    "torchkbnufft": "mri",
    "ismrmrd": "mri",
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
        message = f"{path} cannot be read (permission denied); change its permissions."
        raise InputError(message) from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory; crop or split it.") from error
    except Warning:
        raise  # the caller has asked for warnings as errors
    except Exception as error:
        one_line = " ".join(str(error).split())
        cause = one_line[:_LONGEST_CAUSE].rstrip(".") or type(error).__name__
        message = f"{path} is damaged, truncated or unsupported ({cause}); copy or export it again."
        raise InputError(message) from error


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Collect what a decoder logs, which would otherwise reach the terminal."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logging.getLogger(name).addFilter(keep)
    try:
        yield messages
    finally:
        logging.getLogger(name).removeFilter(keep)


def require_extra(path: Path | str, package: str) -> None:
    if find_spec(package) is None:
        raise InputError(
            f"{path} needs {package}; install it with: pip install 'pnp-restore[{_EXTRAS[package]}]'.",
        )
