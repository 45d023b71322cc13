"""The words of a command, and that command as a user would type it."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pnp import io
from pnp.io.detect import format_of
from pnp.io.paths import OUTPUT_FORMATS
from pnp.jobs import Request
from pnp.jobs.options import Task
from pnp.jobs.plan import plan
from pnp.web.tab import Tab

Reader = Callable[[list[str]], Request]  # the command line's own reading of a command
Flags = Mapping[str, list[str]]  # each flag's values; none for a switch

_ENDING = re.compile(r"(\.ome\.tiff?|\.nii\.gz|\.[^.]+)$", re.IGNORECASE)
_DONE = {"deblur": "deblurred", "inpaint": "filled", "denoise": "denoised", "upscale": "enlarged"}
_JPEG_START = b"\xff\xd8\xff"


@dataclass(frozen=True)
class Command:
    task: Task
    input: str
    flags: Flags
    format: str | None = None  # the output's extension; by default the one that suits the input
    maps_errors: bool = False

    @property
    def is_blind(self) -> bool:
        return self.task.finds_kernel and not {"--kernel", "--kernel-grid"} & set(self.flags)

    def with_flag(self, flag: str, value: object) -> "Command":
        return replace(self, flags={**self.flags, flag: [str(value)]})

    def without(self, flag: str) -> "Command":
        return replace(self, flags={other: values for other, values in self.flags.items() if other != flag})

    def words(self, folder: Path, is_taken: Callable[[str], bool] = lambda name: False) -> list[str]:
        """The result goes into `folder`, under a name that tells what was done, and that no other result has."""
        words = [self.task.name, self.input]
        for flag, values in self.flags.items():
            if not values:
                words.append(flag)
            for value in values:
                if value.startswith("-"):  # apart, it would be taken for a flag
                    words.append(f"{flag}={value}")
                else:
                    words += [flag, value]
        stem, ending = self._output_name(folder, is_taken)
        if self.maps_errors:
            words += ["--uncertainty", str(folder / f"{stem}-errors.tif")]
        return [*words, "-o", str(folder / f"{stem}{ending}")]

    def _output_name(self, folder: Path, is_taken: Callable[[str], bool]) -> tuple[str, str]:
        stem, ending = self._usual_name(folder)
        stem += f"-{_DONE.get(self.task.name, 'reconstructed')}"
        if "--strength" in self.flags:
            stem += f"-strength-{self.flags['--strength'][0]}"
        number = 1
        unique = stem
        while is_taken(unique):
            number += 1
            unique = f"{stem}-{number}"
        return unique, ending

    def _usual_name(self, folder: Path) -> tuple[str, str]:
        if os.path.isdir(self.input):
            return Path(self.input).name, f".{self.format or 'tif'}"
        # The name that a batch gives does not depend on the options, of which `denoise` needs none.
        task = "denoise" if self.task.keeps_format else self.task.name
        format = self.format or _own_format(self.task, io.split_spec(self.input)[0])
        return split_ending(plan(Request(task, [self.input], f"{folder}/", format=format))[0].output.name)


def split_ending(name: str) -> tuple[str, str]:
    """Such as ".ome.tif" is one ending."""
    found = _ENDING.search(name)
    return (name[: found.start()], found[0]) if found else (name, "")


def _own_format(task: Task, path: Path) -> str | None:
    """Where a batch would write TIFF: BART's data stay BART's, and a phone's photograph is of use as a JPEG."""
    kind = format_of(path)
    if kind == "cfl":
        return "cfl"
    if not task.keeps_format or path.name.lower().endswith(tuple(OUTPUT_FORMATS)):
        return None
    with path.open("rb") as file:
        is_jpeg = file.read(len(_JPEG_START)) == _JPEG_START
    return "jpg" if is_jpeg or kind == "heic" else None


def as_typed(words: list[str], tab: Tab) -> str:
    """For a POSIX shell, in a folder that has the uploaded files."""
    typed = ["pnp-restore"]
    for word in words:
        seen = tab.as_seen(word)
        if seen != word and seen.startswith(("-", "~")):  # a file's name, and neither a flag nor a home
            seen = f"./{seen}"
        typed.append(seen)
    return shlex.join(typed)
