"""One input to one output: slices stream from the file, through a task, into the result."""

import math
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pnp import io
from pnp._lockstep import MOST_MEMBERS, taking_room
from pnp.automatic.arrays import choose_device
from pnp.automatic.uncertainty import DRAWS
from pnp.diagnostics import Diagnostic, Log, doubts_among, note, reporting_to
from pnp.io.destinations import replacing_last
from pnp.io.image.kernel_grids import write_kernel_grid
from pnp.io.metadata import photo
from pnp.jobs.error_maps import ErrorMaps
from pnp.jobs.finished_parts import FinishedParts
from pnp.jobs.forecast import Forecast
from pnp.jobs.listener import Steps, Watch
from pnp.jobs.outcome import Done
from pnp.jobs.ranks import Ranks
from pnp.jobs.request import Job
from pnp.jobs.scores import Scores
from pnp.jobs.source import Keywords, Source, write_slices
from pnp.jobs.summary import sentence
from pnp.networks.fitting import values_at_once
from pnp.solvers import Result

_PNG_WHITE = 65535


class _Restored(NamedTuple):
    """One slice, as it travels from the rank that restored it to the rank that writes it."""

    result: Result
    diagnostics: list[Diagnostic]
    is_unchanged: bool


class _Tally:
    """What is kept of a file's slices as they pass on to the output."""

    middle: Result  # stands for the stack in the settings and the figure

    def __init__(self, job: Job, source: Source) -> None:
        self.middle_position = _middle_position(source)
        self.unconverged_reason: str | None = None
        self.iterations = 0
        self.is_unchanged = True
        self.scores: Scores | None = None
        if job.request.reference:
            self.scores = Scores(job.request.reference, source.like)
            if source.is_stack:
                self.scores.expect_slices(len(source.indices))

    def add(self, position: int, result: Result) -> None:
        if position == self.middle_position:
            self.middle = result
        if self.scores:
            self.scores.add(result.image)
        if self.converged and not result.converged:
            self.unconverged_reason = result.stop_reason
        self.iterations = max(self.iterations, result.iterations)

    @property
    def converged(self) -> bool:
        return self.unconverged_reason is None


def restore_file(job: Job, shared: Keywords, ranks: Ranks, watch: Watch, log: Log) -> Done | None:
    """What was done, on the rank that wrote the file. The file's warnings go to `log`."""
    if not job.task.may_take_hours:
        return _restore_file(job, shared, ranks, watch, log)
    forecast = watch.forecast = watch.forecast or Forecast(watch.listener.expects)
    say_once = cache(lambda: watch.listener.note(f"{job.output}: going on from what an earlier run has finished."))

    def on_found() -> None:
        forecast.restart()
        if ranks.is_first:
            say_once()

    parts = FinishedParts(job, on_found)
    done = _restore_file(replace(job, keep=parts.kept), shared, ranks, watch, log)
    if ranks.is_first:
        parts.clear()
    return done


def _restore_file(job: Job, shared: Keywords, ranks: Ranks, watch: Watch, log: Log) -> Done | None:
    started = time.perf_counter()
    room = values_at_once(choose_device(shared["device"]))
    with (
        reporting_to(log.add),
        replacing_last(),
        job.task.opener()(job) as source,
        taking_room(source.size / room if room and len(source.indices) == 1 else math.inf),
        ErrorMaps(job, source) as maps,
    ):
        if os.path.isdir(job.input) and job.task.keeps_format:
            note(
                "folder-as-volume",
                f"{job.input} was read as one volume; to restore its files one by one, give a folder to -o.",
            )

        runs = 1 + DRAWS if job.request.uncertainty else 1

        def restore(position: int) -> _Restored:
            # The first rank hears its own warnings at once, and those of the others with the slice.
            own = Log(log.add)
            with reporting_to(own.add), watch.part(position, len(source.indices)):
                keywords = shared | {"callback": Steps(watch, runs * source.size)}
                result = source.restore(source.indices[position], keywords)
                watch.check()
            return _Restored(result, own.diagnostics, source.is_input(source.indices[position], result.image))

        batch = 1
        if source.in_any_order:  # the ranks deal out the slices by it, so they must agree
            batch = ranks.firsts(int(np.clip(room / max(source.size, 1), 1, MOST_MEMBERS)))
        slices = ranks.map(restore, len(source.indices), together=_is_shared(job, source), run=source.run, batch=batch)
        if not ranks.is_first:
            for _ in slices:  # does this rank's share
                pass
            return None

        tally = _Tally(job, source)
        write_slices(job.output, source, _images(slices, tally, maps, log), _like(job, source), job.request.overwrite)
        maps.write()
        seconds = time.perf_counter() - started
        if job.request.save_kernel:
            _save_kernel(os.path.expanduser(job.request.save_kernel), tally.middle.kernel, job.request.overwrite)
        _draw(job, source, tally.middle)
        if not tally.converged:
            note(
                "unconverged",
                f"{job.input}: stopped at the cap of {tally.iterations} iterations, unconverged; raise --iterations.",
            )
    done = Done(
        job.input,
        job.output,
        seconds,
        converged=tally.converged,
        iterations=tally.iterations,
        settings=tally.middle.settings,
        stop_reason=tally.unconverged_reason or tally.middle.stop_reason,
        doubts=doubts_among(log.diagnostics),
        warnings=[each.text for each in log.diagnostics],
        kernel=tally.middle.kernel,
        summary=sentence(job.task.name, tally.middle.settings, tally.is_unchanged),
        is_unchanged=tally.is_unchanged,
    )
    if tally.scores:
        done.score = tally.scores.total()
    return done


