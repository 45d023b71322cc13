"""Cone-beam CT on a circular orbit. `pnp.ct` reads and corrects the projections, and hands them over."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp._devices import has_doubles
from pnp.automatic.arrays import as_given, choose_device, numbers, rearranged
from pnp.automatic.callbacks import shown_as
from pnp.automatic.options import Choices, Options, whole_number
from pnp.automatic.simulation import noisy
from pnp.automatic.uncertainty import Kind, with_uncertainty
from pnp.diagnostics import note, reporting
from pnp.errors import InputError
from pnp.operators import ConeBeam
from pnp.operators.cone_scan import ConeScan
from pnp.solvers import Result
from pnp.tasks.ct.cone import slabs as cone_slabs
from pnp.tasks.ct.cone.axis import Axis, find_cone_axis
from pnp.tasks.ct.cone.extent import object_width
from pnp.tasks.ct.cone.field import back_projection, covering, field_width
from pnp.tasks.ct.cone.memory import free_memory, refuse_unless_fits
from pnp.tasks.ct.cone.slabs import Footprint, Slab, Team
from pnp.tasks.ct.cone.solve import solve_slab, uses_sweeps
from pnp.tasks.ct.cone.validation import check, estimate
from pnp.tasks.ct.options import check_tilt_and_direction, method
from pnp.tasks.ct.preprocess.sinogram import in_degrees

Keep = Callable[[str, Callable[[], Result]], Result]

_HOST = torch.device("cpu")  # the whole scan and volume stay here, and only a slab goes to a GPU
_SCANS_HELD = 4  # the projections and their weights, as given and straightened
_SINGLE = 4  # bytes


@reporting
@torch.no_grad()
def cone_beam(
    projections: Any,
    angles: Any = None,
    *,
    source_distance: float | None,
    detector_distance: float | None,
    bin_size: float | None = None,
    center: float | None = None,
    tilt: float | None = None,
    direction: int | None = None,
    size: int | None = None,
    slices: Sequence[int] | None = None,
    weights: Any = None,
    angles_are_guessed: bool = False,
    share_slabs: bool = False,
    keep: Keep | None = None,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Reconstruct a volume from a cone-beam scan.

    Parameters
    ----------
    projections : array or tensor
        Line integrals, (views, rows, columns). The axis runs along the rows' index.
    angles : array, optional
        Of the views, in degrees. By default they are even over a full turn.
    source_distance, detector_distance, bin_size : float
        From the source to the axis, from the source to the detector, and the side of a bin (by default 1), in one unit.
    center, tilt, direction : optional
        The axis's column at the middle row; the degrees by which it leans to higher columns as the rows go on; and 1 if
        the object turns as the angles say, or −1. By default each is found.
    size : int, optional
        The side of a slice, in voxels. By default it spans what the detector saw, in all views or only in some.
    slices : sequence of int, optional
        Which to give, by the rows that they are level with. By default all.
    weights : array, optional
        How far each ray counts, broadcast over the projections: its noise goes as 1/weight. A ray with 0 is masked,
        but should hold a likely value, since back-projection and the search for the axis read it.
    angles_are_guessed : bool, default False
        Whether nothing but the data says which way the object turns, although `angles` are given.
    share_slabs : bool, default False
        Share the work among the ranks of a `torch.distributed` group. Each must make the same call.
    keep : callable, optional
        It is given each slab's name and a function that solves it, and returns the result, perhaps from an earlier run.
    uncertainty : bool, default False
        Also estimate the error of each voxel, as `result.uncertainty`. It takes six more solves.
    **options
        The keywords of all tasks. ``solver="fbp"`` gives FDK.

    Returns
    -------
    Result
        Its `image` is (slices, size, size), in attenuation per voxel width. A voxel is a bin's size at the axis.

    Examples
    --------
    >>> import numpy as np
    >>> lengths = {"source_distance": 60, "detector_distance": 120, "bin_size": 2}
    >>> ball = torch.tensor(np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 5).float()
    >>> y = ConeBeam(ball.shape, range(0, 360, 30), (16, 16), **lengths)(ball)
    >>> round(float(cone_beam(y, **lengths).image[8, 8, 8]), 1)
    1.0
    """
    choices, only_back_project = method(options, uncertainty)
    device = choose_device(choices.device, projections)
    voxel, distance = voxel_and_distance(source_distance, detector_distance, bin_size)
    exact = numbers(projections, "stack of projections")
    keeps_precision = isinstance(projections, Tensor) and has_doubles(device)
    measured = _scan(exact, angles, weights, distance, keeps_precision)
    _, rows, columns = measured.y.shape
    _check_axis(columns, center, tilt, direction)
    chosen = _chosen_slices(slices, rows)
    wanted = range(min(chosen), max(chosen) + 1)
    if size is not None:
        size = whole_number(size, "size, the side of a square,")

    team = Team.of(share_slabs)
    footprint = _footprint(choices, only_back_project)
    if uncertainty:
        footprint = footprint.with_simulations()
    least = measured.with_fan(shape=(max(size or 0, columns),) * 2)
    _slabs_that_fit(least, wanted, size or columns, footprint, device, team)  # refuses before any work is done

    is_guessed = angles is None or angles_are_guessed
    axis: Axis = team.firsts(find_cone_axis(covering(measured, columns), center, tilt, direction, is_guessed))
    scan = axis.applied_to(measured)
    width = field_width(scan)
    if not only_back_project:  # back-projection needs every view of a voxel
        width = team.firsts(object_width(scan))
    if size is None:
        size = width
        _explain_size(scan, size)
    scan = covering(scan, size, width)
    slabs = _slabs_that_fit(scan, wanted, size, footprint, device, team)
    estimates = None
    if not only_back_project:
        estimates = team.firsts(estimate(scan, measured, choices, device))

    def restore(slab: Slab) -> Result:
        part = scan.part(slab.solved, slab.rows)
        if estimates is None:
            result = Result.direct(back_projection(part.in_units(1.0, device)), {"solver": "fbp"})
        else:
            part = part.in_units(estimates.units.scale, device)
            units = estimates.units
            # A general solver's volume has an axis of channels, and that of the ordered subsets has none.
            shown = shown_as(choices, lambda x: units.outward_image(_kept(x.flatten(0, -3), slab, size)))
            result = solve_slab(part, estimates.sigma, shown)
            result.diagnostics = check(part, result, estimates, choices)
            if uncertainty:
                simulation = partial(_simulated, part, estimates.sigma)
                result = with_uncertainty(result, result.image, simulation, choices, Kind.SCAN)
            result = units.outward(result, result.image.dtype)
        return rearranged(result, lambda volume: _kept(volume, slab, size))

    solve = restore if keep is None or len(slabs) == 1 else partial(_kept_or_solved, keep, restore)
    result = team.solve(slabs, solve, scan.y.new_empty(len(wanted), size, size), uncertainty)
    result.settings |= axis._asdict() | {"size": size, "voxel_size": voxel, "slabs": len(slabs)}
    if chosen != list(wanted):
        result = rearranged(result, lambda volume: volume[[index - wanted.start for index in chosen]])
    return as_given(rearranged(result, lambda volume: volume.to(exact.dtype)), projections)


