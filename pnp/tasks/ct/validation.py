"""How far a scan's errors exceed its noise, found on views that are left out of one slice."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from pnp.automatic.cross_validation import TrialSolver, cross_validate
from pnp.automatic.measurement import Measurement, Split
from pnp.automatic.options import Choices
from pnp.automatic.search import downhill
from pnp.diagnostics import Diagnostic, doubt
from pnp.tasks.ct.model_errors import AsInTheImage, smoothed
from pnp.tasks.ct.rule import Slice, excess_after, filtered

_TRIAL_STEPS = 6  # of a denoiser; enough to tell texture from smoothness
_HIGHEST_OCTAVE = 5
_COST_OF_AN_OCTAVE = 1.1  # faint objects count for little in the error, and are the first that a high weight smears
_ALIKE = 1.03
_BASELINE_BLURS = (0.5, 1, 2)  # bins
_BASELINE_MARGIN = 1.1  # in the mean squared error, above chance

_BACK_PROJECTION_BETTER = doubt(
    "baseline-better",
    "Smoothed back-projection predicts views that were left out better, so the prior likely does not suit this "
    "object, or the scan has faults that were not found; compare with --solver fbp.",
)


class Excess(NamedTuple):
    factor: float = 1.0  # the errors, over the noise
    doubts: tuple[Diagnostic, ...] = ()
    calls: int = 0  # that the validation took


def best_excess(whole: Slice, choices: Choices) -> Excess:
    kept, rest = whole.for_trials()
    # Projections all but hide an image's fine errors, which is where a weight shows.
    left_out = filtered(Measurement(rest.A, rest.y, weights=rest.valid), AsInTheImage(rest.A))
    splits = [Split(kept, left_out)]
    trial = TrialSolver(replace(choices, iterations=None))

    def restore(octave: int, kept: Slice) -> Tensor:
        brief = replace(kept, steps=min(kept.steps, _TRIAL_STEPS))
        return trial(brief.measurement(2.0**octave), choices.prior)

    error = cross_validate(restore, splits).error
    best, octave = downhill(lambda octave: error(octave) * _COST_OF_AN_OCTAVE**octave, 0, _HIGHEST_OCTAVE)
    if best == 0 and error(1) < _ALIKE * error(0):  # alike, so the best lies between them
        octave = 0.5

    baseline = cross_validate(_smoothed_back_projection, splits)
    doubts: tuple[Diagnostic, ...] = ()
    if error(best) > _BASELINE_MARGIN * min(map(baseline.error, _BASELINE_BLURS)):
        doubts = (_BACK_PROJECTION_BETTER,)
    return Excess(max(excess_after(2**octave, 1 / whole.trial_binning), whole.least_excess), doubts, trial.calls)


def _smoothed_back_projection(width: float, kept: Slice) -> Tensor:
    return smoothed(kept.first_guess, width)
