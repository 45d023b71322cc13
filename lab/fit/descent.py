"""Coordinate descent on the fields of a rule's `TUNED`, for the mean PSNR of some problems."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lab.fit.photos import Problem

_STEP = 1.3  # the factor by which a number moves
_LEAST_GAIN = 0.02  # dB; less is within what another draw of the problems would change
_MOST_STEPS = 6
_HIGHEST_PSNR = 45  # an all but perfect image must not outweigh the rest


class Move(NamedTuple):
    name: str
    before: float
    after: float
    psnr: float  # with this move and all before it


def mean_psnr(problems: Sequence[Problem]) -> float:
    errors = [np.mean((problem.restore().clip(0, 1) - problem.truth) ** 2) for problem in problems]
    return float(np.mean(np.minimum(-10 * np.log10(errors), _HIGHEST_PSNR)))


def descend(tuned: Any, names: Sequence[str], problems: Sequence[Problem], psnr: float) -> Iterator[Move]:
    """Move each named field of `tuned` in turn, in place, for as long as that raises `psnr`."""
    for name in names:
        before = getattr(tuned, name)
        best = before
        for step in (_STEP, 1 / _STEP):
            for _ in range(_MOST_STEPS):
                tried = float(f"{best * step:.2g}")
                setattr(tuned, name, tried)
                tried_psnr = mean_psnr(problems)
                if tried_psnr < psnr + _LEAST_GAIN:
                    break
                best = tried
                psnr = tried_psnr
            if best != before:  # the other way is downhill
                break
        setattr(tuned, name, best)
        yield Move(name, before, best, psnr)
