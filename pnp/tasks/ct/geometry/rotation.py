"""How a scan turned, and about which bin. What has to be guessed is checked on views that are left out."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pnp.automatic.search import vertex
from pnp.diagnostics import Diagnostic, doubt, note, report, reporting_to
from pnp.tasks.ct.geometry.axis import shown_axis
from pnp.tasks.ct.geometry.trial import FEWEST_VIEWS, Trial, Turn
from pnp.tasks.ct.preprocess.sinogram import in_degrees, is_truncated

_NEARBY = 0.08  # of an arc; the right one is clearly better than those so much shorter and longer
_ARCS = np.geomspace(60, 420, 26)  # degrees
_ARC_TOLERANCE = 0.002  # of the arc
_PERHAPS = 0.9  # of another's mean squared error
_DECIMALS = 12
_FEWEST_BINS = 16
_AXIS_STEP = 3  # coarse bins
_ARC_STEP = _ARCS[1] / _ARCS[0]

REVERSED = "The object turns the other way from its angles, so they are negated; to keep them, give --direction 1."
DIRECTION_UNSETTLED = doubt(
    "direction-unsettled",
    "The views do not show which way the object turned, so the image may be mirrored; give the direction, 1 or -1.",
)
_ANGLES_UNSETTLED = doubt(
    "angles-unsettled",
    "The views do not show how far the object turned, so the guessed angles may be wrong; give the angles.",
)
_MISFIT = doubt(
    "geometry-misfit",
    "With the geometry that was guessed, some views do not predict the others, so it is likely wrong; give the angles, "
    "the center, and the layout of the array, and check that the values are what they were taken for.",
)


class Known(NamedTuple):
    """What the user or the file says."""

    angles: np.ndarray | None = None
    center: float | None = None
    direction: int | None = None
    source: float = math.inf  # from the axis, in bins
    layout_is_known: bool = True
    settles_direction: bool = True  # a cone's rows together tell it better than this one can

    @property
    def is_fan(self) -> bool:
        return math.isfinite(self.source)

    @property
    def is_guessed(self) -> bool:
        return self.angles is None or not self.layout_is_known


class Rotation(NamedTuple):
    degrees: np.ndarray  # of every view, as the object turns
    direction: int  # by which the angles were multiplied
    doubts: tuple[Diagnostic, ...] = ()


def find_rotation(sinogram: np.ndarray, kept: np.ndarray, known: Known) -> Rotation:
    """`sinogram` has every view. Only those that are `kept` hold readings of their own."""
    guesses: list[Diagnostic] = []
    with reporting_to(guesses.append):
        degrees = in_degrees(known.angles, sinogram, known.is_fan) * (known.direction or 1)
    is_open = known.is_guessed or (known.is_fan and known.direction is None and known.settles_direction)
    rotation = Rotation(degrees, known.direction or 1)
    if is_open and np.ptp(sinogram, axis=0).any():  # or else any angles will do
        rotation = _validated(sinogram[kept], kept, rotation, known)
    if np.array_equal(abs(rotation.degrees), abs(degrees)):
        for guess in guesses:
            report(guess)
    return rotation


def find_axis(sinogram: np.ndarray, degrees: np.ndarray, source: float = math.inf) -> float:
    """In bins from 0. A truncated object has no centre of mass, and its views can mirror each other by chance."""
    shown = shown_axis(sinogram, degrees, source)
    can_try = len(sinogram) >= FEWEST_VIEWS and sinogram.shape[1] >= _FEWEST_BINS and np.ptp(sinogram, axis=0).any()
    if shown is not None and not (can_try and is_truncated(sinogram)):
        return shown
    if not can_try:
        return _middle(sinogram)
    trial = Trial(sinogram, degrees, source)
    step = _AXIS_STEP * trial.bin_width
    if shown is not None:
        rivals = [Turn(1, shown - step), Turn(1, shown + step)]
        if trial.fits(Turn(1, shown)) and not any(trial.beats(rival, Turn(1, shown)) for rival in rivals):
            return shown
    found = _best_axis(trial, np.arange(step, sinogram.shape[1] - step, step))
    if shown is not None and not trial.beats(found, Turn(1, shown)):
        return shown
    if trial.fits(found) and all(trial.beats(found, Turn(1, found.center + side)) for side in (-step, step)):
        return found.center
    return _middle(sinogram)


def _middle(sinogram: np.ndarray) -> float:
    middle = (sinogram.shape[1] - 1) / 2
    message = f"This scan does not show where its axis is, so the middle bin, {middle:g}, is used; give the center."
    report(doubt("axis-not-found", message))
    return middle


def _best_axis(trial: Trial, centers: np.ndarray) -> Turn:
    from scipy.optimize import minimize_scalar

    def error(center: float) -> float:
        return trial.error(Turn(1, float(center)))

    rough = min(centers, key=error)
    step = _AXIS_STEP * trial.bin_width
    return Turn(1, float(minimize_scalar(error, bounds=(rough - step, rough + step), options={"xatol": step / 50}).x))


def _validated(views: np.ndarray, kept: np.ndarray, guess: Rotation, known: Known) -> Rotation:
    if len(views) < FEWEST_VIEWS:
        return guess._replace(doubts=(_ANGLES_UNSETTLED,) if known.angles is None else ())
    trial = Trial(views, guess.degrees[kept], known.source)

    @cache
    def turn(scale: float) -> Turn:
        """Each arc has its own best axis."""
        center = known.center
        if center is None:
            center = shown_axis(views, scale * guess.degrees[kept], known.source)
        if center is None and scale != 1:
            center = turn(1).center
        return Turn(scale, (views.shape[1] - 1) / 2 if center is None else center)

    signs = (1, -1) if known.is_fan and known.direction is None else (1,)
    scale: float = -1 if len(signs) > 1 and trial.beats(turn(-1), turn(1)) else 1
    doubts: tuple[Diagnostic, ...] = ()
    if known.angles is None:
        scale, doubts = _best_arc(trial, turn, scale, signs, guess.degrees)
    if scale < 0 and known.settles_direction:
        note("direction-reversed", REVERSED)
    if len(signs) > 1 and known.settles_direction and not _is_settled(trial, turn(scale), [turn(-scale)]):
        is_contested = known.angles is None or trial.error(turn(-scale)) < _PERHAPS * trial.error(turn(scale))
        doubts += (DIRECTION_UNSETTLED,) * is_contested
    if not (doubts or trial.fits(turn(scale))) and known.is_guessed:
        doubts = (_MISFIT,)
    return Rotation(scale * guess.degrees, guess.direction * int(np.sign(scale)), doubts)


def _is_settled(trial: Trial, chosen: Turn, rivals: list[Turn]) -> bool:
    return all(trial.beats(chosen, rival) or trial.look_alike(chosen, rival) for rival in rivals)


def _best_arc(
    trial: Trial, turn: Callable[[float], Turn], guess: float, signs: tuple[int, ...], degrees: np.ndarray
) -> tuple[float, tuple[Diagnostic, ...]]:
    """The factor on the even `degrees` that predicts best, if that is clearly better than the `guess`."""
    from scipy.optimize import minimize_scalar

    def error(scale: float) -> float:
        return trial.error(turn(scale))

    def nearby(scale: float) -> list[float]:
        return [scale * (1 - _NEARBY), scale * (1 + _NEARBY)]

    def is_clearly_lowest(scale: float) -> bool:
        shorter, longer = nearby(scale)
        lowest = scale * (1 + _NEARBY * vertex(error(shorter), error(scale), error(longer)))
        beats_both = all(trial.beats(turn(scale), turn(each)) for each in (shorter, longer))
        return beats_both and not trial.beats(turn(lowest), turn(scale))

    # The usual arcs are half a turn and a full one, each with its end or without.
    step = abs(degrees[1])
    usual = [sign * arc / step / (len(degrees) - end) for sign in signs for arc in (180, 360) for end in (0, 1)]
    usual = [round(scale, _DECIMALS) for scale in usual]  # so that the guess is among them, and is tried only once
    best = min(usual, key=error)
    # It may only have been lucky with its axis.
    if not all(trial.beats(turn(best), each) for each in (turn(guess), turn(best)._replace(scale=guess))):
        best = guess
    rivals = [each for each in usual if each * best > 0]
    if not is_clearly_lowest(best):
        rough = min((sign * arc / step / len(degrees) for sign in signs for arc in _ARCS), key=error)
        bounds = sorted([rough / _ARC_STEP, rough * _ARC_STEP])
        found = float(minimize_scalar(error, bounds=bounds, options={"xatol": _ARC_TOLERANCE * abs(rough)}).x)
        if trial.beats(turn(found), turn(best)) and trial.fits(turn(found)):
            arc = abs(found) * step * len(degrees)
            message = f"The views fit no usual arc, but best one of about {arc:.0f}°, which was taken; give the angles."
            return found, (doubt("angles-unusual", message),)
        rivals += [found, *nearby(best)]
    if best != guess:
        message = f"The views fit best from 0 to {abs(best * degrees[-1]):.4g}°; give the angles if that is wrong."
        note("angles-guessed", message)
    return best, () if _is_settled(trial, turn(best), [turn(each) for each in rivals]) else (_ANGLES_UNSETTLED,)
