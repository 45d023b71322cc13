"""An image is restored again if the first attempt did harm, or could not see its shadows."""

from dataclasses import replace
from typing import Any, NamedTuple

from pnp.automatic.arrays import with_image
from pnp.automatic.callbacks import shown_as
from pnp.diagnostics import silenced
from pnp.errors import Cancelled
from pnp.noise.likeness import inspect_removed
from pnp.solvers import Result
from pnp.tasks.image.exposures import EXPOSURES, only_shadows, shadows_ceiling, with_shadows
from pnp.tasks.image.layout import laid_out_as
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.removed import (
    NOT_NOISE,
    NOTHING_LEFT,
    carries_flux,
    expected_in,
    is_all_there_was,
    looks_like_noise,
    with_flux,
)
from pnp.tasks.image.restraint import restrain
from pnp.tasks.image.sensor import Defects

Task = Any  # an `ImageTask`, whose module imports this one

_GENTLER_ATTEMPTS = 3
_GENTLER = 4  # each has at most the σ of the one before, over this


class Attempt(NamedTuple):
    """One way to restore an image. Its result is of the image without the defects."""

    task: Task
    defects: Defects
    estimates: Any
    result: Result


def best_attempt(
    task: Task, defects: Defects, given: Any, metadata: Metadata, estimates: Any, exposures: int = EXPOSURES
) -> Attempt:
    attempt = plain_attempt(task, defects, given, metadata, estimates)
    estimates = attempt.estimates
    if estimates.is_blank or not task.is_checked:
        return attempt
    x = defects.mended
    if estimates.noise.left is None:  # or else it is of an average, whose slices have each passed the check
        attempt = harmless(attempt, given, metadata)
        if task.is_refereed and attempt.result.stop_reason != "cancelled":
            restrain(attempt.result, x, attempt.task, attempt.estimates)

    ceiling = shadows_ceiling(x, estimates.units) if exposures > 1 else None
    result = attempt.result
    if ceiling is None or result.stop_reason == "cancelled":
        return attempt
    unwatched = replace(task.again(estimates).unwatched(), share=None)
    with silenced():
        dim = Defects(only_shadows(x, ceiling))
        shadows = best_attempt(unwatched, dim, given, metadata, None, exposures - 1).result
    if shadows.stop_reason == "cancelled":
        raise Cancelled
    plain = task.as_answer(x.clamp_max(ceiling))
    with_image(result, with_shadows(result.image, shadows.image, plain, x > ceiling))
    result.settings["exposures"] = shadows.settings.get("exposures", 1) + 1
    result.calls += shadows.calls
    return attempt


def plain_attempt(task: Task, defects: Defects, given: Any, metadata: Metadata, estimates: Any) -> Attempt:
    estimates = estimates or task.estimate(defects.mended, given, metadata)
    shown = shown_as(task.choices, lambda x: laid_out_as(given, estimates.units.outward_image(x), task.axes))
    return Attempt(task, defects, estimates, replace(task, choices=shown).restore(defects.mended, given, estimates))


def harmless(first: Attempt, given: Any, metadata: Metadata) -> Attempt:
    """The first of ever gentler attempts that takes nothing of the scene for noise; or else the gentlest."""
    attempt = first
    x = first.defects.mended
    for fallback in range(_GENTLER_ATTEMPTS + 1):
        task, defects, estimates, result = attempt
        if result.stop_reason == "cancelled":
            return attempt
        squares = task.squares(x, estimates)
        if not squares.exist:
            return attempt
        data, fit = squares.data_and_fit(x, result.image, task.measuring(estimates))
        removed = inspect_removed(data, fit)
        noise = expected_in(fit, estimates.noise)
        if looks_like_noise(removed, noise, task.model_error, is_guess=0 < fallback < _GENTLER_ATTEMPTS):
            if carries_flux(removed, estimates.noise):
                with_image(result, with_flux(result.image, x, moves_light=bool(task.model_error)))
            if is_all_there_was(removed, estimates.noise, defects.stripes / estimates.units.scale):
                result.diagnostics.append(NOTHING_LEFT)
            return attempt
        if fallback < _GENTLER_ATTEMPTS:
            sigma = min(removed.floor, estimates.noise.sigma / _GENTLER) * estimates.units.scale
            attempt = plain_attempt(task.at_level(sigma, estimates), defects, given, metadata, None)
            attempt.result.settings["fallback"] = fallback + 1
            attempt.result.calls += result.calls
            attempt.result.diagnostics = [each for each in attempt.result.diagnostics if each.code != "sigma-too-high"]
    attempt.result.diagnostics = [NOT_NOISE]
    return attempt
