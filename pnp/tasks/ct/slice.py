"""One corrected sinogram in its three stages. What is estimated on one slice holds for all of the scan."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant, has_derivative
from pnp.automatic.arrays import planes, rearranged
from pnp.automatic.callbacks import shown_as, synthesised
from pnp.automatic.check import check
from pnp.automatic.measurement import Measurement
from pnp.automatic.model_selection import Selection, may_select, select_prior, solve_selected
from pnp.automatic.options import Choices
from pnp.automatic.scaling import Units
from pnp.automatic.simulation import noisy
from pnp.automatic.solve import solve
from pnp.automatic.uncertainty import Kind, with_uncertainty
from pnp.diagnostics import Diagnostic
from pnp.errors import Cancelled
from pnp.noise.models import Noise
from pnp.operators import Radon
from pnp.priors import Box
from pnp.solvers import Result
from pnp.solvers.result import cancelled
from pnp.tasks.ct import limited_arc, warm_start
from pnp.tasks.ct.air_prior import share_with_matter
from pnp.tasks.ct.distributed import by_views
from pnp.tasks.ct.geometry import truncation
from pnp.tasks.ct.model_errors import measure_errors
from pnp.tasks.ct.options import ScanOptions
from pnp.tasks.ct.preprocess import sinogram as measure
from pnp.tasks.ct.rule import Slice, quickest, units_of, with_errors, with_short_schedule, with_side
from pnp.tasks.ct.validation import Excess, best_excess

_TRUNCATED_WIDTH = 1.3  # of what the detector saw: room for the nearest of the matter that reaches past it
# A ray that misses the image shows matter outside it, if it stands this far above zero.
_MATTER_SHARE = 0.1  # of the largest line integral
_MATTER_DEVIATIONS = 5  # of the noise


class Sinogram(NamedTuple):
    """One slice, corrected."""

    A: Radon  # onto the image that was asked for
    y: Tensor  # (1, views, bins), where it is to be solved
    valid: np.ndarray | None
    photons: np.ndarray | None
    doubts: tuple[Diagnostic, ...]


class Problem(NamedTuple):
    """A sinogram in working units, with its errors measured. Its image may be wider than the one that was asked for."""

    slice: Slice
    units: Units
    side: int  # that was asked for
    noise_floor: float
    needs_validation: bool
    doubts: tuple[Diagnostic, ...]

    def measurement(self, excess: Excess, choices: Choices) -> Measurement:
        measurement = replace(self.slice.measurement(excess.factor), doubts=self.doubts + excess.doubts)
        return limited_arc.adapted(measurement, self.slice.A, choices)

    def cropped(self, image: Tensor) -> Tensor:
        """The (side, side) that were asked for."""
        margin = (self.slice.A.shape[0] - self.side) // 2
        return image[0, margin : margin + self.side, margin : margin + self.side]

    def shown(self, choices: Choices) -> Choices:
        """With a callback that sees the image as it will be returned."""
        choices = shown_as(choices, lambda x: self.units.outward_image(self.cropped(x)))
        return synthesised(choices, self.slice.A.shape)


@dataclass(frozen=True)
class Estimates:
    """Made on one slice, the lead."""

    excess: Excess = Excess()
    selection: Selection = Selection()
    pilot: Result | None = None  # the lead's image under the usual prior, if the choice of the prior needed it
    strength: float = 1.0  # of that run
    was_cancelled: bool = False


def describe(sinogram: Sinogram, choices: Choices) -> Problem:
    y = sinogram.y
    extent = truncation.extent_of(sinogram.A.geometry, planes(y)[0])
    A = quickest(_covering(sinogram.A, y, extent))
    is_limited = limited_arc.is_limited(A)
    if is_limited:
        back_projection = A.fbp(y)
    else:
        back_projection = truncation.back_projection(A, y)
        y = y - truncation.outside(A, y, extent)
    units = units_of(back_projection)

    whole = Slice(A, units.inward(y), units.inward(back_projection), Box(lower=0), Noise(0))
    if sinogram.valid is not None:
        whole = replace(whole, valid=constant(sinogram.valid[None].astype(float), y))
    if sinogram.photons is not None and not is_limited:
        whole = replace(whole, photons=constant(sinogram.photons[None], y))
    weights = whole.weights()
    ray_weights = None if weights is None else planes(weights)[0]
    errors = measure_errors(A, planes(whole.y)[0], ray_weights, extent.is_truncated and not is_limited)

    sigma = choices.working_sigma(units.scale)
    if is_limited:  # the coarse shape is all that a short arc has to go by, so nothing is filtered
        whole = replace(whole, noise=Noise(sigma or errors.as_white, floor=sigma or errors.white))
        needs_validation = False
    else:
        whole = replace(whole, matter_share=share_with_matter(A, planes(whole.y)[0]))
        whole, needs_validation = with_errors(with_short_schedule(whole), errors, sigma)
    return Problem(whole, units, sinogram.A.shape[0], errors.white, needs_validation, sinogram.doubts + extent.doubts)


def estimate(lead: Problem, choices: Choices) -> Estimates:
    try:
        excess = best_excess(lead.slice, choices) if lead.needs_validation else Excess()
    except Cancelled:
        return Estimates(was_cancelled=True)
    # Photon noise with other errors beside it marks a real scan. Its edges are blurred, and there TV loses.
    is_real_scan = lead.needs_validation and lead.slice.photons is not None
    if is_real_scan or not lead.slice.suits_tv or limited_arc.is_limited(lead.slice.A):
        return Estimates(excess)
    measurement = lead.measurement(excess, choices)
    if not may_select(measurement, choices):
        return Estimates(excess)
    pilot = solve(measurement, lead.shown(choices))
    try:
        selection = select_prior(measurement, choices, pilot)
    except Cancelled:
        return Estimates(excess, pilot=pilot, was_cancelled=True)
    return Estimates(excess, selection, pilot, choices.strength, was_cancelled=pilot.stop_reason == "cancelled")


def restore(
    problem: Problem,
    estimates: Estimates,
    choices: Choices,
    is_lead: bool,
    options: ScanOptions,
    before: Result | None = None,
    has_next: bool = False,
) -> Result:
    """Solve and check. The image is (side, side), in the scan's units, as that of the slice `before` is."""
    measurement = problem.measurement(estimates.excess, choices)
    # A run of the user's own length, or one that has to give gradients, depends on no other slice.
    may_chain = problem.slice.is_gapless and choices.iterations is None and not has_derivative(problem.slice.y)
    warm = _from_before(problem, measurement, before) if may_chain and before else None
    measurement = warm or measurement
    pilot = estimates.pilot if is_lead and estimates.strength == choices.strength else None
    if estimates.was_cancelled:
        result = cancelled(pilot.image if pilot else measurement.first_guess)
    elif options.split_views:
        result = by_views(problem.slice.A, measurement, problem.shown(choices))
    else:
        result = solve_selected(measurement, problem.shown(choices), estimates.selection, pilot)
    result.diagnostics = _check(problem, measurement, result, choices, is_lead)
    if options.uncertainty:
        simulation = partial(_simulated, problem, estimates, options.split_views)
        result = with_uncertainty(result, result.image, simulation, choices, Kind.SCAN)

    if warm:
        result.settings["first_guess"] = "slice before"
    if may_chain and has_next:
        misfit = warm_start.misfit(problem.slice, problem.cropped(result.image))
        result.settings["misfit"] = misfit * problem.units.scale
    if is_lead:
        result.calls += estimates.excess.calls + estimates.selection.calls
    result.settings |= {"noise_floor": problem.noise_floor, "photon_weights": problem.slice.photons is not None}
    result = problem.units.outward(result, problem.slice.y.dtype)
    return rearranged(result, problem.cropped)


