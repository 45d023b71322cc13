"""Runs the jobs: the model loads once, finished files are skipped, a bad file stops no other."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from pnp.automatic.arrays import choose_device
from pnp.automatic.options import Choices
from pnp.errors import InputError, SolverError
from pnp.io.dicom_series import holds_volume
from pnp.jobs.listener import Watch
from pnp.jobs.notes import Notes, warn, warnings_to
from pnp.jobs.outcome import Failed, Outcome, Report, Skipped, naming
from pnp.jobs.ranks import Ranks, joined
from pnp.jobs.request import Job, Method, Request
from pnp.jobs.restore import restore_file


def run_jobs(request: Request, jobs: list[Job], watch: Watch) -> Report:
    with warnings_to(Notes(watch.listener.warned).add), watch.inside_networks():
        shared = _shared_keywords(request.method)
        if jobs[0].in_batch:
            _point_out_volumes(request)
        with joined() as ranks:
            watch.shows_progress = ranks.is_first
            if len(jobs) == 1 or request.options.get("split_views"):
                # All ranks work on each file.
                outcomes = _run_in_turn(jobs, shared, ranks, watch)
            else:
                # Each rank has files of its own.
                own = _run_in_turn(jobs[ranks.rank :: ranks.count], shared, Ranks(), watch)
                outcomes = [outcome for share in ranks.gather(own) for outcome in share]
    if not ranks.is_first:
        outcomes = []
    return Report(outcomes, is_batch=jobs[0].in_batch)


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


def _attempt(job: Job, shared: dict[str, Any], ranks: Ranks, watch: Watch) -> Outcome | None:
    """None on a rank that only helps with the file."""
    # Outputs are written atomically, so one that exists is complete.
    if job.in_batch and job.output.exists() and not job.request.overwrite:
        return Skipped(job.input, job.output)

    def pass_on(sentence: str) -> None:
        if job.in_batch:
            sentence = naming(job.input, sentence)
        if ranks.is_first:  # the others send theirs along with their slices
            watch.listener.warned(sentence)

    watch.listener.started(job.input)
    failure: Exception
    try:
        return restore_file(job, shared, ranks, watch, Notes(pass_on))
    except (InputError, SolverError, MemoryError) as error:
        failure = error
    except RuntimeError as error:
        if "memory" not in str(error):  # torch has no MemoryError of its own
            raise
        failure = MemoryError()
    if ranks.count > 1:  # the others are waiting on this rank, and must not go on without it
        raise failure
    return Failed.of(failure, job.input, job.output)
