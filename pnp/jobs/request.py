"""What a front asks for, and the jobs that it comes down to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pnp.io.destinations import files_of
from pnp.jobs.options import Task
from pnp.jobs.table import TASKS


@dataclass(frozen=True)
class Method:
    """The keywords that all tasks share. What is None is chosen automatically."""

    strength: float = 1.0
    sigma: float | None = None  # in the file's own units
    prior: str | None = None
    checkpoint: str | None = None
    solver: str | None = None
    iterations: int | None = None
    device: str | None = None


@dataclass(frozen=True)
class Request:
    task: str  # a key of `TASKS`
    inputs: Sequence[str | Path]  # files, folders or globs
    output: str | Path  # a file, or a folder
    options: Mapping[str, Any] = field(default_factory=dict)  # the task's own, by name
    method: Method = Method()
    reference: str | None = None  # the true image, to score the result against; or a folder of them
    figure: str | None = None  # where to draw the input, the result and the convergence
    format: str | None = None  # the extension of the files written to a folder
    overwrite: bool = False
    save_kernel: str | None = None  # where to write the kernel that was used
    strip_metadata: bool = False  # leave EXIF and XMP out of the result
    uncertainty: str | None = None  # where to write the error map
    release: str = ""  # of the program; slices that another has finished are made again

    def own_options(self) -> dict[str, Any]:
        """The task's options that have a value, whether given or by default; and whether it is to map errors."""
        values = {}
        for option in TASKS[self.task].options:
            value = self.options.get(option.name)
            if value is None:
                value = option.default
            if value is not None:
                values[option.name] = value
        if self.uncertainty:
            values["uncertainty"] = True
        return values


@dataclass(frozen=True)
class Job:
    """One input of a request, and its output."""

    request: Request
    input: str
    output: Path
    in_batch: bool  # the output was named after the input, and is skipped if an earlier run made it
    stand_in: Callable[..., Any] | None = None  # is given each `Part` of a picture, and restores it in its own way
    # Is given the name of each finished part of a long job and the way to restore it, and may have kept its result.
    keep: Callable[[str, Callable[[], Any]], Any] = lambda name, restore: restore()  # noqa: E731

    @property
    def task(self) -> Task:
        return TASKS[self.request.task]

    @property
    def files(self) -> list[Path]:
        """Those of the result and of its error map."""
        maps = files_of(Path(self.request.uncertainty)) if self.request.uncertainty else []
        return files_of(self.output) + maps