def _from_before(problem: Problem, measurement: Measurement, before: Result) -> Measurement | None:
    if "misfit" not in before.settings:
        return None
    image = problem.units.inward(torch.as_tensor(before.image).to(problem.slice.y))
    return warm_start.from_neighbour(measurement, problem.slice, image, before.settings["misfit"] / problem.units.scale)


def _simulated(
    problem: Problem, estimates: Estimates, split_views: bool, scene: Tensor, seed: int, choices: Choices
) -> Result:
    """The result for a scan of `scene` that has the errors of the real one."""
    real = problem.slice
    excess = estimates.excess
    y = noisy(real.A(scene), excess.factor * real.noise.sigma, real.weights(excess.factor), seed)
    simulated = replace(real, y=y, first_guess=real.A.fbp(y))
    measurement = problem._replace(slice=simulated).measurement(excess, choices)
    if split_views:
        return by_views(real.A, measurement, choices)
    return solve_selected(measurement, choices, estimates.selection, pilot=None)


def _check(
    problem: Problem, measurement: Measurement, result: Result, choices: Choices, is_lead: bool
) -> list[Diagnostic]:
    if problem.slice.knee:  # the filter leaves little but edges in a residual, and they are no faulty values
        return [each for each in check(measurement, result, choices) if each.code != "outliers"]
    if not is_lead and problem.slice.photons is not None:
        # This slice's errors beyond the noise are unknown, and would rule in the brightest rays.
        assert measurement.weights is not None
        measurement = replace(measurement, weights=measurement.weights.clamp_max(1))
    return check(measurement, result, choices)


def _covering(A: Radon, y: Tensor, extent: truncation.Extent) -> Radon:
    """An operator whose image holds all that the rays crossed, with that of `A` in its middle."""
    side = A.shape[0]
    seen = 2 * extent.reach if extent.is_offset else A.out_shape[1]
    needed: float = side
    if extent.radius is not None:
        needed = _TRUNCATED_WIDTH * seen
    elif extent.is_offset or _shows_matter_outside(A, y):
        needed = seen
    needed = min(needed, truncation.WIDEST_IN_A_FAN * A.geometry.source)
    margin = math.ceil((needed - side) / 2)
    if margin <= 0:
        return A
    return with_side(A, side + 2 * margin)


def _shows_matter_outside(A: Radon, y: Tensor) -> bool:
    """Whether rays that miss the image meet something, as often as once in four views."""
    data = planes(y)[0]
    misses_image = A.geometry.misses_image()
    least = _MATTER_SHARE * data.max() + _MATTER_DEVIATIONS * measure.noise(data)
    return bool((data[misses_image] > least).sum() > len(data) / 4)
