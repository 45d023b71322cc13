"""From a photograph to the blur whose undoing is expected to gain most, if any gains."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pnp.noise.white import noise_level
from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.defocus import Round, likeliest_round
from pnp.tasks.image.blind.judge import Judge, Verdict, width_of
from pnp.tasks.image.blind.page import clean_page, find_page_kernel
from pnp.tasks.image.blind.parts import telling_parts
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.pyramid import RATIO, Level
from pnp.tasks.image.blind.roll.search import LEAST_SIDE, find_roll
from pnp.tasks.image.blind.shake import CONTRAST, find_shakes
from pnp.tasks.image.blind.smooth_fields import may_be_smooth_field

SMALLEST_SIDE = 48

# These numbers were chosen on the first seed of the sweep, with real photographs in view. Gains are the judge's, in dB.
_LEAST_GAIN = 0.3
_LEAST_AGREEMENT = 0.75
_AGREEMENT_IF_SLIGHT = 0.9  # a slight blur is the hardest to tell from a scene's own softness
_ENOUGH = 3.0  # the slower searches are not made then
# Where the judge sees little difference, the simpler kernel wins, or the one that the likelihood prefers.
_ROUND, _SHAKE, _RUNNER_UP, _PAGE, _PATH = 0.0, -0.25, -0.65, 0.15, -0.5
_SHARP, _BLURRED = 0.75, 1.4  # widths, in pixels of a copy that is no longer than the next
_LONGEST_SIDE = 2200
_SOME = 0.15  # of the edges
_SLIGHT = 2.0  # pixels; beside sharp parts, a kernel that is no wider would only sharpen the bokeh
_LEAST_ROLL = 1.0  # pixels at a corner


class Found(NamedTuple):
    kernel: np.ndarray  # a grid if the blur varies; a single 1 if there is none to undo
    report: dict[str, Any]
    # "uneven" if some regions are sharp and some blurred; "unexplained" if it looks blurred, but no kernel helps
    trouble: str | None = None

    @classmethod
    def of(cls, kernel: Tensor, report: dict[str, Any]) -> "Found":
        exact = kernels.trimmed(kernel).double().numpy()
        return cls(exact / exact.sum((-2, -1), keepdims=True), report | {"kernel_size": exact.shape[-1]})


class Candidate(NamedTuple):
    kernel: Tensor
    report: dict[str, Any]
    verdict: Verdict
    favour: float  # dB
    cleans_paper: bool = False
    is_proven: bool = False  # by that paper; in dense print, the judge's quick deconvolution shows it little

    @property
    def merit(self) -> float:
        """A kernel that sharpens some parts and spoils others has none, whatever it gains on average."""
        if self.is_proven:
            return np.inf
        least_agreement = _AGREEMENT_IF_SLIGHT if width_of(self.kernel) < _SLIGHT else _LEAST_AGREEMENT
        is_sure = self.verdict.gain + max(self.favour, 0) > _LEAST_GAIN and self.verdict.agreement > least_agreement
        return self.verdict.gain + self.favour if is_sure else -np.inf

    @property
    def hints_at_blur(self) -> bool:
        """It may be too wide for a photograph that looks sharp, but so does one that shows everything twice."""
        return self.cleans_paper or self._replace(verdict=self.verdict._replace(discount=0.0)).merit > -np.inf


def find_blur(photo: Photograph, check: Callable[[], None]) -> Found:
    """`check` is called often, and may raise."""
    judge = Judge(photo)
    if not photo.light.std() > 0:
        return left_alone(judge)
    candidates: list[Candidate] = []
    for family in _families(judge, check):
        candidates += family
        if max(each.merit for each in candidates) > _ENOUGH:
            break
    best = max(candidates, key=lambda each: each.merit)
    if best.merit == -np.inf:
        return left_alone(judge, may_be_blurred=any(each.hints_at_blur for each in candidates))
    if best.is_proven:
        return Found.of(best.kernel, best.report)
    if width_of(best.kernel) < _SLIGHT and _trouble(judge) == "uneven":
        return left_alone(judge)
    if may_be_smooth_field(photo, best.kernel):
        return left_alone(judge, may_be_blurred=True)
    sureness = {"expected_gain": round(best.verdict.gain, 1), "agreement": round(best.verdict.agreement, 2)}
    return Found.of(best.kernel, best.report | sureness)


def left_alone(judge: Judge, may_be_blurred: bool = False) -> Found:
    return Found(np.ones((1, 1)), {"blur": "none"}, _trouble(judge) or ("unexplained" if may_be_blurred else None))


def _trouble(judge: Judge) -> str | None:
    """By the looks of the photograph alone."""
    if not judge.photo.light.std() > 0:
        return None
    levels = judge.level_for(max(judge.photo.shape) / _LONGEST_SIDE)
    verdict = judge.verdict_at(levels, kernels.point())
    if verdict.share_wider_than(RATIO**levels * _BLURRED) < _SOME:
        return None
    return "uneven" if verdict.share_wider_than(RATIO**levels * _SHARP) < 1 - _SOME else "unexplained"


def _families(judge: Judge, check: Callable[[], None]) -> Iterator[list[Candidate]]:
    """The candidates of one search after another, from the quickest."""
    photo = judge.photo
    light = (photo.light - photo.light.mean()) * (CONTRAST / photo.light.std())
    parts = telling_parts(Level(light[None], photo.valid[None]))
    noise = noise_level(parts.parts.numpy())

    def judged(kernel: Tensor, favour: float, report: dict[str, Any] | None = None) -> Candidate:
        check()
        return Candidate(kernel, report or {"blur": "shake"}, judge.verdict(kernel), favour)

    likeliest, *others = find_shakes(parts, noise, check)
    shakes = [judged(likeliest, _SHAKE), *(judged(kernel, _RUNNER_UP) for kernel in others)]
    if photo.is_encoded and shakes[0].merit == -np.inf:
        # In light, the ringing of lamps is magnified in the shadows. The solver then keeps the curve, and so may we.
        as_shown = Photograph(photo.shown(photo.light), photo.valid, is_encoded=False)
        shakes.append(shakes[0]._replace(verdict=Judge(as_shown).verdict(likeliest)))
    blur = likeliest_round(parts, noise, likeliest, check)
    rounds = [] if blur is None else [judged(blur.kernel(), _ROUND, _described(blur))]
    if blur is not None and blur.radius and rounds[0].merit > -np.inf:
        yield rounds  # the zeros of the spectrum have settled it, more exactly than the judge could
        return
    page = find_page_kernel(parts, likeliest, check)
    if page is not None:
        shakes.append(judged(page, _PAGE))
    cleaning = clean_page(parts, likeliest if page is None else page, check)
    if cleaning is not None and cleaning.is_proven:
        shakes.append(judged(cleaning.kernel, _PAGE)._replace(is_proven=True))
    shakes[0] = shakes[0]._replace(cleans_paper=cleaning is not None)
    yield shakes + rounds

    # One pattern can mislead the search of the whole frame, but seldom that of all its parts.
    if min(photo.shape) >= LEAST_SIDE:
        best = max(shakes, key=lambda each: (each.merit, each.verdict.gain))
        width = best.verdict.width() if best.verdict.gain > _LEAST_GAIN else judge.apparent_width
        roll = find_roll(judge, best.kernel, width, check)
        if roll.corner_shift < _LEAST_ROLL:
            yield [judged(roll.grid.mean((0, 1)), _PATH)]
        else:
            report = {"blur": "rolled shake", "roll": round(roll.corner_shift, 1)}
            yield [Candidate(roll.grid, report, roll.verdict, _PATH)]


def _described(blur: Round) -> dict[str, Any]:
    if blur.radius:
        return {"blur": "defocus", "blur_radius": round(blur.radius, 2)}
    return {"blur": "gaussian", "blur_sigma": round(blur.softness, 2)}
