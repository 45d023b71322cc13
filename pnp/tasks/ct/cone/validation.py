"""A cone-beam scan's estimates, made once on a thin band of its rows; and the check of each slab."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.check import is_cut_short
from pnp.automatic.cross_validation import cross_validate
from pnp.automatic.measurement import Split
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.automatic.search import downhill
from pnp.diagnostics import Diagnostic, doubt
from pnp.errors import Cancelled
from pnp.operators.cone import ConeBeam
from pnp.operators.cone_scan import ConeScan
from pnp.solvers import Result
from pnp.tasks.ct.cone import rule as rules
from pnp.tasks.ct.cone.field import back_projection
from pnp.tasks.ct.cone.rows import band_at, detail_of_rows, richest_near_source
from pnp.tasks.ct.cone.solve import solve_slab

_LEAVE_OUT_EVERY = 8  # views; with more left out, the candidates would be of a much sparser scan
_PASSES = 15  # enough to rank the weights
# σ is tried at powers of 2 from its first value. It may not fall far, since left-out views also reward an image for
# copying errors that all views share, such as stripes.
_LOWEST_POWER = -1
_HIGHEST_POWER = 6
# A misfit is doubted if it is far above the noise, and more of the signal than beam hardening and scatter explain.
_FAR_ABOVE_NOISE = 2.2
_SHARE_OF_SIGNAL = 0.05
_BASELINE_MARGIN = 1.1  # well above chance

_MISFIT = doubt(
    "misfit",
    f"The volume misses the data by far more than their noise, so the model is likely wrong; {rules.SUSPECTS}.",
)
_BASELINE_BETTER = doubt(
    "baseline-better",
    "Filtered back-projection predicts views that were left out better, so the prior is likely too strong for this "
    "scan; leave sigma out if you gave it, and compare with --solver fbp.",
)


@dataclass(frozen=True)
class Estimates:
    units: Units  # in which the volume spans about [0, 1], as all else here does
    sigma: float  # with whatever errors of the model act as noise
    most_misfit: float  # that the noise and a scanner's usual flaws explain, as a root mean square
    doubts: tuple[Diagnostic, ...] = ()


def estimate(upright: ConeScan, as_measured: ConeScan, choices: Choices, device: torch.device) -> Estimates:
    """The noise is measured before the views were straightened, since resampling smooths it."""
    rows = band_at(upright, richest_near_source(upright, detail_of_rows(upright)))
    band = upright.band(rows).in_units(1.0, device)
    units = rules.units_of(back_projection(band))
    units = replace(units, flat=units.flat and not upright.y.any())  # the band alone may be blank
    band = band.in_units(units.scale, device)
    white = rules.white_noise(as_measured.band(rows)) / units.scale
    given = choices.working_sigma(units.scale)
    most_misfit = max(_FAR_ABOVE_NOISE * white, _SHARE_OF_SIGNAL * band.misfit(0))
    first = Estimates(units, given or rules.first_sigma(band, white), most_misfit)
    if len(band.y) < _LEAVE_OUT_EVERY:
        return first
    try:
        return _validated(first, band, choices, sigma_is_given=given is not None)
    except Cancelled:  # other ranks are waiting for these, and the solve will ask the callback again
        return first


def check(slab: ConeScan, result: Result, estimates: Estimates, choices: Choices) -> list[Diagnostic]:
    is_blank = estimates.units.flat  # and so is the volume, whatever the solver made of it
    if not (is_blank or is_cut_short(result, choices)) and _misfit(slab, result.image) > estimates.most_misfit:
        return [_MISFIT]
    return list(estimates.doubts)


def _validated(first: Estimates, band: ConeScan, choices: Choices, sigma_is_given: bool) -> Estimates:
    """By runs of TV without some whole views: a single ray is too easily told from its neighbours."""
    is_left_out = np.arange(len(band.y)) % _LEAVE_OUT_EVERY == _LEAVE_OUT_EVERY // 2
    splits = [Split(band.with_views(~is_left_out), band.with_views(is_left_out))]
    trial = Choices(prior="tv", iterations=_PASSES, callback=choices.trial_callback())

    def restore(power: int, kept: ConeScan) -> Tensor:
        result = solve_slab(kept, first.sigma / rules.TUNED.tv_over_trial * 2**power, trial)
        if result.stop_reason == "cancelled":
            raise Cancelled
        return result.image

    error = cross_validate(restore, splits, _misfit).error
    best, power = (0, 0.0) if sigma_is_given else downhill(error, _LOWEST_POWER, _HIGHEST_POWER)
    baseline = cross_validate(_back_projection, splits, _misfit).error(None)
    doubts = (_BASELINE_BETTER,) if error(best) > _BASELINE_MARGIN * baseline else ()
    return replace(first, sigma=first.sigma * 2**power, doubts=doubts)


def _back_projection(_: None, kept: ConeScan) -> Tensor:
    return back_projection(kept)


def _misfit(scan: ConeScan, volume: Tensor) -> Tensor:
    """The root mean square, as the one loss of all these views."""
    return torch.tensor([scan.misfit(ConeBeam.of(scan.geometry)(volume))], dtype=torch.float64)
