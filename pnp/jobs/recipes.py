"""What a result is made from: the content of its input and side files, and the settings.

Paths and dates play no part, so a folder may be moved or copied, and a file that is changed in place is noticed.
"""

import glob
import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pnp import io
from pnp.errors import InputError
from pnp.io.ct.scan_names import sort_out
from pnp.io.failures import reading
from pnp.io.links import linked_from
from pnp.io.paths import split_folder
from pnp.jobs.options import FILE_KINDS, as_list
from pnp.jobs.request import Job, Request

Recipe = dict[str, Any]  # of JSON's types, by the options' names; and "task" and "input"

_OF_THE_MACHINE = ("device", "split_views")  # these change a result only by rounding


def digest(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Recipes:
    """Of one request's jobs. `written` are the files that it makes, which may lie in a scan's own folder."""

    def __init__(self, request: Request, written: Iterable[Path], fingerprint: Callable[[Path], str] = digest) -> None:
        self._fingerprint = fingerprint
        self._written = {path.resolve() for path in written}
        self._folders_of_results = {path.parent for path in self._written}
        self._takes_scans = request.task == "ct"
        self._known: dict[tuple, tuple[str, list[Path]]] = {}
        self._method = asdict(request.method)
        if request.method.checkpoint:  # it is loaded only once, so this is the one that counts
            self._method["checkpoint"] = self._content(request.method.checkpoint)

    def of(self, job: Job) -> Recipe:
        settings = self._method | {"strip_metadata": job.request.strip_metadata}
        given = job.request.own_options()
        for option in job.task.options:
            value = given.get(option.name)
            if option.kind in FILE_KINDS and value:
                value = [self._content(str(spec)) for spec in as_list(value)]
            settings[option.name] = value
        recipe = {"task": job.task.name, "input": self._content(job.input)}
        for name, value in settings.items():
            is_default = value is None or value is False or value == "auto"
            if not is_default and name not in _OF_THE_MACHINE:
                recipe[name] = _plain(value)
        return recipe

    def _content(self, spec: str) -> str:
        """One digest for all the files behind `spec`, and the name of its array. A formula stands for itself."""
        files, name = self._files_behind(spec)
        if not files:
            return spec
        seen = {path.resolve() for path in files}
        # Among several files, the names give the order, and tell flats from darks.
        lines = [os.path.relpath(path, files[0].parent) for path in files if len(files) > 1]
        for path in files:  # which grows by those that they link to
            content, links = self._looked_at(path)
            lines.append(content)
            for link in links:
                if link.resolve() not in seen:
                    seen.add(link.resolve())
                    files.append(link)
        return hashlib.sha256(os.fsencode("\n".join([name or "", *lines]))).hexdigest()

    def _files_behind(self, spec: str) -> tuple[list[Path], str | None]:
        if in_folder := split_folder(spec):
            return self._files_in(in_folder[0]), in_folder[1]
        try:
            path, name = io.split_spec(spec)
        except InputError:
            return [Path(match) for match in sorted(glob.glob(os.path.expanduser(spec))) if os.path.isfile(match)], None
        if path.suffix.lower() == ".xtekct":  # Nikon's header, beside its projections and angles
            return self._files_in(path.parent), path.name
        return [path], name

    def _files_in(self, folder: Path) -> list[Path]:
        """And in its folders, where a scan may keep its projections, flats and darks. Results may lie there too."""
        found = sorted(folder.glob("[!.]*"))
        for inner in [path for path in found if path.is_dir() and path.resolve() not in self._folders_of_results]:
            found += sorted(inner.glob("[!.]*"))
        if self._takes_scans:
            with suppress(InputError):  # the fields may also lie beside the folder
                scan = sort_out(folder)
                found += scan.flats + scan.darks
        return [path for path in found if path.is_file() and path.resolve() not in self._written]

    def _looked_at(self, path: Path) -> tuple[str, list[Path]]:
        """Its digest, and the files that it needs. One that all jobs share is read once, unless it changes."""
        with reading(path):
            status = path.stat()
        key = (path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if key not in self._known:
            self._known[key] = (self._fingerprint(path), _needed_by(path))
        return self._known[key]


def _needed_by(path: Path) -> list[Path]:
    places = []
    if path.suffix.lower() in (".cfl", ".hdr"):
        places = [path.with_suffix(suffix) for suffix in (".cfl", ".hdr", ".HDR")]
    with suppress(InputError):  # its reader will say what is wrong with it
        for link in linked_from(path):
            places += map(Path, sorted(glob.glob(glob.escape(str(link)).replace("%b", "*"))))
    return [place for place in places if place.is_file()]


def _plain(value: Any) -> Any:
    if isinstance(value, slice):
        return [value.start, value.stop, value.step]
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value
