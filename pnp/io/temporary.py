"""The names under which files are written. Each tells whose it is, so that only a dead process's are cleared away."""

import hashlib
import os
import platform
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_KEPT_LETTERS = 40  # of a name, in its temporary one, which must not pass the disk's limit
_NAME = re.compile(r"\.[0-9a-f]{12}(?:\.(?P<machine>[0-9a-f]{8})\.(?P<process>\d{1,9}))?-(?P<ending>.+)")
_ABANDONED_AFTER = 7 * 24 * 3600  # seconds without a write; another machine's processes cannot be seen from here


def temporary_for(path: Path) -> Path:
    """The same folder keeps the rename atomic. The same ending suits writers that go by extension."""
    return path.with_name(f".{os.urandom(6).hex()}.{owner_mark()}-{path.name[-_KEPT_LETTERS:]}")


@contextmanager
def clearing_leftovers(paths: Iterable[Path]) -> Iterator[None]:
    """As this block ends, remove what killed runs left half written of those `paths` that are now whole."""
    by_ending = {(path.parent, path.name[-_KEPT_LETTERS:]): path for path in paths}
    yield
    for folder in {folder for folder, _ in by_ending}:
        for temporary in folder.glob(".*"):
            name = _NAME.fullmatch(temporary.name)
            path = name and by_ending.get((folder, name["ending"]))
            with suppress(OSError):
                if name and path and path.exists() and _is_abandoned(temporary, name):
                    temporary.unlink()


def _is_abandoned(temporary: Path, name: re.Match[str]) -> bool:
    return name["machine"] is None or has_lost_its_owner(temporary, name["machine"], int(name["process"]))


def owner_mark() -> str:
    """MACHINE.PROCESS, for the name of something that this process is to remove."""
    return f"{_machine()}.{os.getpid()}"


def has_lost_its_owner(path: Path, machine: str | None, process: int) -> bool:
    import psutil

    if machine != _machine():
        return time.time() - path.stat().st_mtime > _ABANDONED_AFTER
    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _machine() -> str:
    """Containers may share a host's name, but each numbers its own processes."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition(os.sep)[2]
    return hashlib.sha256(f"{platform.node()} {namespace}".encode()).hexdigest()[:8]
