"""Opens MRI data, with their sampling mask, trajectory and coil maps."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from pnp import io
from pnp.automatic.arrays import rearranged
from pnp.errors import InputError
from pnp.io.formats.cfl import COIL_AXIS, MAP_AXIS, SLICE_AXIS
from pnp.io.mri.kspace import read_maps, read_sampling, read_scan
from pnp.io.mri.position import affine_of
from pnp.io.mri.scan import MriScan
from pnp.io.paths import output_format
from pnp.jobs.mri_series import CartesianSeries, TrajectorySeries
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source, chosen_slices
from pnp.solvers import Result

_COMPLEX_BY_DEFAULT = ("npy", "cfl")


@contextmanager
def open_kspace(job: Job) -> Iterator[Source]:
    options = job.request.own_options()
    keeps_phase = _keeps_phase(job, options)
    scan = read_scan(job.input, options.get("trajectory"), options.get("volume", False))
    series = _series(job, scan, options)

    indices = list(range(len(scan.kspace)))
    planes = None
    if scan.is_volume:
        planes = chosen_slices(job, series.shape[0], complex_values=keeps_phase)
    else:
        indices = chosen_slices(job, len(indices), complex_values=keeps_phase)

    def chosen(image: np.ndarray) -> np.ndarray:
        return image if planes is None else image[planes]

    def restore(index: int, shared: Keywords) -> Result:
        switches = {name: options.get(name, False) for name in ("raw_coils", "uncertainty")}
        result = rearranged(series.restore(index, shared | switches | {"noise_scan": scan.noise}), chosen)
        result.maps = None  # they are large, and would travel between ranks
        if not keeps_phase:
            result.image = abs(result.image)
        return result

    shape = series.shape if planes is None else (len(planes), *series.shape[1:])
    like = _like(scan, shape, len(indices))
    if output_format(job.output) == "nifti":  # no other format holds a position
        like.affine = _affine(scan, series.shape, indices, planes)
    if like.affine is not None:
        like.spacing = None  # the affine has it, for the slices that were chosen
    yield Source(
        indices,
        restore,
        view=lambda index: chosen(series.baseline(index)),
        size=prod(series.shape),
        like=like,
        is_stack=len(indices) > 1 and planes is None,
        depth=None if planes is None else len(planes),
        in_any_order=True,
    )


def _keeps_phase(job: Job, options: Keywords) -> bool:
    if options.get("complex") and options.get("magnitude"):
        raise InputError("--complex and --magnitude exclude each other; give one.")
    if options.get("complex"):
        return True
    return output_format(job.output) in _COMPLEX_BY_DEFAULT and not options.get("magnitude")


def _series(job: Job, scan: MriScan, options: Keywords) -> CartesianSeries | TrajectorySeries:
    mask = None
    if options.get("mask"):
        mask = read_sampling(options["mask"], scan.kspace[0].shape[1:]) ^ options.get("invert_mask", False)
    maps = None
    if options.get("maps"):
        maps = _maps_for_each(options["maps"], scan)

    if scan.trajectories is None:
        if "size" in options:
            raise InputError("--size goes with --trajectory; Cartesian k-space gives an image of its own shape.")
        return CartesianSeries(scan, mask, maps, options.get("as_is", False))
    if not scan.trajectories:
        raise InputError(f"{job.input} is not Cartesian, and stores no trajectory; give it with --trajectory.")
    if options.get("volume"):
        raise InputError("--volume and --trajectory exclude each other: a volume must be Cartesian.")
    return TrajectorySeries(scan, mask, maps, options.get("size"))


def _maps_for_each(name: str, scan: MriScan) -> np.ndarray:
    """One set may serve every slice."""
    maps = read_maps(name, scan.is_volume)
    coils, *sides = scan.kspace[0].shape
    fits_image = scan.trajectories is not None or maps.shape[2:] in (tuple(sides), scan.image_shape)
    if not fits_image or maps.shape[1] != coils or len(maps) not in (1, len(scan.kspace)):
        raise InputError(
            f"{name} is {maps.shape}, but k-space is {(len(scan.kspace), coils, *sides)}; give one map a coil.",
        )
    return np.broadcast_to(maps, (len(scan.kspace), *maps.shape[1:]))


def _like(scan: MriScan, shape: tuple[int, ...], count: int) -> io.Picture:
    """What the output inherits, for `count` images of `shape`."""
    like = io.Picture(np.empty((0, 0), np.float32))
    if scan.spacing:
        like.spacing = scan.spacing
        like.unit = "mm"
    if scan.bart_dimensions:
        like.bart_dimensions = _bart_dimensions(scan, scan.bart_dimensions, shape, count)
    return like


def _affine(scan: MriScan, shape: tuple[int, ...], indices: list[int], planes: list[int] | None) -> np.ndarray | None:
    """Of these images of `shape`, or of these planes in each."""
    if scan.places is None or scan.spacing is None:
        return None
    places = [scan.places[index] for index in indices]
    if planes is not None:
        places = [place.moved((plane - shape[0] // 2) * scan.spacing[0]) for place in places for plane in planes]
    return affine_of(places, shape[-2:], scan.spacing)


def _bart_dimensions(scan: MriScan, given: tuple[int, ...], shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Those that `bart pics` would write."""
    dimensions = list(given)
    dimensions[COIL_AXIS] = 1
    if scan.is_volume or scan.trajectories is not None:
        dimensions[:COIL_AXIS] = (*shape, 1)[:COIL_AXIS]
    if count != len(scan.kspace):  # only some were chosen
        dimensions[MAP_AXIS:] = [1] * len(dimensions[MAP_AXIS:])
        dimensions[SLICE_AXIS] = count
    return tuple(dimensions)
