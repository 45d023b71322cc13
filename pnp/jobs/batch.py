"""Runs the jobs: the model loads once, finished files are skipped, a bad file stops no other."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pnp._devices import is_out_of_memory
from pnp.automatic.arrays import choose_device
from pnp.automatic.options import Choices
from pnp.errors import InputError, SolverError
from pnp.io.destinations import clearing_leftovers
from pnp.io.dicom_series import holds_volume
from pnp.jobs.listener import Watch
from pnp.jobs.notes import Notes, warn, warnings_to
from pnp.jobs.outcome import Failed, Outcome, Report, Skipped, naming
from pnp.jobs.ranks import Ranks, joined
from pnp.jobs.request import Job, Method, Request
from pnp.jobs.restore import draw_missing_figure, restore_file


def run_jobs(request: Request, jobs: list[Job], watch: Watch) -> Report:
    with (
        warnings_to(Notes(watch.listener.warned).add),
        watch.inside_networks(),
        clearing_leftovers(_files_of(jobs)),
        joined(request.method.device) as ranks,  # first, since it chooses this rank's GPU
    ):
        watch.shows_progress = ranks.is_first
        shared = _shared_keywords(request.method)
        if jobs[0].in_batch:
            _point_out_volumes(request)
        if len(jobs) == 1 or request.options.get("split_views"):  # all ranks work on each file
            outcomes = _run_in_turn(jobs, shared, ranks, watch)
        else:
            outcomes = _run_apart(jobs, shared, ranks, watch)
    if not ranks.is_first:
        outcomes = []
    return Report(outcomes, is_batch=jobs[0].in_batch)


def _files_of(jobs: list[Job]) -> list[Path]:
    figures = [Path(job.request.figure) for job in jobs if job.request.figure]
    return [job.output for job in jobs] + figures


def _point_out_volumes(request: Request) -> None:
    for given in request.inputs:
        folder = Path(given).expanduser()
        if folder.is_dir() and holds_volume(folder):
            warn(f"{given} holds DICOM slices, which are restored one by one; for one volume, give a file to -o.")


def _shared_keywords(method: Method) -> dict[str, Any]:
    """What every call of the task is given, with the checkpoint already loaded as the prior."""
    choose_device(method.device)
    keywords = asdict(method)
    keywords["prior"] = Choices(prior=method.prior, checkpoint=keywords.pop("checkpoint")).prior
    return keywords


def _run_apart(jobs: list[Job], shared: dict[str, Any], ranks: Ranks, watch: Watch) -> list[Outcome]:
    """Each rank has files of its own. Those that are left to do are dealt out first, so that all get as many."""
    positions = list(range(len(jobs)))
    if ranks.count > 1:
        positions = ranks.firsts(
            sorted(positions, key=lambda position: _is_kept(jobs[position], jobs[position].output))
        )
    own = positions[ranks.rank :: ranks.count]
    outcomes = _run_in_turn([jobs[position] for position in own], shared, Ranks(), watch)
    by_position: dict[int, Outcome] = {}
    for share in ranks.gather(dict(zip(own, outcomes, strict=True))):
        by_position |= share
    return [by_position[position] for position in sorted(by_position)]


def _run_in_turn(
    jobs: list[Job],
    shared: dict[str, Any],
    ranks: Ranks,
    watch: Watch,
) -> list[Outcome]:
    outcomes = []
    for position, job in enumerate(jobs):
        with watch.part(position, len(jobs)):
            outcome = _attempt(job, shared, ranks, watch)
        if outcome is not None:
            watch.listener.finished(outcome)
            outcomes.append(outcome)
    return outcomes


def _is_kept(job: Job, path: str | Path | None) -> bool:
    """Whether an earlier run of a batch wrote this file. Files are written atomically, so one that exists is whole."""
    if not path or not job.in_batch or job.request.overwrite:
        return False
    return Path(path).exists()


def _attempt(job: Job, shared: dict[str, Any], ranks: Ranks, watch: Watch) -> Outcome | None:
    """None on a rank that only helps with the file."""
    figure = job.request.figure
    # Ranks that work together must agree, whatever each sees of a network's disk.
    has_output, has_figure = ranks.firsts((_is_kept(job, job.output), _is_kept(job, figure)))
    if has_output and (has_figure or not figure):
        return Skipped(job.input, job.output)

    def pass_on(sentence: str) -> None:
        if job.in_batch:
            sentence = naming(job.input, sentence)
        if ranks.is_first:  # the others send theirs along with their slices
            watch.listener.warned(sentence)

    watch.listener.started(job.input)
    notes = Notes(pass_on)
    if has_figure:
        notes.add(f"{figure} is there already, and is left as it is; delete it to have it drawn again.")
        job = replace(job, request=replace(job.request, figure=None))
    failure: Exception
    try:
        if has_output:
            draw_missing_figure(job, shared, ranks, watch, notes)
            return Skipped(job.input, job.output)
        return restore_file(job, shared, ranks, watch, notes)
    except (InputError, SolverError, MemoryError) as error:
        failure = error
    except RuntimeError as error:
        if "memory" not in str(error) and not is_out_of_memory(error):  # torch has no MemoryError of its own
            raise
        failure = MemoryError()
    if ranks.count > 1:  # the others are waiting on this rank, and must not go on without it
        raise failure
    return Failed.of(failure, job.input, job.output)
