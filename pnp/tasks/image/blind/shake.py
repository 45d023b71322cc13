"""A kernel of any shape, from coarse to fine (Fergus et al. 2006).

Several starts set out, each for a blur of another size. A kernel's support then follows its own
light. Once the levels are large enough to judge by, only the likeliest go on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pnp.tasks.image.blind import paths
from pnp.tasks.image.blind.kernels import centred, core_share, point, reach, tidied, widths, with_side, zoomed
from pnp.tasks.image.blind.likelihood import evened_gradients
from pnp.tasks.image.blind.pyramid import RATIO, Level


@dataclass
class Tuned:
    """For a photograph whose standard deviation is `CONTRAST`."""

    first_price: float = 4e-3  # of an edge; at first only the strongest are trusted
    middle_price: float = 1.5e-3  # when the last level is reached
    last_price: float = 2.5e-4
    last_price_per_noise: float = 4.0  # times the variance of the noise, which must not pass for edges
    spread: float = 0.04
    smoothness: float = 0.012
    faintest: float = 0.12  # of the kernel's typical entry
    haze: float = 0.035  # of its peak; a scene's own long edges leave such a haze around it
    last_spread: float = 0.02
    last_smoothness: float = 0.006
    last_faintest: float = 0.08
    # A long kernel's entries are so faint that noise rivals them.
    long_stiffness: float = 12.0  # times the spreads and smoothnesses
    long_early_stiffness: float = 2.6  # the same, before the last level
    long_wariness: float = 1.5  # times the noise's part in the last price
    long_haze: float = 0.43  # times the haze


TUNED = Tuned()
CONTRAST = 0.22


class _Start(NamedTuple):
    level: int  # of the pyramid
    # At first a kernel is made to spread, since otherwise a large one shrinks to a point and stays there.
    spread: float


_FROM_A_POINT = (_Start(8, 8), _Start(6, 3), _Start(4, 1), _Start(2, 0.3))
_FROM_A_PATH = (_Start(5, 0.2), _Start(3, 0.2), _Start(1, 0.2))
_POINT_SIDE = 7  # of the support, at a start's first level
_POINT_ZOOM = 1.3
_LARGEST_SHARE = 0.3  # of the photograph's side, for that support
_SPREAD_KEPT = 0.6  # from one level to the next
_GROWTH = 3  # pixels, on each side of the support at each level
_ROUNDS = 5
_LAST_ROUNDS = 9
_FALLING_ROUNDS = 5  # of the last level; its others have the last price
_LONG_WIDTHS = (7, 11)  # pixels; between these a kernel comes to count as long
_FINE_LEVELS = 2  # only at these; at the others, no kernel is long yet
_JUDGED_FROM = 80_000  # pixels of a level
_JUDGED_COPIES = (2, 4)  # levels further down
_LEAST_JUDGED_SIDE = 48
_SURVIVORS = 2
_SETTLED_WIDTH = 2.0  # pixels of a level
_COST_OF_A_SPIKE = 0.1
_SPREAD_OUT = 0.5  # of the power in the core; less gains no more, or specks of noise would win
_LEAST_GAIN = 0.015  # a kernel gains less by chance


@dataclass
class _Candidate:
    start: _Start
    kernel: Tensor
    widest: float  # the side that its support may reach, at full size


def find_shakes(photo: Level, noise: float, check: Callable[[], None]) -> list[Tensor]:
    """The likeliest kernel first, and then any that lasted as long. `check` is called often, and may raise."""
    running: list[_Candidate] = []
    is_settled = False
    for index in range(max(start.level for start in _FROM_A_POINT), -1, -1):
        level = photo.smaller(index)
        if not is_settled:
            running += _newcomers(level, index)
        for candidate in running:
            check()
            candidate.kernel = _improved(candidate, level, index, noise)
        if running and not is_settled and (index == 0 or level.parts.numel() > _JUDGED_FROM):
            running = _ranked(running, level)
            if index == 0:
                break
            gain = _cost(level, point()) - _cost(level, running[0].kernel)
            # A large blur is judged best here: finer levels add little but noise.
            is_settled = gain > _LEAST_GAIN and widths(running[0].kernel)[1] > _SETTLED_WIDTH
            running = running[: 1 if is_settled else _SURVIVORS]
            for candidate in running:  # light that a support cuts off would pile up at its edge
                candidate.widest = _LARGEST_SHARE * min(photo.parts.shape[1:])
    return [centred(candidate.kernel) for candidate in running] or [point()]


def _ranked(candidates: list[_Candidate], level: Level) -> list[_Candidate]:
    """Smaller copies are valid, since in fine detail a faint, long tail hardly shows."""
    copies = {levels: level.smaller(levels) for levels in _JUDGED_COPIES}
    copies = {levels: copy for levels, copy in copies.items() if min(copy.parts.shape[1:]) >= _LEAST_JUDGED_SIDE}

    def cost(candidate: _Candidate) -> float:
        kernel = candidate.kernel
        costs = [level.likelihood.cost_of_marks(kernel)]
        costs += [copy.likelihood.cost_of_marks(zoomed(kernel, RATIO**-levels)) for levels, copy in copies.items()]
        return float(np.mean(costs)) + level.likelihood.cost_of_entries(kernel) + _cost_of_a_spike(kernel)

    return sorted(candidates, key=cost)


def _cost(level: Level, kernel: Tensor) -> float:
    return level.likelihood.cost(kernel) + _cost_of_a_spike(kernel)


def _cost_of_a_spike(kernel: Tensor) -> float:
    """The rounds pull every kernel towards a point, so one that has stayed spread out has the edges behind it."""
    return _COST_OF_A_SPIKE * max(core_share(kernel), _SPREAD_OUT)


def _newcomers(level: Level, index: int) -> list[_Candidate]:
    largest = _LARGEST_SHARE * min(level.parts.shape[1:])
    newcomers = []
    for start in _FROM_A_POINT:
        if start.level == index and largest >= _POINT_SIDE:
            kernel = with_side(zoomed(point(), _POINT_ZOOM), _POINT_SIDE)
            newcomers.append(_Candidate(start, kernel, _POINT_SIDE * RATIO ** (index + 0.5)))
    for start in _FROM_A_PATH:
        if start.level == index and largest >= paths.LONGEST:
            kernel = paths.likeliest_path(evened_gradients(level.parts, level.valid))
            kernel = with_side(kernel, len(kernel) + 2 * _GROWTH)
            widest = len(kernel) * RATIO ** (index + 0.5)
            newcomers += [_Candidate(start, kernel, widest), _Candidate(start, kernel.flip(0, 1), widest)]
    return newcomers


def _improved(candidate: _Candidate, level: Level, index: int, noise: float) -> Tensor:
    levels_done = candidate.start.level - index
    kernel = candidate.kernel
    if levels_done:
        kernel = centred(zoomed(kernel, RATIO))
        widest_reach = math.ceil(candidate.widest / RATIO**index / 2)
        kernel = with_side(kernel, 2 * min(reach(kernel) + _GROWTH, widest_reach) + 1)

    frame = level.frame(len(kernel))
    if index:
        spread = TUNED.spread + candidate.start.spread * _SPREAD_KEPT**levels_done
        smoothness = TUNED.smoothness
        faintest = TUNED.faintest
    else:
        spread = TUNED.last_spread
        smoothness = TUNED.last_smoothness
        faintest = TUNED.last_faintest
    longness = _longness(kernel, index)
    stiffness = (TUNED.long_early_stiffness if index else TUNED.long_stiffness) ** longness
    haze = TUNED.haze * TUNED.long_haze**longness
    for price in _prices(levels_done, candidate.start.level, noise * TUNED.long_wariness ** (longness / 2)):
        equations = frame.equations(frame.strong_edges(kernel, price), len(kernel))
        kernel = tidied(equations.solution(kernel, stiffness * spread, stiffness * smoothness), faintest, haze)
    return kernel


def _longness(kernel: Tensor, index: int) -> float:
    """From 0 to 1, for a kernel of the level `index`."""
    if index >= _FINE_LEVELS:
        return 0.0
    return float(np.interp(widths(kernel)[1] * RATIO**index, _LONG_WIDTHS, (0, 1)))


def _prices(levels_done: int, levels_before_last: int, noise: float) -> list[float]:
    """They fall geometrically from round to round."""
    if levels_done < levels_before_last:
        shares = [(levels_done + turn / _ROUNDS) / levels_before_last for turn in range(_ROUNDS)]
        return [TUNED.first_price * (TUNED.middle_price / TUNED.first_price) ** share for share in shares]
    last = last_price(noise)
    shares = [min(1, turn / _FALLING_ROUNDS) for turn in range(_LAST_ROUNDS)]
    return [TUNED.middle_price * (last / TUNED.middle_price) ** share for share in shares]


def last_price(noise: float) -> float:
    return min(TUNED.last_price + TUNED.last_price_per_noise * noise**2, TUNED.first_price)