def draw_missing_figure(job: Job, shared: Keywords, ranks: Ranks, watch: Watch, log: Log) -> None:
    """For an output that is there already, and stays. Only the slice that the figure shows is restored again."""
    # An opener refuses an output that exists, so it is shown a name of the same format that is never written.
    unwritten = replace(job, output=job.output.with_name(f".{job.output.name}"))
    with reporting_to(log.add), job.task.opener()(unwritten) as source:
        if ranks.is_first or _is_shared(job, source):
            keywords = shared | {"callback": Steps(watch, source.size)}
            result = source.restore(source.indices[_middle_position(source)], keywords)
            watch.check()
            if ranks.is_first:
                _draw(job, source, result)
                note(
                    "figure-only",
                    f"{job.output} is there already; only {job.request.figure} was made, with this run's settings.",
                )


def _is_shared(job: Job, source: Source) -> bool:
    """Whether all ranks work on each slice together."""
    return source.shared_by_ranks or bool(job.request.options.get("split_views"))


def _middle_position(source: Source) -> int:
    return len(source.indices) // 2


def _draw(job: Job, source: Source, middle: Result) -> None:
    if job.request.figure:
        from pnp.jobs.figures import save_comparison  # Matplotlib is slow to import

        before = source.view(source.indices[_middle_position(source)])
        no_data = source.like.no_data if source.like else None
        save_comparison(job.request.figure, before, middle, job.request.overwrite, no_data)


def _save_kernel(path: str, kernel: np.ndarray, overwrite: bool) -> None:
    """A PNG has 16 bits, with white at the peak. The other formats keep the values, which sum to 1."""
    if kernel.ndim == 4:
        write_kernel_grid(Path(path), kernel, overwrite)
        return
    like = None
    if path.lower().endswith(".png"):
        kernel = kernel * (_PNG_WHITE / kernel.max())
        like = io.Picture(np.zeros(kernel.shape, np.uint16), white=_PNG_WHITE)
    io.write_image(path, kernel, like, overwrite=overwrite)


def _images(slices: Iterator[_Restored], tally: _Tally, maps: ErrorMaps, log: Log) -> Iterator[np.ndarray]:
    for position, restored in enumerate(slices):
        for diagnostic in restored.diagnostics + restored.result.diagnostics:
            log.add(diagnostic)
        tally.add(position, restored.result)
        tally.is_unchanged &= restored.is_unchanged
        maps.add(restored.result)
        log.end_slice()
        yield restored.result.image


def _like(job: Job, source: Source) -> io.Picture | None:
    if source.like is None:
        return None
    like = replace(source.like, retouched=_only_retouches(job))
    return photo.stripped(like) if job.request.strip_metadata else like


def _only_retouches(job: Job) -> bool:
    """Inpainting leaves the other pixels as they are, unless it is told of noise in them."""
    removes_noise = job.request.method.sigma or job.request.options.get("noise") not in (None, "auto")
    return job.task.name == "inpaint" and not removes_noise
