"""Opens a CT scan: as slices that stream from its file, or as one volume for a cone beam."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from pnp import io
from pnp.automatic.arrays import rearranged
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source, chosen_slices
from pnp.solvers import Result
from pnp.tasks.ct.cone.task import restore_volume
from pnp.tasks.ct.options import ScanOptions, method
from pnp.tasks.ct.preprocess.layout import Angles, Arranged, arrange
from pnp.tasks.ct.slice import Estimates
from pnp.tasks.ct.slices import Slices

_OF_THE_FILE = ("slices", "angles", "flats", "darks")  # the options that say how to read it
_ROWS_A_RANK = 8  # in a row, so that most can start from the one before
_LENGTHS = ("source_distance", "detector_distance", "bin_size")


@contextmanager
def open_scan(job: Job) -> Iterator[Source]:
    given = job.request.own_options()
    with io.open_scan(job.input, flats=given.get("flats"), darks=given.get("darks")) as scan:
        assert scan.projections is not None
        options = _options(scan, given)
        arranged = arrange(scan.projections, _angles(scan, given.get("angles")), options)
        rows = chosen_slices(job, arranged.projections.shape[1])
        like = _with_voxel_size(options.pixel_size, scan.unit, rows)
        if options.beam == "cone":
            yield _volume(job, arranged, rows, options, like)
        else:
            yield _slices(job, arranged, rows, options, like)


def _volume(job: Job, scan: Arranged, rows: list[int], options: ScanOptions, like: io.Picture | None) -> Source:
    # In a batch, each rank of torchrun has scans of its own.
    options = replace(options, split_views=options.split_views or not job.in_batch)

    def restore(_: int, shared: Keywords) -> Result:
        result = restore_volume(scan, options, shared, rows, keep=job.keep)
        if len(rows) == 1:
            return rearranged(result, lambda volume: volume[0])
        return result

    def view(_: int) -> np.ndarray:
        return scan.preview(scan.projections.read([rows[len(rows) // 2]]).row(0))

    size = len(rows) * (options.size or scan.projections.shape[2]) ** 2
    depth = len(rows) if len(rows) > 1 else None
    return Source([0], restore, view, size, like, depth=depth, shared_by_ranks=options.split_views)


def _slices(job: Job, scan: Arranged, rows: list[int], options: ScanOptions, like: io.Picture | None) -> Source:
    slices = Slices(scan, rows, options)
    estimates: Estimates | None = None  # they wait for the first slice, which brings the choices and the callback
    last: dict[int, Result] = {}  # by its row

    @torch.no_grad()
    def solve(row: int, shared: Keywords) -> Result:
        nonlocal estimates
        choices, only_back_project = method(shared)
        if only_back_project:
            result = slices.back_projection(row, choices)
        else:
            if estimates is None or estimates.was_cancelled:
                estimates = slices.estimate(choices)
            result = slices.restore(row, estimates, choices, last.get(row - 1))
        return rearranged(result, lambda image: image.cpu().numpy())

    def restore(row: int, shared: Keywords) -> Result:
        nonlocal last
        if len(rows) == 1 or options.split_views:  # ranks that share a slice might not all find it kept
            result = solve(row, shared)
        else:
            result = job.keep(f"row {row}", partial(solve, row, shared))
        last = {row: result}
        return result

    return Source(rows, restore, slices.preview, slices.side**2, like, is_stack=len(rows) > 1, run=_ROWS_A_RANK)


def _options(scan: io.Scan, given: Keywords) -> ScanOptions:
    """What the user says, and else what the file does."""
    keywords = {name: getattr(scan, name) for name in (*_LENGTHS, "beam")}
    keywords |= {name: value for name, value in given.items() if name not in _OF_THE_FILE}
    if not keywords.get("rings"):  # a switch that is not set leaves the choice open
        keywords["rings"] = None
    return ScanOptions(**keywords)


def _angles(scan: io.Scan, given: str | None) -> Angles:
    if not given:
        return scan.angles
    angles = io.read_angles(given, views=1)
    if len(angles) == 1:
        return partial(io.read_angles, given)
    return angles


def _with_voxel_size(pixel: float | None, unit: str | None, rows: list[int]) -> io.Picture | None:
    if pixel is None:
        return None
    steps = set(np.diff(rows).tolist())
    step = abs(steps.pop()) if len(steps) == 1 else 1
    blank = np.empty((0, 0), np.float32)
    return io.Picture(blank, spacing=(pixel * max(step, 1), pixel, pixel), unit=unit)
