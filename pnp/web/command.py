"""From what was chosen in the page to the words of a command, and to that command as a user would type it."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pnp.errors import InputError
from pnp.io import IMAGE_SUFFIXES
from pnp.io.detect import dicom_files
from pnp.io.image.kernels import split_formula
from pnp.jobs import Request
from pnp.jobs.options import FILE_KINDS, Kind, Option, Task
from pnp.jobs.plan import plan
from pnp.web.tab import Tab, files_in

Reader = Callable[[list[str]], Request]  # the command line's own reading of a command
Flags = Mapping[str, list[str]]  # each flag's values; none for a switch

_RANGE = re.compile(r"[-+\d.,eE\s]*(:[-+\d.,eE\s]*)+")
_LIKE_A_PATH = re.compile(r"[/\\~*?]")
_NUMBER_KINDS = (Kind.COUNT, Kind.NUMBER, Kind.POSITIVE, Kind.NOT_NEGATIVE, Kind.SPACING, Kind.SLICES)


@dataclass(frozen=True)
class Command:
    task: Task
    input: str
    flags: Flags
    format: str | None = None  # the output's extension; by default the one that a batch would choose

    @property
    def is_blind(self) -> bool:
        return self.task.finds_kernel and not {"--kernel", "--kernel-grid"} & set(self.flags)

    def with_flag(self, flag: str, value: object) -> "Command":
        return replace(self, flags={**self.flags, flag: [str(value)]})

    def without(self, flag: str) -> "Command":
        return replace(self, flags={other: values for other, values in self.flags.items() if other != flag})

    def words(self, folder: Path) -> list[str]:
        """The result goes into `folder`."""
        words = [self.task.name, self.input]
        for flag, values in self.flags.items():
            if not values:
                words.append(flag)
            for value in values:
                if value.startswith("-"):  # apart, it would be taken for a flag
                    words.append(f"{flag}={value}")
                else:
                    words += [flag, value]
        return [*words, "-o", str(folder / self._output_name(folder))]

    def _output_name(self, folder: Path) -> str:
        if os.path.isdir(self.input):
            return f"{Path(self.input).name}-restored.{self.format or 'tif'}"
        # The name that a batch gives does not depend on the options, of which `denoise` needs none.
        task = self.task.name
        if self.task.keeps_format:
            task = "denoise"
        name = plan(Request(task, [self.input], f"{folder}/", format=self.format))[0].output.name
        suffix = ".nii.gz" if name.lower().endswith(".nii.gz") else Path(name).suffix
        return f"{name[: -len(suffix)]}-restored{suffix}"


def as_typed(words: list[str], tab: Tab) -> str:
    """For a POSIX shell, in a folder that has the uploaded files."""
    typed = ["pnp-restore"]
    for word in words:
        seen = tab.as_seen(word)
        if seen != word and seen.startswith(("-", "~")):  # a file's name, and neither a flag nor a home
            seen = f"./{seen}"
        typed.append(seen)
    return shlex.join(typed)


def checked_text(option: Option, text: str) -> str:
    """What was typed for `option`. It must not lead to a file, since only uploads may be read."""
    if option.kind in _NUMBER_KINDS:
        return text
    is_plain = not _LIKE_A_PATH.search(text) and not os.path.exists(text.partition(":")[0])
    if option.kind is Kind.KERNEL:
        is_plain = is_plain and split_formula(text) is not None
    elif option.kind is Kind.ANGLES:
        is_plain = is_plain and _RANGE.fullmatch(text) is not None
    if is_plain:
        return text
    if option.kind in FILE_KINDS:
        raise InputError(f"{text} is no formula for {option.flag}; if it is a file, attach it.")
    raise InputError(f"{option.flag} cannot be {text}; it is {option.help}.")


def _visible_files(folder: Path) -> list[Path]:
    """Without such as macOS's `._a.png`, unless there is nothing else."""
    files = files_in(folder)
    return [path for path in files if not path.name.startswith(".")] or files


def one_file(folder: Path) -> Path | None:
    """The file that stands for an upload, if there is one: the only one, or the data of BART's pair."""
    files = _visible_files(folder)
    if sorted(path.suffix.lower() for path in files) == [".cfl", ".hdr"]:
        return next(path for path in files if path.suffix.lower() == ".cfl")
    if len(files) == 1:
        return files[0]
    return None


def as_folder(folder: Path, name: str) -> Path:
    """The folder that was uploaded. Loose files are first moved into one of this `name`."""
    entries = list(folder.iterdir())
    if len(entries) == 1 and entries[0].is_dir():
        return entries[0]
    while (folder / name).exists():
        name += "_"
    (folder / name).mkdir()
    for entry in entries:
        entry.rename(folder / name / entry.name)
    return folder / name


def input_for(task: Task, upload: Path) -> Path:
    """What `task` reads of an uploaded file or folder. Of several images, that is the first."""
    if not upload.is_dir() or not task.keeps_format or len(dicom_files(upload)) > 1:
        return upload
    files = _visible_files(upload)
    images = [path for path in files if path.name.lower().endswith(IMAGE_SUFFIXES)]
    return (images or files)[0]