def _kept_or_solved(keep: Keep, restore: Callable[[Slab], Result], slab: Slab) -> Result:
    result = keep(str(slab), lambda: rearranged(restore(slab), lambda volume: volume.cpu().numpy()))
    return rearranged(result, torch.from_numpy)


def _simulated(slab: ConeScan, sigma: float, scene: Tensor, seed: int, choices: Choices) -> Result:
    y = noisy(ConeBeam.of(slab.geometry)(scene), sigma, slab.weights, seed)
    return solve_slab(replace(slab, y=y), sigma, choices)


def check_memory(views: int, rows: int, columns: int, size: int | None = None, slices: int | None = None) -> None:
    """Refuse, before it is read, a scan whose projections and volume cannot be held. It solves so many `slices`."""
    shape = (slices or rows, size or columns, size or columns)
    needed = _SINGLE * (_SCANS_HELD * views * rows * columns + math.prod(shape))
    refuse_unless_fits(needed, free_memory(_HOST), shape)


def _check_axis(columns: int, center: float | None, tilt: float | None, direction: int | None) -> None:
    if center is not None and not 0 <= center <= columns - 1:
        raise InputError(f"The center is {center:g}, off a detector of {columns} columns; give it in columns, from 0.")
    check_tilt_and_direction(tilt, direction)


