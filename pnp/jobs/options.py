"""How a task describes itself to the fronts. Nothing here needs NumPy or torch."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any

from pnp.tasks import load_task


class Kind(Enum):
    """What an option's value is."""

    SWITCH = auto()  # a bool
    WORD = auto()  # a str
    COUNT = auto()  # an int above 0
    NUMBER = auto()  # a float of either sign
    POSITIVE = auto()  # a float above 0
    NOT_NEGATIVE = auto()  # a float, 0 or more
    FILE = auto()  # a path, or FILE:name for one array in it
    FILES = auto()  # a file, a folder or a pattern
    KERNEL = auto()  # a file, or a formula such as "gaussian:2"
    ANGLES = auto()  # a file, or a range such as "0:180"
    SPACING = auto()  # the floats (dz, dy, dx)
    SLICES = auto()  # a list of `slice` objects


FILE_KINDS = (Kind.FILE, Kind.FILES, Kind.KERNEL, Kind.ANGLES)


@dataclass(frozen=True)
class Option:
    name: str  # its key in a request; with dashes, its flag
    kind: Kind
    help: str | None = None
    default: Any = None  # None leaves the choice to the task
    choices: tuple[Any, ...] | None = None
    placeholder: str | None = None  # stands for the value in help
    aliases: tuple[str, ...] = ()
    per_channel: bool = False  # the value may be a list, with one entry for each channel
    limits: tuple[float, float] | None = None  # the least and the largest number, if not those of its kind
    pattern: str | None = None  # a regular expression that a word must match
    title: str | None = None  # in a form, if its name would not do
    unit: str | None = None
    needs_torchrun: bool = False

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    """The entries of an option that is `per_channel`, however many were given."""
    if isinstance(value, list | tuple):
        return list(value)
    if value is None:
        return []
    return [value]


@dataclass(frozen=True)
class Task:
    """One entry of the table. Its work is done by the task of the same `name`."""

    name: str
    help: str
    options: tuple[Option, ...] = ()
    # "module:function" that opens an input as a `Source`. It is a name, so that it loads late.
    # The default takes any image or stack, and passes the options on as keywords.
    opened_by: str = "pnp.jobs.pictures:open_slices"
    keeps_format: bool = True  # whether, in a folder, an output takes its input's format
    extra_solvers: tuple[str, ...] = ()  # those that only this task has
    enlarged_by: str | None = None  # the option that multiplies the image's sides, if one does
    may_take_hours: bool = False  # and so says how long, and keeps its finished parts
    finds_kernel: bool = False  # and so can save it

    def function(self) -> Callable[..., Any]:
        return load_task(self.name)

    def opener(self) -> Callable[..., Any]:
        return resolve_name(self.opened_by)
