"""The axis of a cone-beam scan: where it meets the detector, how it leans, and which way it turns.

The mean view of a full turn is its own mirror image about the axis. Otherwise, and for the direction, the right
geometry is the one in which some volume fits the data best.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from pnp._tensors import constant
from pnp.automatic.search import downhill
from pnp.diagnostics import doubt, note, report
from pnp.operators.cone import ConeBeam
from pnp.operators.cone_projector import from_lines
from pnp.operators.cone_scan import ConeScan
from pnp.operators.cone_sweeps import Sweeps
from pnp.tasks.ct.cone.mirror import mirror_line
from pnp.tasks.ct.cone.rows import band_at, detail_of_rows, richest_near_source
from pnp.tasks.ct.geometry.axis import by_all_opposite_views
from pnp.tasks.ct.geometry.rotation import DIRECTION_UNSETTLED, REVERSED
from pnp.tasks.ct.geometry.turn import is_full_turn
from pnp.tasks.ct.preprocess.sinogram import is_truncated

_SHORTEST_ARC = math.radians(170)  # on less, a volume fits whatever the axis
_LEAST_VIEWS = 8
_LEAST_COLUMNS = 16
_LEAST_LEAN = 0.1  # bins at the end rows; less is not worth the blur of resampling

# The fits are made on two thin bands of a binned scan.
_MOST_VIEWS = 96
_COARSEST_COLUMNS = 48
_FINEST_COLUMNS = 512
_DIRECTION_COLUMNS = 96
_BAND_QUANTILES = (0.2, 0.8)  # of the rows' detail
_PASSES = 4
_PENALTY = 0.3  # times the side, about which a ray's curvature is: the steps are then nearly SART's
_SEARCHED_SHARE = 0.25  # of the detector, on each side of its middle
_MOST_STEPS = 4  # of a bin each, at one level of binning
_PERHAPS_BETTER = 0.995
_ALIKE = 0.1  # of a volume's norm
_CLEARLY_BETTER = 0.97  # of the misfit; in a narrow cone the two directions differ only by chance


class Axis(NamedTuple):
    center: float  # the column at the middle row
    tilt: float  # degrees, by which it leans to higher columns as the rows go on
    direction: int  # 1 if the object turns as the angles say, and −1 if the other way

    def applied_to(self, scan: ConeScan) -> ConeScan:
        return scan.with_fan(center=self.center, angles=self.direction * scan.geometry.fan.angles).straightened(
            self.tilt
        )


class _Fit(NamedTuple):
    volume: torch.Tensor
    misfit: float


def find_cone_axis(
    scan: ConeScan, center: float | None, tilt: float | None, direction: int | None, angles_are_guessed: bool = False
) -> Axis:
    """Whatever is given stays. Where the scan cannot tell, the axis is upright in the middle, and turns as stated."""
    fan = scan.geometry.fan
    has_detail = len(fan.angles) >= _LEAST_VIEWS and fan.bins >= _LEAST_COLUMNS and bool(detail_of_rows(scan).any())
    directions = [direction or 1]
    if direction is None and has_detail:
        directions.append(-1)

    lines = None
    if has_detail and (center is None or tilt is None):
        lines = _lines(scan, center, tilt, directions)
    if lines is None:
        if center is None:
            center = (fan.bins - 1) / 2
            message = f"This scan does not show where its axis is, so column {center:g} is used; give the center."
            report(doubt("axis-not-found", message))
        lines = [(center, tilt or 0.0)] * len(directions)

    candidates = []
    for (column, lean), each in zip(lines, directions, strict=True):
        if tilt is None and abs(math.radians(lean)) * scan.geometry.rows / 2 < _LEAST_LEAN:
            lean = 0.0
        candidates.append(Axis(column, lean, each))
    if len(candidates) == 1:
        return candidates[0]
    return _better_direction(scan, candidates[0], candidates[1], angles_are_guessed)


def _lines(
    scan: ConeScan, center: float | None, tilt: float | None, directions: list[int]
) -> list[tuple[float, float]] | None:
    """The center and the tilt, if the object turns in each of these directions. None if the scan cannot tell."""
    angles = scan.geometry.fan.angles
    if is_full_turn(np.rad2deg(angles)):
        start = _axis_of_a_truncated_row(scan) if center is None else None
        line = mirror_line(_mean_view(scan), center, tilt, start)
        if line is None:
            return None
        return [line] * len(directions)
    arc = 2 * np.pi - _gaps(np.sort(angles % (2 * np.pi))).max()
    if arc < _SHORTEST_ARC:
        return None
    return [_line_by_fit(scan.with_fan(angles=each * angles), center, tilt) for each in directions]


def _axis_of_a_truncated_row(scan: ConeScan) -> float | None:
    """As a fan's. Near the detector's end, the mean view overlaps its mirror image too little to show the axis."""
    sinogram = scan.y[:, richest_near_source(scan, detail_of_rows(scan))].numpy()
    if not is_truncated(sinogram):
        return None
    return by_all_opposite_views(sinogram, np.rad2deg(scan.geometry.fan.angles), scan.geometry.fan.source)


def _gaps(sorted_angles: np.ndarray) -> np.ndarray:
    """From each to the next, round the turn."""
    return np.diff(sorted_angles, append=sorted_angles[0] + 2 * np.pi)


def _mean_view(scan: ConeScan) -> np.ndarray:
    """Each view counts for the angle that it stands for."""
    angles = scan.geometry.fan.angles % (2 * np.pi)
    order = angles.argsort()
    gaps = _gaps(angles[order])
    weights = np.empty(len(angles))
    weights[order] = (gaps + np.roll(gaps, 1)) / (4 * np.pi)
    return torch.tensordot(constant(weights, scan.y), scan.y, 1).cpu().numpy()


def _better_direction(scan: ConeScan, stated: Axis, opposite: Axis, angles_are_guessed: bool) -> Axis:
    factor = math.ceil(scan.geometry.fan.bins / _DIRECTION_COLUMNS)
    few = _with_few_views(scan)
    rows = _rows_to_fit(few.binned(factor))
    misfits = []
    volumes = []
    for axis in (stated, opposite):
        binned = _wide_enough(axis.applied_to(few)).binned(factor)
        fits = [_fit(binned.band(band_at(binned, row))) for row in rows]
        misfits.append(math.hypot(*(fit.misfit for fit in fits)))
        volumes.append(torch.cat([fit.volume.flatten() for fit in fits]))

    if misfits[1] < _CLEARLY_BETTER * misfits[0]:
        note("direction-reversed", REVERSED)
        return opposite
    is_settled = misfits[0] < _CLEARLY_BETTER * misfits[1]
    is_contested = angles_are_guessed or misfits[1] < _PERHAPS_BETTER * misfits[0]
    look_alike = volumes[0].shape == volumes[1].shape and volumes[0].dist(volumes[1]) <= _ALIKE * volumes[0].norm()
    if is_contested and not (is_settled or look_alike):
        report(DIRECTION_UNSETTLED)
    return stated


def _wide_enough(scan: ConeScan) -> ConeScan:
    """An axis off the detector's middle widens the field."""
    fan = scan.geometry.fan
    side = min(2 * abs(fan.positions).max(), fan.source)
    return scan.with_fan(shape=(max(math.ceil(side), *fan.shape),) * 2)


