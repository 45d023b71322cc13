"""Several paths set out, and the judge says which go on."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.judge import Judge, Verdict
from pnp.tasks.image.blind.pyramid import RATIO
from pnp.tasks.image.blind.roll.fit import Parts, Stage, path_through
from pnp.tasks.image.blind.roll.path import as_grid, drawn, roll_of, softened, traces
from pnp.tasks.image.blind.roll.spectra import LONGEST, likeliest_paths

LEAST_SIDE = 128  # of a photograph; a smaller one has too few parts

# These numbers were chosen on simulated shakes of the training photographs.
_WIDEST = 6.0  # pixels, as a standard deviation; a wider blur is sought in a smaller copy
_SOFTNESS = 0.35  # pixels of that copy
_GUESSES = 2  # from the spectra, each of which is tried both ways round
_ALIKE = 0.85  # the cosine of two guesses' kernels
_HOPELESS = -3.0  # dB; from so far off, no path has come to gain
_FINE = Stage(levels=0, knots=7, contrast=0.026, prices=(2e-3, 4e-4), rounds=5, spread=0.02)
# Each stage takes so many of the best paths so far. A coarse one moves a path far, for better or worse.
_STAGES = (
    (5, Stage(levels=2, knots=5, contrast=0.022, prices=(3e-3, 1.2e-3), rounds=8, spread=0.25)),
    (3, Stage(levels=1, knots=6, contrast=0.022, prices=(3e-3, 1e-3), rounds=6, spread=0.1)),
    (2, _FINE),
    (1, _FINE),
)


class Roll(NamedTuple):
    path: Tensor  # in the copy
    grid: Tensor
    corner_shift: float  # how far the roll moves a corner of the photograph, in pixels
    verdict: Verdict


def find_roll(judge: Judge, shake: Tensor, width: float, check: Callable[[], None]) -> Roll:
    """`shake` is the best kernel for the whole frame, and `width` a guess at the blur's."""
    levels = judge.level_for(width / _WIDEST)
    zoom = RATIO**levels
    parts = Parts(judge.photo.smaller(levels))

    def judged(path: Tensor) -> Roll:
        check()
        grid = as_grid(zoom * path, judge.photo.shape, zoom * _SOFTNESS)
        return Roll(path, grid, zoom * roll_of(path), judge.verdict(grid))

    guesses = _unlike(likeliest_paths(parts.evened(0), parts.places), parts.places)
    starts = [*guesses, *(-guess for guess in guesses)]
    small = kernels.trimmed(kernels.zoomed(shake, 1 / zoom))
    if kernels.reach(small) <= LONGEST:
        starts.append(path_through(small, _FINE.knots))
    rolls = [judged(path) for path in starts]
    for count, stage in _STAGES:
        rolls.sort(key=lambda each: -each.verdict.gain)
        chosen = [each.path for each in rolls[:count] if each.verdict.gain > _HOPELESS]
        rolls += [judged(parts.refined(path, stage, check)) for path in chosen]
    return max(rolls, key=lambda each: each.verdict.gain)


def _unlike(paths: Tensor, places: Tensor) -> list[Tensor]:
    """The first few that do not draw nearly the same kernels, either way round."""
    drawings = softened(drawn(traces(paths, places), 2 * LONGEST + 1), 1.0)
    drawings = drawings / drawings.flatten(1).norm(dim=1).view(-1, 1, 1, 1)
    chosen: list[int] = []
    for index, drawing in enumerate(drawings):
        cosines = [(drawings[other] * each).sum() for other in chosen for each in (drawing, drawing.flip(1, 2))]
        if max(cosines, default=0) < _ALIKE:
            chosen.append(index)
    return list(paths[chosen[:_GUESSES]])
