"""What one browser tab has: a secret address, a temporary folder, and the files in it."""

import hashlib
import os
import re
import secrets
import shutil
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from pnp.errors import InputError

LOOSE_FILES = "files"  # the folder for those that were chosen together

_MEGABYTE = 10**6
_LONGEST_NAME = 180  # bytes; disks allow 255, and the names of results are longer than their inputs'
_DEEPEST_FOLDER = 4
_NOT_IN_NAMES = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")  # these would garble a command
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*\\]')


class Bundle(NamedTuple):
    """Files that are downloaded as one .zip."""

    name: str
    files: list[Path]


@dataclass
class _Batch:
    """Files that were chosen together, while they are being uploaded."""

    folder: Path
    size: int = 0  # bytes


class Tab:
    """Each upload, sample and result has a numbered folder of its own, so a file can keep its name."""

    def __init__(self, root: Path, most_megabytes: int, prefix: str = "") -> None:
        """`prefix` begins all of the server's addresses."""
        self.token = secrets.token_urlsafe()
        self.address = f"{prefix}/tab/{self.token}"
        self.folder = root / secrets.token_hex(8)
        self.most_megabytes = most_megabytes
        self.most_bytes = most_megabytes * _MEGABYTE
        self.offered: dict[str, bytes | Path | Bundle] = {}  # all that the browser can fetch: PNGs, and downloads
        self.fetched: set[Path] = set()
        self.visits = 0  # a reload is another
        self.is_closed = False
        self._numbers = count()
        self._batches: dict[str, _Batch] = {}
        self._closers: list[Callable[[], Any]] = []
        self._on_leave: Callable[[], Any] = lambda: None
        self._on_fetch: Callable[[], Any] = lambda: None

    def new_folder(self) -> Path:
        folder = self.folder / str(next(self._numbers))
        folder.mkdir(parents=True)
        return folder

    def offer(self, key: str, content: bytes | Path | Bundle) -> str:
        """The address from which this tab can fetch `content`, until `key` is offered again."""
        self.offered[key] = content
        return f"{self.address}/{key}?version={next(self._numbers)}"

    def offer_once(self, key: str, png: bytes) -> str:
        """For what never changes, so that the browser need not fetch it again."""
        self.offered[key] = png
        return f"{self.address}/{key}"

    def offer_file(self, path: Path) -> str:
        return self.offer(f"file-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}", path)

    def note_fetched(self, files: list[Path]) -> None:
        self.fetched.update(files)
        self._on_fetch()

    def as_seen(self, text: str) -> str:
        """With each of this tab's paths cut down to the name that the user knows."""
        numbered = re.escape(str(self.folder)) + r"[/\\]\d+"
        text = re.sub(rf"{numbered}[/\\]({LOOSE_FILES}[/\\](?=\S))?", "", text)
        return re.sub(numbered, "the upload", text)

    def too_large(self) -> str:
        return (
            f"An upload may have at most {self.most_megabytes:,} MB; "
            "use the command line, or start the page with a higher limit."
        )

    async def receive(self, key: str, name: str, chunks: AsyncIterator[bytes]) -> None:
        """Store one file of the batch `key`. If that fails, none of the batch is kept."""
        if key not in self._batches:
            self._batches[key] = _Batch(self.new_folder())
        try:
            await self._store(self._batches[key], _safe_path(name), chunks)
        except BaseException:
            discard(self.take(key))
            raise

    async def _store(self, batch: _Batch, name: Path, chunks: AsyncIterator[bytes]) -> None:
        path = batch.folder / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                async for chunk in chunks:
                    batch.size += len(chunk)
                    if batch.size > self.most_bytes:
                        raise InputError(self.too_large())
                    file.write(chunk)
        except OSError as error:
            raise InputError(f"{name} could not be stored ({error.strerror}).") from error

    def take(self, key: str) -> Path:
        """The folder of a batch that has come to its end."""
        return self._batches.pop(key).folder

    def visit(self, on_leave: Callable[[], Any], on_fetch: Callable[[], Any]) -> int:
        """The number of a page that now shows this tab. The one before it leaves."""
        self._on_leave()
        self._on_leave = on_leave
        self._on_fetch = on_fetch
        self.visits += 1
        return self.visits

    def end_visit(self, visit: int) -> None:
        if visit == self.visits:  # or else the page was only reloaded
            self.close()

    def on_close(self, closer: Callable[[], Any]) -> None:
        self._closers.append(closer)

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self.offered.clear()
        self._on_leave()
        for closer in self._closers:
            closer()
        discard(self.folder)


def discard(folder: Path | None) -> None:
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _safe_path(name: str) -> Path:
    """A relative path that stays in its folder. A browser gives slashes only for the files of a folder."""
    parts = [_safe_name(part) for part in name.split("/") if part.strip(". ")]
    return Path(*parts[-_DEEPEST_FOLDER:] or ["file"])


def _safe_name(name: str) -> str:
    name = _NOT_IN_NAMES.sub("_", name)
    if os.name == "nt":
        name = _NOT_ON_WINDOWS.sub("_", name)
    return name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")  # the end has the extension
