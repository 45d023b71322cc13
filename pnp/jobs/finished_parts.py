"""The slices that a long job has finished, so that a run which was stopped goes on from them.

They lie in the hidden folder `.pnp-restore/parts-1-NAME` beside the output until that is whole. Each part is one .npz,
named by a digest of all that it depends on, and appears whole or not at all. It holds `version`, `image`, perhaps
`uncertainty`, and `facts` as JSON.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from pnp.diagnostics import Diagnostic, reporting_to
from pnp.io.temporary import temporary_for
from pnp.jobs.recipes import Recipes
from pnp.jobs.records import FOLDER
from pnp.jobs.request import Job
from pnp.solvers import Result

VERSION = 1

_FACTS = ("converged", "iterations", "history", "settings", "calls", "stop_reason")
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile)


class FinishedParts:
    """`on_found` is called for each part that an earlier run has made."""

    def __init__(self, job: Job, on_found: Callable[[], None]) -> None:
        self._job = job
        self._on_found = on_found
        self._recipe: str | None = None
        self._folder = job.output.parent / FOLDER / f"parts-{VERSION}-{_short_digest(job.output.name)}"

    def kept(self, name: str, restore: Callable[[], Result]) -> Result:
        """The part of that name, as it was kept or else as `restore` makes it. Its notes are given either way."""
        if self._recipe is None:
            # To read a scan once more for its digest could take longer than a few of its slices.
            recipe = Recipes(self._job.request, self._job.files, fingerprint=_size_and_dates).of(self._job)
            self._recipe = json.dumps([self._job.request.release, recipe], sort_keys=True)
        path = self._folder / f"{_short_digest(self._recipe + name)}.npz"
        if found := _read(path):
            self._on_found()
            return found
        heard: list[Diagnostic] = []
        with reporting_to(heard.append):
            result = restore()
        result.diagnostics = heard + result.diagnostics
        if result.stop_reason != "cancelled":
            _write(path, result)
        return result

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):  # it also holds records
            self._folder.parent.rmdir()


def _short_digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:32]


def _size_and_dates(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def _read(path: Path) -> Result | None:
    """None if the part is yet to be made. One that is damaged is made again."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            facts = json.loads(str(stored["facts"]))
            diagnostics = [Diagnostic(**each) for each in facts.pop("diagnostics")]
            image = stored["image"]
            return Result(image, image, diagnostics=diagnostics, uncertainty=stored.get("uncertainty"), **facts)
    except _DAMAGE:
        return None


def _write(path: Path, result: Result) -> None:
    """A disk that has no room for it costs only the time to make it again."""
    facts = {name: getattr(result, name) for name in _FACTS}
    facts["diagnostics"] = [asdict(each) for each in result.diagnostics]
    arrays = {"image": result.image}
    if result.uncertainty is not None:
        arrays["uncertainty"] = result.uncertainty
    temporary = temporary_for(path)
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                np.savez(file, version=VERSION, facts=json.dumps(facts, default=float), **arrays)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
