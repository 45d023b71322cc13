"""From the text of a flag to its value."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

from pnp.jobs.options import Kind


def _number(number_type: type, *, allows_zero: bool = False) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        value = number_type(text)
        if 0 < value < math.inf or (allows_zero and value == 0):
            return value
        if allows_zero:
            raise ArgumentTypeError(f"must be 0 or more, not {text}")
        raise ArgumentTypeError(f"must be above 0, not {text}")

    convert.__name__ = number_type.__name__  # argparse names it in "invalid int value"
    return convert


def _spacing(text: str) -> list[float]:
    try:
        dz, dy, dx = map(_number(float), text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"must be DZ,DY,DX, not {text}") from None
    return [dz, dy, dx]


def _slices(text: str) -> list[slice]:
    try:
        return [_slice(part) for part in text.split(",")]
    except (ValueError, TypeError):
        raise ArgumentTypeError(f"must look like 5, 0:10, 0:100:2 or 1,4,9, not {text}") from None


def _slice(text: str) -> slice:
    if ":" not in text:
        index = int(text)
        return slice(index, (index + 1) or None)  # the slice -1 runs to the end, not to 0
    chosen = slice(*map(_bound, text.split(":")))
    if chosen.step == 0:
        raise ValueError("a step of 0")
    return chosen


def _bound(text: str) -> int | None:
    if not text.strip():
        return None
    return int(text)


# Every other kind stays text.
CONVERTERS: dict[Kind, Callable[[str], Any]] = {
    Kind.COUNT: _number(int),
    Kind.NUMBER: float,
    Kind.POSITIVE: _number(float),
    Kind.NOT_NEGATIVE: _number(float, allows_zero=True),
    Kind.SPACING: _spacing,
    Kind.SLICES: _slices,
}
