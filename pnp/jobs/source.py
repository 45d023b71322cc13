"""An opened input, as a series of slices to restore."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pnp import io
from pnp.errors import InputError
from pnp.io.paths import split_folder
from pnp.jobs.request import Job
from pnp.solvers import Result

Keywords = dict[str, Any]


@dataclass
class Source:
    """What a task's opener yields. An opener is a context manager that takes a `Job`."""

    indices: Sequence[int]  # of the slices to restore
    restore: Callable[[int, Keywords], Result]  # one slice, given the keywords that tasks share
    view: Callable[[int], np.ndarray]  # one slice of the input, for the figure
    size: int  # about how many values a restored slice has, to judge progress by
    like: io.Picture | None = None  # whose depth and metadata the output keeps
    is_stack: bool = False
    depth: int | None = None  # if what is restored is a series of volumes, the slices in each
    shared_by_ranks: bool = False  # under torchrun, all ranks work on each slice together
    run: int = 1  # or else each takes so many slices in a row, which share some of their work
    in_any_order: bool = False  # so that several slices can be restored in lockstep
    is_input: Callable[[int, np.ndarray], bool] = lambda index, image: False  # noqa: E731


def write_slices(
    path: Path, source: Source, images: Iterator[np.ndarray], like: io.Picture | None, overwrite: bool
) -> None:
    """`images` has one entry for each of the source's indices."""
    if source.depth:
        slices = chain.from_iterable(images)
        io.write_stack(path, slices, source.depth * len(source.indices), like, overwrite=overwrite)
    elif source.is_stack:
        io.write_stack(path, images, len(source.indices), like, overwrite=overwrite)
    else:
        io.write_image(path, next(images), like, overwrite=overwrite)


def chosen_slices(job: Job, count: int, *, complex_values: bool = False) -> list[int]:
    """The indices that the option `slices` picks, once the output is known to hold them."""
    indices: list[int] = []
    for part in job.request.options.get("slices") or [slice(None)]:
        picked = range(count)[part]
        if not picked:
            raise InputError(
                f"{job.input} has the slices 0 to {count - 1}; choose --slices among them.",
            )
        indices += picked
    if len(set(indices)) < count and _is_written_over(job):
        raise InputError(f"{job.output} is the input, and its other slices would be lost; choose another name.")
    io.check_output(
        job.output,
        overwrite=job.request.overwrite,
        stack=len(indices) > 1,
        complex_values=complex_values,
    )
    return indices


def _is_written_over(job: Job) -> bool:
    return job.output.exists() and not split_folder(job.input) and job.output.samefile(io.split_spec(job.input)[0])