def _line_by_fit(scan: ConeScan, center: float | None, tilt: float | None) -> tuple[float, float]:
    """From coarse to fine, the axis is moved in each of two bands, and the line is drawn through both."""
    bins = scan.geometry.fan.bins
    few = _with_few_views(scan)
    factor = math.ceil(bins / _COARSEST_COLUMNS)
    finest = math.ceil(bins / _FINEST_COLUMNS)
    axis = Axis(center or 0.0, tilt or 0.0, 1)
    if center is None:
        axis = axis._replace(center=_rough_center(few, factor))

    # The finest level comes twice, since the bands were blurred by whatever lean was left.
    for level in [*_halved(factor, finest), finest]:
        binned = axis.applied_to(few).binned(level)
        bands = [band_at(binned, row) for row in _rows_to_fit(binned)]
        shifts = np.array([_best_shift(binned.band(band)) for band in bands])
        heights = np.array([np.mean(band) for band in bands]) - binned.geometry.level[1]
        lean = 0.0
        if tilt is None and np.ptp(heights) >= len(bands[0]):
            lean = float(np.diff(shifts)[0] / np.diff(heights)[0])
        axis = axis._replace(tilt=axis.tilt + math.degrees(math.atan(lean)))
        if center is None:
            axis = axis._replace(center=axis.center + level * float(np.mean(shifts - lean * heights)))
    return axis.center, axis.tilt


def _halved(factor: int, finest: int) -> list[int]:
    if factor <= finest:
        return [finest]
    return [factor, *_halved(factor // 2, finest)]


def _rough_center(scan: ConeScan, factor: int) -> float:
    bins = scan.geometry.fan.bins
    binned = scan.binned(factor)
    misfits = [_misfit_by_shift(binned.band(band_at(binned, row))) for row in _rows_to_fit(binned)]
    reach = round(_SEARCHED_SHARE * bins / factor)
    shift = min(range(-reach, reach + 1, 2), key=lambda shift: sum(misfit(shift) for misfit in misfits))
    return scan.geometry.fan.center + factor * shift


def _best_shift(band: ConeScan) -> float:
    """Of the axis, in bins: downhill, and then to the lowest point of a parabola."""
    misfit = _misfit_by_shift(band)
    _, shift = downhill(lambda shift: misfit(shift) ** 2, -_MOST_STEPS, _MOST_STEPS)
    return shift


def _misfit_by_shift(band: ConeScan) -> Callable[[int], float]:
    """Whole bins keep the rays' places among the voxels, which would otherwise change the misfit too."""
    return cache(lambda shift: _fit(band.with_fan(center=band.geometry.fan.center + shift)).misfit)


def _fit(band: ConeScan) -> _Fit:
    """By a few passes. A wrong geometry needs negative matter, which is not allowed."""
    sweeps = Sweeps(band)
    x = band.y.new_zeros(sweeps.volume_shape)
    for _ in range(_PASSES):
        sweeps.sweep(x, _PENALTY * max(band.geometry.fan.shape))
        x.clamp_min_(0)
    volume = from_lines(x, 0, band.geometry.slices)
    return _Fit(volume, band.misfit(ConeBeam.of(band.geometry)(volume)))


def _with_few_views(scan: ConeScan) -> ConeScan:
    views = len(scan.y)
    return scan.with_views(np.arange(views) % math.ceil(views / _MOST_VIEWS) == 0)


def _rows_to_fit(scan: ConeScan) -> list[int]:
    """One towards each end of the object."""
    so_far = np.cumsum(detail_of_rows(scan))
    return np.searchsorted(so_far, np.multiply(_BAND_QUANTILES, so_far[-1])).tolist()