def voxel_and_distance(source: float | None, detector: float | None, bin_size: float | None) -> tuple[float, float]:
    """The voxel's side in the user's unit, and the distance from the source to the axis in voxels."""
    if bin_size is None:
        bin_size = 1.0
    if source is None or detector is None or not all(0 < length < math.inf for length in (source, detector, bin_size)):
        raise InputError("A cone beam needs the source distance and the detector distance, and all lengths above 0.")
    if detector < source:
        message = (
            f"The detector distance, {detector:g}, is below the source's, so it is taken as measured from the axis."
        )
        note("detector-distance", message)
        detector += source
    voxel = float(bin_size * source / detector)
    return voxel, source / voxel


def _scan(y: Tensor, angles: Any, weights: Any, distance: float, keeps_precision: bool) -> ConeScan:
    """With a voxel for each bin, and the axis in the middle."""
    if y.ndim != 3:
        raise InputError(f"A cone-beam scan is (views, rows, columns), not {tuple(y.shape)}; one row is a fan beam.")
    y = y.detach().to(_HOST, y.dtype if keeps_precision else torch.float32)
    views, rows, columns = y.shape
    if angles is not None:
        angles = numbers(angles, "list of angles").detach().cpu().double().numpy().ravel()
        if len(angles) != views:
            raise InputError(
                f"There are {len(angles)} angles, but {views} projections of {rows} rows and {columns} columns; "
                "give one angle a view, and the stack as (views, rows, columns)."
            )
    degrees = in_degrees(angles, y[:, rows // 2].numpy(), True)
    A = ConeBeam(
        (rows, columns, columns), degrees, (rows, columns), source_distance=distance, detector_distance=distance
    )
    return ConeScan(A.geometry, y, _checked_weights(weights, y))


def _checked_weights(weights: Any, y: Tensor) -> Tensor | None:
    """With a root mean square of 1."""
    if weights is None:
        return None
    weights = numbers(weights, "array of weights").detach().to(y)
    if weights.min() < 0 or not weights.any():
        raise InputError("The weights must be 0 or more for every ray, and above 0 for some.")
    try:
        return (weights / weights.square().mean().sqrt()).expand(y.shape)
    except RuntimeError as error:
        raise InputError(f"The weights are {tuple(weights.shape)}, which does not fit {tuple(y.shape)}.") from error


def _chosen_slices(slices: Sequence[int] | None, rows: int) -> list[int]:
    if slices is None:
        return list(range(rows))
    if len(slices) == 0 or not all(index in range(rows) for index in slices):
        raise InputError(f"The scan has the slices 0 to {rows - 1}; choose one or more among them.")
    return [int(index) for index in slices]


def _explain_size(scan: ConeScan, size: int) -> None:
    field = field_width(scan)
    if field != scan.geometry.fan.bins:
        message = f"The axis is far off the detector's middle, so the full turn shows a field of {field} voxels."
        note("offset-axis", message)
    if size > field:
        message = (
            f"Parts of the object pass out of the detector's sight, so the volume is {size} voxels wide to hold them; "
            f"all views see only the middle {field}. --size crops it."
        )
        note("volume-widened", message)


def _footprint(choices: Choices, only_back_project: bool) -> Footprint:
    if only_back_project:
        return cone_slabs.FDK
    if uses_sweeps(choices):
        return cone_slabs.SWEEPS
    return cone_slabs.GENERAL_SOLVER


def _slabs_that_fit(
    scan: ConeScan, wanted: range, size: int, footprint: Footprint, device: torch.device, team: Team
) -> list[Slab]:
    geometry = scan.geometry
    shape = (len(wanted), size, size)
    volume = footprint.results * scan.y.itemsize * math.prod(shape)
    free = min(team.everyones(free_memory(_HOST)))
    beside_slab = volume
    where = "memory"
    if device.type == "cuda":
        refuse_unless_fits(volume, free, shape)
        free = min(team.everyones(free_memory(device)))
        beside_slab = 0
        where = "the GPU's memory"
    slabs = cone_slabs.plan(geometry, wanted, footprint, (free - beside_slab) / scan.y.itemsize, team.size)
    largest = scan.y.itemsize * max(slab.numbers(geometry, footprint) for slab in slabs)
    refuse_unless_fits(beside_slab + largest, free, shape, where)
    return slabs


def _kept(solved: Tensor, slab: Slab, size: int) -> Tensor:
    margin = (solved.shape[1] - size) // 2
    slices = solved.narrow(0, slab.kept.start - slab.solved.start, len(slab.kept))
    return slices[:, margin : margin + size, margin : margin + size]
