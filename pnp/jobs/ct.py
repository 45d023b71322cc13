"""Opens a CT scan. Its layout, angles and axis are found once, for all its slices."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pnp import io
from pnp.automatic.arrays import numbers
from pnp.estimate import sinogram
from pnp.estimate.axis import find_axis
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source, chosen_slices
from pnp.solvers import Result

# One slice may be empty or noisy. The mean of this many, spread over the scan, is neither.
_SAMPLED_SLICES = 5


@contextmanager
def open_scan(job: Job) -> Iterator[Source]:
    with io.open_scan(job.input) as scan:
        indices = chosen_slices(job, scan.slices)
        options = {
            "source_distance": scan.source_distance,
            "detector_distance": scan.detector_distance,
            "bin_size": scan.bin_size,
        }
        options |= job.request.own_options()
        options.pop("slices", None)
        is_fan = options["source_distance"] is not None

        sampled = {index: _corrected(scan, index) for index in _spread(indices)}
        typical = np.mean(list(sampled.values()), axis=0)
        numbers(typical, "sinogram")  # refuses NaN before the estimates meet it
        angles, transposed = _layout(scan, typical, job.request.options.get("angles"))
        if transposed:
            typical = typical.T
        degrees = sinogram.in_degrees(angles, typical, is_fan)
        keywords: Keywords = options | {"angles": degrees}
        if "center" not in keywords:
            keywords["center"] = find_axis(typical, degrees, is_fan)

        def read(index: int) -> np.ndarray:
            integrals = sampled.get(index)
            if integrals is None:
                integrals = _corrected(scan, index)
            if transposed:
                return integrals.T
            return integrals

        def restore(index: int, shared: Keywords) -> Result:
            return job.task.function()(read(index), **shared, **keywords)

        side = keywords.get("size", typical.shape[1])
        yield Source(indices, restore, read, side**2, is_stack=len(indices) > 1)


def _spread(indices: list[int]) -> list[int]:
    """A few of `indices`, evenly spaced and away from the ends."""
    first = len(indices) // (2 * _SAMPLED_SLICES)
    step = len(indices) // _SAMPLED_SLICES + 1
    return indices[first::step]


def _corrected(scan: io.Scan, index: int) -> np.ndarray:
    """One slice as line integrals."""
    counts, dark, flat = scan.raw(index)
    if flat is None:
        return counts
    return sinogram.line_integrals(counts, dark, flat).astype(np.float32)


def _layout(scan: io.Scan, typical: np.ndarray, given: str | None) -> tuple[np.ndarray | None, bool]:
    """The angles, if any are known, and whether the sinograms are stored as (bins, views)."""
    angles = scan.angles
    if given:
        angles = io.read_angles(given, views=1)
        if len(angles) == 1:
            # A range such as 0:180 fits any number of views, so it says nothing about the layout.
            transposed = sinogram.is_transposed(typical, None, scan.slices)
            return io.read_angles(given, views=typical.shape[int(transposed)]), transposed
    if angles is None:
        return None, sinogram.is_transposed(typical, None, scan.slices)
    return angles, sinogram.is_transposed(typical, len(angles), scan.slices)
