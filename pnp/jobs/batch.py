"""Runs the jobs: the model loads once, finished files are skipped, a bad file stops no other."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pnp._devices import is_out_of_memory
from pnp._lockstep import MOST_MEMBERS
from pnp.automatic.arrays import choose_device
from pnp.automatic.options import Choices
from pnp.diagnostics import Diagnostic, Log, note, reporting_to
from pnp.errors import InputError, SolverError
from pnp.io.destinations import AlreadyThere
from pnp.io.detect import unread_in
from pnp.io.formats.dicom_series import holds_volume
from pnp.io.temporary import clearing_leftovers
from pnp.jobs.listener import Watch
from pnp.jobs.outcome import Failed, Outcome, Report, Skipped, naming
from pnp.jobs.ranks import Ranks, joined
from pnp.jobs.recipes import Recipes
from pnp.jobs.records import State, recording, state_of
from pnp.jobs.request import Job, Method, Request
from pnp.jobs.restore import draw_missing_figure, restore_file
from pnp.networks.fitting import values_at_once


def run_jobs(request: Request, jobs: list[Job], watch: Watch) -> Report:
    with (
        reporting_to(Log(watch.tell).add),
        watch.inside_networks(),
        clearing_leftovers(_files_of(jobs)),
        joined(request.method.device) as ranks,  # first, since it chooses this rank's GPU
    ):
        watch.shows_progress = ranks.is_first
        recipes = Recipes(request, _files_of(jobs))
        shared = _shared_keywords(request.method)
        if jobs[0].in_batch:
            _point_out_folders(request, ranks)
        if len(jobs) == 1 or request.options.get("split_views"):  # all ranks work on each file
            outcomes = _run_in_turn(jobs, shared, ranks, watch, recipes)
        else:
            outcomes = _run_apart(jobs, shared, ranks, watch, recipes)
    if not ranks.is_first:
        outcomes = []
    return Report(outcomes, is_batch=jobs[0].in_batch)


def _files_of(jobs: list[Job]) -> list[Path]:
    figures = [Path(job.request.figure) for job in jobs if job.request.figure]
    return [file for job in jobs for file in job.files] + figures


def _point_out_folders(request: Request, ranks: Ranks) -> None:
    for given in request.inputs:
        folder = Path(given).expanduser()
        if folder.is_dir() and holds_volume(folder):
            note(
                "dicom-one-by-one",
                f"{given} holds DICOM slices, which are restored one by one; for one volume, give a file to -o.",
            )
        if folder.is_dir() and ranks.is_first and (unread := unread_in(folder)):
            note("unread-files", unread)


def _shared_keywords(method: Method) -> dict[str, Any]:
    """What every call of the task is given, with the checkpoint already loaded as the prior."""
    choose_device(method.device)
    keywords = asdict(method)
    keywords["prior"] = Choices(prior=method.prior, checkpoint=keywords.pop("checkpoint")).prior
    return keywords


def _run_apart(jobs: list[Job], shared: dict[str, Any], ranks: Ranks, watch: Watch, recipes: Recipes) -> list[Outcome]:
    """Each rank has files of its own. Those that are left to do are dealt out first, so that all get as many."""
    positions = list(range(len(jobs)))
    if ranks.count > 1:
        positions = ranks.firsts(sorted(positions, key=lambda position: _may_be_done(jobs[position])))
    own = positions[ranks.rank :: ranks.count]
    outcomes = _run_in_turn([jobs[position] for position in own], shared, Ranks(), watch, recipes)
    by_position: dict[int, Outcome] = {}
    for share in ranks.gather(dict(zip(own, outcomes, strict=True))):
        by_position |= share
    return [by_position[position] for position in sorted(by_position)]


def _may_be_done(job: Job) -> bool:
    return not job.request.overwrite and job.output.exists()


def _run_in_turn(
    jobs: list[Job],
    shared: dict[str, Any],
    ranks: Ranks,
    watch: Watch,
    recipes: Recipes,
) -> list[Outcome]:
    def run(position: int) -> Outcome | None:
        with watch.part(position, len(jobs)):
            outcome = _attempt(jobs[position], shared, ranks, watch, recipes)
        if outcome is not None:
            watch.listener.finished(outcome)
        return outcome

    is_batched = ranks.count == 1 and values_at_once(choose_device(shared["device"]))
    batch = MOST_MEMBERS if is_batched and not any(job.task.may_take_hours for job in jobs) else 1
    outcomes = Ranks().map(run, len(jobs), together=False, batch=batch)
    return [outcome for outcome in outcomes if outcome is not None]


def _attempt(job: Job, shared: dict[str, Any], ranks: Ranks, watch: Watch, recipes: Recipes) -> Outcome | None:
    """None on a rank that only helps with the file."""
    may_be_overtaken = job.in_batch and ranks.count == 1
    try:
        for _ in range(len(_files_of([job])) if may_be_overtaken else 0):
            # Another command may be at work on the same folder. What it finishes first is judged as any other file.
            with suppress(AlreadyThere):
                return _resume(job, shared, ranks, watch, recipes)
        return _resume(job, shared, ranks, watch, recipes)
    except (InputError, SolverError, MemoryError) as error:
        failure: Exception = error
    except RuntimeError as error:
        if "memory" not in str(error) and not is_out_of_memory(error):  # torch has no MemoryError of its own
            raise
        failure = MemoryError()
    if ranks.count > 1:  # the others are waiting on this rank, and must not go on without it
        raise failure
    return Failed.of(failure, job.input, job.output)


def _resume(job: Job, shared: dict[str, Any], ranks: Ranks, watch: Watch, recipes: Recipes) -> Outcome | None:
    """Make those of the job's files that an earlier run has not."""
    state: State | Failed = State()
    if job.in_batch and ranks.is_first:
        try:
            state = state_of(job, recipes.of(job))
        except InputError as error:
            state = Failed.of(error, job.input, job.output)
    state = ranks.firsts(state)  # ranks that work together must agree, whatever each sees of a network's disk
    if isinstance(state, Failed):
        return state if ranks.is_first else None
    figure = job.request.figure
    if state.has_output and (state.has_figure or not figure):
        return Skipped(job.input, job.output)

    def pass_on(diagnostic: Diagnostic) -> None:
        sentence = diagnostic.text
        if job.in_batch:
            sentence = naming(job.input, sentence)
        if ranks.is_first:  # the others send theirs along with their slices
            watch.listener.warned(sentence)

    watch.listener.started(job.input)
    log = Log(pass_on)
    if state.has_figure:
        job = replace(job, request=replace(job.request, figure=None))
    if state.has_part:
        job = replace(job, request=replace(job.request, overwrite=True))
    with recording(job, state.recipe):
        if state.has_output:
            draw_missing_figure(job, shared, ranks, watch, log)
            return Skipped(job.input, job.output)
        return restore_file(job, shared, ranks, watch, log)
