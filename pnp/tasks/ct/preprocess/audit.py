"""A correction stays only if views that are left out are predicted no worse with it.

A lattice's real rays can look like zingers, and a tube's wall like a dead column.
"""

import math
from collections.abc import Callable

import numpy as np

from pnp.tasks.ct.geometry.trial import FEWEST_VIEWS, Trial, Turn
from pnp.tasks.ct.preprocess.corrections import Corrections

# A trial is blind to stripes, which its image explains as rings. The others change nothing that could be the object's.
_AUDITED = ("columns", "spots")
_BY_CHANCE = 1.05  # in the mean squared error


def harmful(
    corrected: Callable[[frozenset[str]], Corrections], degrees: np.ndarray, center: float, source: float = math.inf
) -> frozenset[str]:
    """The names of those to leave out. `corrected(names)` gives one row without some of them."""

    def error(corrections: Corrections) -> float:
        kept = corrections.views
        return Trial(corrections.stack[0, kept], degrees[kept], source).error(Turn(1, center))

    left_out: frozenset[str] = frozenset()
    best = corrected(left_out)
    if best.views.sum() < FEWEST_VIEWS or not best.steps.keys() & set(_AUDITED):
        return left_out
    least = error(best)
    for name in _AUDITED:
        if name in best.steps:
            without = corrected(left_out | {name})
            error_without = error(without)
            if _BY_CHANCE * error_without < least:
                left_out, best, least = left_out | {name}, without, error_without
    return left_out
