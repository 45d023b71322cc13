"""The server's temporary folder. Its name tells whose it is, so that a killed server's can be cleared away."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pnp.io.temporary import has_lost_its_owner, owner_mark

_PREFIX = "pnp-restore-"
_NAME = re.compile(rf"{_PREFIX}(?P<machine>[0-9a-f]{{8}})\.(?P<process>\d{{1,9}})-\w+")


@contextmanager
def private_folder() -> Iterator[Path]:
    """Only this user can enter it."""
    with tempfile.TemporaryDirectory(prefix=f"{_PREFIX}{owner_mark()}-") as name:
        folder = Path(name).resolve()
        _clear_leftovers(folder)
        yield folder


def _clear_leftovers(own: Path) -> None:
    user = own.stat().st_uid
    for folder in own.parent.glob(f"{_PREFIX}*"):
        name = _NAME.fullmatch(folder.name)
        with suppress(OSError):  # another server may be clearing it too
            is_ours = os.lstat(folder).st_uid == user
            if name and is_ours and has_lost_its_owner(folder, name["machine"], int(name["process"])):
                shutil.rmtree(folder)  # which follows no link
