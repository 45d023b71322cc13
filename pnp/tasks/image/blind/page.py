"""The kernel of a page. Blurred strokes pass for edges, but not for clean paper (Pan et al. 2014)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pnp.tasks.image.blind.edges import Paper
from pnp.tasks.image.blind.kernels import centred, point, tidied, trimmed, with_side, zoomed
from pnp.tasks.image.blind.paper import Cleaning, cleaning_of, ink_of
from pnp.tasks.image.blind.pyramid import RATIO, Level
from pnp.tasks.image.blind.shake import CONTRAST

# These numbers were chosen on simulated pages.
_MOST_SIDE = 320  # of the middle of a photograph, which is all that is used
_KERNEL_SIDE = 31
_PAPER_QUANTILE = 0.97
_ROUNDS = 9  # at each level
_LAST_ROUNDS = 16
_LEAST_GAIN = 0.02  # in the likelihood's cost


class _Start(NamedTuple):
    level: int
    spread: float
    paper_weight: float


_STARTS = (_Start(3, 0.04, 1.0), _Start(2, 0.2, 0.3), _Start(1, 0.5, 1.0))


def clean_page(photo: Level, kernel: Tensor, check: Callable[[], None]) -> Cleaning | None:
    """None unless the photograph is of a page that the kernel cleans."""
    page = _as_page(photo, len(trimmed(kernel)))
    return None if page is None else cleaning_of(page, kernel, check)


def find_page_kernel(photo: Level, rival: Tensor, check: Callable[[], None]) -> Tensor | None:
    """None unless it explains the photograph clearly better than the `rival` does."""
    page = _as_page(photo, _KERNEL_SIDE)
    if page is None:
        return None
    paper = float(page.parts.quantile(_PAPER_QUANTILE))

    found = []
    for start in _STARTS:
        kernel = zoomed(point(), 1.3 / RATIO)
        prices = np.geomspace(1e-2, 3e-3, (start.level + 1) * _ROUNDS).reshape(-1, _ROUNDS)
        for index, some in zip(range(start.level, -1, -1), prices, strict=True):
            check()
            kernel = with_side(centred(zoomed(kernel, RATIO)), int(_KERNEL_SIDE / RATIO**index) | 1)
            kernel = _improved(kernel, page.smaller(index), some, start.spread, Paper(paper, start.paper_weight))
        found.append(kernel)
    best = min(found, key=page.likelihood.cost)
    if page.likelihood.cost(best) > page.likelihood.cost(rival) - _LEAST_GAIN:
        return None
    return centred(_improved(best, page, np.geomspace(1e-2, 1e-3, _LAST_ROUNDS), 0.03, Paper(paper, 0.5)))


def _as_page(photo: Level, kernel_side: int) -> Level | None:
    """The ink in its middle. None if that is blank, or too small for such a kernel."""
    middle = Level(photo.parts[:1], photo.valid[:1]).middle(_MOST_SIDE)
    ink = ink_of(middle.parts[0])
    if min(ink.shape) < 3 * kernel_side or not ink.std() > 0:
        return None
    return Level(ink[None] * (CONTRAST / ink.std()), middle.valid)


def _improved(kernel: Tensor, page: Level, prices: np.ndarray, spread: float, paper: Paper) -> Tensor:
    frame = page.frame(len(kernel))
    for price in prices:
        equations = frame.equations(frame.strong_edges(kernel, price, paper), len(kernel))
        kernel = tidied(equations.solution(kernel, spread, smoothness=0.01), faintest=0.1, haze=0.03)
    return kernel
