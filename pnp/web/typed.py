"""From what was typed in a field to the words of its flag."""

import os
import re

from pnp.errors import InputError
from pnp.io.image.kernels import split_formula
from pnp.jobs.options import FILE_KINDS, Kind, Option

_RANGE = re.compile(r"[-+\d.,eE\s]*(:[-+\d.,eE\s]*)+")
_LIKE_A_PATH = re.compile(r"[/\\~*?]")
_SPACE_IN_A_FORMULA = re.compile(r"(?<=[,:;])\s+")
_ONE_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SLICES = re.compile(r"(?P<first>\d+)(?:\s*[-–:]\s*(?P<last>\d+)(?::(?P<step>\d+))?)?")
_SINGLE_NUMBERS = (Kind.COUNT, Kind.NUMBER, Kind.POSITIVE, Kind.NOT_NEGATIVE)
_TWO_ARGUMENTS = "motion"


def words_for(option: Option, text: str) -> list[str]:
    """One for each time that the flag is given. None of them leads to a file, since only uploads may be read."""
    texts = _SPACE_IN_A_FORMULA.sub("", text).split() if option.per_channel else [text.strip()]
    return [_word(option, each) for each in texts if each]


def _word(option: Option, text: str) -> str:
    if option.kind in _SINGLE_NUMBERS:
        if _MAY_BE_THOUSANDS.fullmatch(text):
            raise InputError(
                f"{option.flag} is {text}, whose comma can be read in two ways; write a decimal point, or no comma."
            )
        return _with_point(text)
    if option.kind is Kind.SPACING:
        parts = re.split(r"\s*;\s*|,?\s+", text)
        return ",".join(map(_with_point, parts)) if len(parts) > 1 else text
    if option.kind is Kind.SLICES:
        return ",".join(_from_zero(option, part.strip()) for part in re.split(r"[,;]", text))
    _check_names_no_file(option, text)
    name, colon, arguments = text.partition(":")
    if option.kind is Kind.KERNEL and (";" in arguments or name.lower() != _TWO_ARGUMENTS):
        return name + colon + ",".join(map(_with_point, arguments.split(";")))
    if option.kind is Kind.KERNEL:
        return text
    return ":".join(map(_with_point, text.split(":")))


def _with_point(text: str) -> str:
    return text.replace(",", ".") if _ONE_COMMA.fullmatch(text.strip()) else text


def _from_zero(option: Option, text: str) -> str:
    """The page counts slices from 1, and its ranges include their ends."""
    found = _SLICES.fullmatch(text)
    if found is None or int(found["first"]) < 1:
        raise InputError(f"{option.flag} must look like 5, 1-10 or 1,4,9, and count from 1; it has {text}.")
    return ":".join(filter(None, [str(int(found["first"]) - 1), found["last"], found["step"]]))


def _check_names_no_file(option: Option, text: str) -> None:
    is_plain = not _LIKE_A_PATH.search(text) and not os.path.isfile(text.partition(":")[0])
    if option.kind is Kind.KERNEL:
        is_plain = is_plain and split_formula(text) is not None
    elif option.kind is Kind.ANGLES:
        is_plain = is_plain and _RANGE.fullmatch(text) is not None
    if is_plain:
        return
    if option.kind in FILE_KINDS:
        raise InputError(f"{text} is no formula for {option.flag}; if it is a file, attach it.")
    raise InputError(f"{option.flag} cannot be {text}; it is {option.help}.")
