"""A message names its remedy as a flag, such as "--solver fbp". Python and the page say that in their own terms."""

import re
from collections.abc import Callable

_FLAG = re.compile(r"(?<![^\s(])--(?P<name>[a-z][a-z-]*)(?: (?P<word>[\w-]+(?:\.\d+)?))?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# The values that messages name. Any other word after a flag belongs to the sentence. A test holds these to the flags.
WORDS = {
    "axis": ("vertical",),
    "channels": ("colour", "separate"),
    "kernel": ("widefield",),
    "layout": ("projections", "sinograms"),
    "noise": ("impulse",),
    "prior": ("tv",),
    "skip": ("spots", "columns", "views", "air", "drift", "stripes"),
    "solver": ("fbp",),
    "values": ("counts", "integrals"),
}
SWITCHES = ("as-is", "overwrite", "raw-coils", "refocus", "volume")  # those that are keywords too


def reworded(text: str, say: Callable[[str, str | None], str | None]) -> str:
    """`say(name, value)` gives the words for a flag, or None to leave it."""

    def replace(match: re.Match[str]) -> str:
        name, word = match["name"], match["word"]
        is_value = word is not None and (word in WORDS.get(name, ()) or _NUMBER.fullmatch(word) is not None)
        words = say(name, word if is_value else None)
        if words is None:
            return match[0]
        return words if is_value or word is None else f"{words} {word}"

    return _FLAG.sub(replace, text)


def for_python(text: str) -> str:
    return reworded(text, _as_keyword)


def _as_keyword(name: str, value: str | None) -> str:
    keyword = name.replace("-", "_")
    if name in SWITCHES:
        return f"{keyword}=True"
    if value is None:
        return f"`{keyword}`"
    return f"{keyword}={value}" if _NUMBER.fullmatch(value) else f"{keyword}={value!r}"
