"""What is set in the fields, and the command that this stands for."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from pnp.jobs.options import Kind, Option, Task
from pnp.jobs.table import MICROSCOPES, STRIP_METADATA, method_options
from pnp.web.command import Command
from pnp.web.typed import words_for

# Those that only the page has in this form.
ERROR_MAP = Option("error_map", Kind.SWITCH, "also estimate each pixel's error, which takes six more solves")
FORMAT = Option("format", Kind.WORD, choices=("tif", "png", "jpg", "nii.gz", "mrc", "npy", "h5", "mat", "cfl"))

OPTICS = ("na", "wavelength", "immersion")  # they count only with a microscope's kernel
# These say what the user wants. All others describe one input, and would spoil the next.
LASTING = (STRIP_METADATA.name, ERROR_MAP.name, FORMAT.name, "factor", "prior", "checkpoint")


class Attached(NamedTuple):
    paths: tuple[Path, ...]
    array: str = ""  # the NAME of FILE:NAME


Value = bool | str | Attached
Values = Mapping[str, Value]  # by option; one that is not set is left out


def options_of(task: Task) -> list[Option]:
    """Those that have a field. The strength has its slider."""
    options = [*task.options, *method_options(task), ERROR_MAP, STRIP_METADATA, FORMAT]
    return [option for option in options if option.name != "strength" and not option.needs_torchrun]


def has_microscope(values: Values) -> bool:
    kernel = values.get("kernel")
    return isinstance(kernel, str) and any(name in kernel.lower() for name in MICROSCOPES)


def in_force(task: Task, values: Values) -> dict[Option, Value]:
    unused = () if has_microscope(values) else OPTICS
    return {each: values[each.name] for each in options_of(task) if each.name in values and each.name not in unused}


def spec_of(path: Path, array: str) -> str:
    return f"{path}:{array.strip()}" if array.strip() else str(path)


def command_for(task: Task, input: str, values: Values) -> Command:
    """Raises `InputError` if a text cannot be used."""
    flags = {option.flag: [str(option.default)] for option in task.options if option.name == task.enlarged_by}
    for option, value in in_force(task, values).items():
        if option in (ERROR_MAP, FORMAT):
            continue
        if isinstance(value, Attached):
            flags[option.flag] = [spec_of(path, value.array) for path in value.paths]
        elif isinstance(value, bool):
            flags[option.flag] = []
        elif words := [value] if option.choices else words_for(option, value):
            flags[option.flag] = words
    format = values.get(FORMAT.name)
    return Command(task, input, flags, format if isinstance(format, str) else None, ERROR_MAP.name in values)
