"""A tab's work: its uploads, what is chosen for each, and its results. It has no widgets, and outlives a reload."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pnp.io.destinations import files_of
from pnp.jobs import TASKS, Done
from pnp.jobs.options import Task
from pnp.jobs.table import STRIP_METADATA
from pnp.web.choices import LASTING, Attached, Value, command_for, spec_of
from pnp.web.command import Command, split_ending
from pnp.web.masks import Stroke
from pnp.web.uploads import Sorted, sorted_for


@dataclass(eq=False)
class Upload:
    root: Path  # a file, or a folder
    by_task: dict[str, Sorted]
    may_be_stack: bool = False
    stack: Path | None = None  # its files as one, once that has been made
    is_stack: bool = False
    position: int = 0  # among its inputs
    array: str = ""  # the NAME of FILE:NAME
    values: dict[str, dict[str, Value]] = field(default_factory=dict)  # by task

    @classmethod
    def of(cls, root: Path) -> "Upload":
        upload = cls(root, {name: sorted_for(task, root) for name, task in TASKS.items()})
        for name, (_, side_files) in upload.by_task.items():
            upload.values[name] = {option: Attached((path,)) for option, path in side_files.items()}
        return upload

    def inputs(self, task: Task) -> list[Path]:
        if self.is_stack and self.stack and task.keeps_format:
            return [self.stack]
        return self.by_task[task.name].inputs


@dataclass(frozen=True)
class Choices:
    """All that a result depends on."""

    task: Task
    upload: Upload
    input: Path
    array: str
    values: dict[str, Value]
    strokes: list[Stroke]
    strength: float

    @property
    def spec(self) -> str:
        return spec_of(self.input, self.array)

    @property
    def subject(self) -> tuple[Task, str]:
        """The task and its input."""
        return self.task, self.spec

    def command(self) -> Command:
        """Without the strokes and the strength. Raises `InputError` if a text cannot be used."""
        return command_for(self.task, self.spec, self.values)


@dataclass(eq=False)
class Restoration:
    choices: Choices
    done: Done
    typed: str  # the command that does the same
    needed: dict[str, Path]  # the files of that command that the page has made, by what they are
    kernel: np.ndarray | None = None
    error_map: Path | None = None
    thumbnail: bytes | None = None  # None if it cannot be shown
    frame: tuple[float, int] | None = None  # its width over its height, and its slices
    plain: Path | None = None  # a scan's, with no prior

    @property
    def name(self) -> str:
        return self.done.output.name

    @property
    def files(self) -> list[Path]:
        return files_of(self.done.output) + ([self.error_map] if self.error_map else [])


class Desk:
    def __init__(self) -> None:
        self.task = next(iter(TASKS.values()))
        self.uploads: list[Upload] = []
        self.upload: Upload | None = None
        self.results: list[Restoration] = []
        self.shown: Restoration | None = None
        self.strength = 1.0
        self._strokes: dict[Path, list[Stroke]] = {}  # by input
        self._lasting: dict[str, Value] = {}
        self._early: dict[str, dict[str, Value]] = {name: {} for name in TASKS}  # chosen before the first upload
        self._stems: set[str] = set()  # of all results, also those that were removed after their download

    # The fields.

    @property
    def values(self) -> dict[str, Value]:
        return self._own_values | self._lasting

    @property
    def _own_values(self) -> dict[str, Value]:
        return (self.upload.values if self.upload else self._early)[self.task.name]

    def set(self, option: str, value: Value | None) -> None:
        values = self._lasting if option in LASTING else self._own_values
        values.pop(option, None)
        if value:
            values[option] = value

    # The input.

    @property
    def inputs(self) -> list[Path]:
        return self.upload.inputs(self.task) if self.upload else []

    @property
    def position(self) -> int:
        return min(self.upload.position, len(self.inputs) - 1) if self.upload else 0

    @property
    def subject(self) -> tuple[Task, str] | None:
        return self.choices().subject if self.upload else None

    @property
    def is_brushed(self) -> bool:
        return self.task.name == "inpaint" and self.upload is not None

    @property
    def strokes(self) -> list[Stroke]:
        return self.choices().strokes if self.upload else []

    def paint(self, strokes: list[Stroke]) -> None:
        self._strokes[self.inputs[self.position]] = strokes

    def choices(self, position: int | None = None) -> Choices:
        """For the input that is shown, or for another of its upload."""
        assert self.upload is not None
        input = self.inputs[self.position if position is None else position]
        strokes = self._strokes.get(input, []) if self.is_brushed else []
        return Choices(self.task, self.upload, input, self.upload.array, self.values, strokes, self.strength)

    def add(self, upload: Upload) -> None:
        if not self.uploads:
            upload.values = {name: values | upload.values[name] for name, values in self._early.items()}
        self.uploads.append(upload)
        self.turn_to(upload=upload)

    def turn_to(self, task: Task | None = None, upload: Upload | None = None) -> None:
        self.task = task or self.task
        self.upload = upload or self.upload
        self.strength = 1.0
        self.show_latest()
        if self.shown:
            self.strength = self.shown.choices.strength

    def step_to(self, position: int) -> None:
        assert self.upload is not None
        self.upload.position = position % len(self.inputs)
        self.show_latest()

    # The results.

    def is_taken(self, stem: str) -> bool:
        return stem.casefold() in self._stems

    def keep(self, result: Restoration) -> None:
        self.results.append(result)
        self._stems.add(split_ending(result.name)[0].casefold())

    def remove(self, result: Restoration) -> None:
        self.results.remove(result)
        if self.shown is result:
            self.show_latest()

    def show_latest(self) -> None:
        """Of this task and this input, if there is one."""
        subject = self.subject
        own = [each for each in self.results if each.choices.subject == subject]
        self.shown = own[-1] if own else None

    def show(self, result: Restoration) -> None:
        """With the choices that gave it, to go on from. The strokes stay, and so does a wish for privacy."""
        choices = result.choices
        self.task = choices.task
        self.upload = choices.upload
        self.upload.array = choices.array
        self.upload.is_stack = choices.input == self.upload.stack
        self.upload.position = self.inputs.index(choices.input)
        self.strength = choices.strength
        for option in {*self.values, *choices.values} - {STRIP_METADATA.name}:
            self.set(option, choices.values.get(option))
        self.shown = result

    def comparable(self) -> list[Restoration]:
        """The other results that have the frame of the one that is shown."""
        frame = self.shown and self.shown.frame
        return [each for each in self.results if frame and each is not self.shown and each.frame == frame]
