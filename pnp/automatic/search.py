"""The best of a row of weights, from as few trials as will do."""

from collections.abc import Callable
from functools import cache

# Below some weight all exact data are predicted alike, and the walk would go on for nothing.
_LEAST_GAIN = 0.003


def best_octave(error: Callable[[int], float], lowest: int, highest: int) -> float:
    """The k in [lowest, highest] at which a weight times 2ᵏ has the least `error(k)`, searched from 0.

    It walks downhill two octaves at a time, then one, and ends at the vertex of a parabola.
    """
    error = cache(error)
    best = min(max(0, lowest), highest)
    for stride in (2, 1):
        for step in (-stride, stride):
            start = best
            while lowest <= best + step <= highest and error(best + step) < (1 - _LEAST_GAIN) * error(best):
                best += step
            if best != start:  # the other way is uphill
                break
    if best in (lowest, highest):
        return best
    return best + _vertex(error(best - 1), error(best), error(best + 1))


def _vertex(before: float, middle: float, after: float) -> float:
    """Of the parabola through these values at −1, 0 and 1, but no further out than they are."""
    curvature = before - 2 * middle + after
    if curvature <= 0:
        return 0.0
    return min(max((before - after) / (2 * curvature), -1), 1)
