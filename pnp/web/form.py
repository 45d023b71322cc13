"""The choices: the task, its file and its options. They show the desk, and change it."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nicegui import run, ui

from pnp.errors import InputError
from pnp.jobs import TASKS
from pnp.jobs.options import Option, Task
from pnp.web.choices import OPTICS, Attached, Value, has_microscope, in_force, options_of
from pnp.web.desk import Desk, Upload
from pnp.web.fields import FIELD_STYLE, build_array_name, build_field
from pnp.web.picker import Arrivals, Picker
from pnp.web.samples import WRITERS
from pnp.web.tab import LOOSE_FILES, files_in
from pnp.web.uploads import check_readable, may_be_slices, root_of, write_stack
from pnp.web.words import task_name, task_summary, title_of

_ICONS = {
    "deblur": "blur_on",
    "inpaint": "healing",
    "denoise": "grain",
    "upscale": "zoom_out_map",
    "ct": "donut_large",
    "mri": "waves",
}
_KERNEL = ("kernel",)
_OFTEN_NEEDED = ("refocus", "mask", "fill", "neighbours", "factor", "angles", "maps", "trajectory")
_WITH_THE_OPTICS = (*OPTICS, "spacing")


class Form:
    def __init__(
        self,
        desk: Desk,
        arrivals: Arrivals,
        *,
        on_input: Callable[[], Any],
        on_array: Callable[[], Any],
        on_change: Callable[[], Any],
        on_sample: Callable[[], Any],
        on_error: Callable[[str], Any],
    ) -> None:
        """`on_input` is called for another task or file, `on_array` for another array, and `on_change` for the rest."""
        self._desk = desk
        self._arrivals = arrivals
        self._on_input = on_input
        self._on_array = on_array
        self._on_change = on_change
        self._on_error = on_error
        self._widgets: dict[Option, ui.element] = {}
        self._built_for: tuple | None = None

        with ui.element("section").classes("form") as self.element:
            self._build_tasks()
            self._build_file(on_sample)
            self._options = ui.element().classes("options")

    def show(self) -> None:
        desk = self._desk
        for name, button in self._buttons.items():
            button.props["aria-checked"] = str(name == desk.task.name).lower()
        self._summary.text = task_summary(desk.task)
        self._sample.visible = desk.task.name in WRITERS
        self.element.props["data-has-input"] = str(desk.upload is not None).lower()
        if desk.upload is not None:
            self._show_upload(desk.upload)
        if self._built_for != (desk.task, desk.values):  # or else a field that is being typed in would vanish
            self._build_options()

    # The task.

    def _build_tasks(self) -> None:
        ui.label("Task").classes("heading")
        self._buttons = {}
        with ui.element().classes("tasks").props("role=radiogroup aria-label=Task"):
            for task in TASKS.values():
                with ui.element("button").props("role=radio") as button:
                    ui.icon(_ICONS.get(task.name, "tune"))
                    ui.label(task_name(task))
                button.on("click", partial(self._choose, task), args=[])
                self._buttons[task.name] = button
        self._summary = ui.label().classes("hint")

    def _choose(self, task: Task) -> None:
        if task is not self._desk.task:
            self._desk.turn_to(task=task)
            self._on_input()

    # The file.

    def _build_file(self, on_sample: Callable[[], Any]) -> None:
        ui.label("File").classes("heading")
        with Picker(self._arrivals, "file", self._take, takes_all_drops=True).classes("drop"):
            ui.icon("upload_file")
            with ui.element():
                self._name = ui.label("Drop files, or click to choose").classes("name")
                self._about = ui.label(f"Up to {self._arrivals.tab.most_megabytes:,} MB").classes("hint")
        with ui.element().classes("links"):
            self._sample = ui.button("Try a sample", on_click=on_sample).props("flat dense no-caps")
            with Picker(self._arrivals, "folder", self._take, takes_folders=True):
                ui.label("Choose a folder")
        self._of_the_upload = ui.element().classes("options")

    async def _take(self, folder: Path) -> None:
        self._desk.add(await run.io_bound(self._looked_at, folder))
        self._on_input()

    def _looked_at(self, folder: Path) -> Upload:
        root = root_of(folder)
        check_readable(root)
        upload = Upload.of(root)
        upload.may_be_stack = may_be_slices(upload.by_task["denoise"].inputs)
        # Photographs are chosen one by one, and a microscope writes a folder.
        if upload.may_be_stack and root.name != LOOSE_FILES:
            try:
                self._stack_up(upload)
            except InputError:
                upload.may_be_stack = False
        return upload

    def _stack_up(self, upload: Upload) -> None:
        if upload.stack is None:
            name = "stack" if upload.root.name == LOOSE_FILES else upload.root.name
            path = self._arrivals.tab.new_folder() / f"{name}.tif"
            upload.stack = write_stack(upload.by_task["denoise"].inputs, path)
        upload.is_stack = True

    def _show_upload(self, upload: Upload) -> None:
        desk = self._desk
        input = desk.inputs[desk.position]
        self._name.text = input.name
        self._about.text = _size_text(input)
        with self._of_the_upload.clear():
            if len(desk.inputs) > 1:
                self._build_stepper()
            if upload.may_be_stack and desk.task.keeps_format:
                switch = ui.switch("These are the slices of one stack", value=upload.is_stack).props("dense")
                switch.on_value_change(lambda event: self._set_stack(upload, event.value))
            build_array_name(input, upload.array, partial(self._set_array, upload))
            if len(desk.uploads) > 1:
                names = {index: _name_of(each) for index, each in enumerate(desk.uploads)}
                select = ui.select(names, label="Files of this tab", value=desk.uploads.index(upload))
                select.props(f"{FIELD_STYLE} options-dense").on_value_change(lambda event: self._return_to(event.value))

    def _build_stepper(self) -> None:
        desk = self._desk

        def button(icon: str, name: str, step: int) -> None:
            ui.button(icon=icon, on_click=lambda: self._step(step)).props(f'flat dense round aria-label="{name} file"')

        with ui.element().classes("stepper"):
            button("chevron_left", "Previous", -1)
            ui.label(f"{desk.position + 1} of {len(desk.inputs)}, all with the same options")
            button("chevron_right", "Next", 1)

    def _step(self, step: int) -> None:
        self._desk.step_to(self._desk.position + step)
        self._on_input()

    def _return_to(self, index: int) -> None:
        self._desk.turn_to(upload=self._desk.uploads[index])
        self._on_input()

    def _set_array(self, upload: Upload, name: str) -> None:
        upload.array = name
        self._desk.show_latest()
        self._on_array()

    async def _set_stack(self, upload: Upload, is_stack: bool) -> None:
        upload.is_stack = False
        try:
            if is_stack:
                await run.io_bound(self._stack_up, upload)
        except InputError as error:
            self.show()
            self._on_error(str(error))
            return
        self._desk.show_latest()
        self._on_input()

    # The options.

    def _build_options(self) -> None:
        options = options_of(self._desk.task)
        self._widgets = {}
        with self._options.clear():
            self._add_fields([option for option in options if option.name in _KERNEL])
            self._optics = ui.element().classes("options optics")
            self._add_fields([option for option in options if option.name in _OFTEN_NEEDED])
            with ui.expansion("More options").props("dense") as self._more:
                self._add_fields([option for option in options if option.name not in _KERNEL + _OFTEN_NEEDED])
        self._places = list(self._more)  # of the fields there, to which the optics' return
        self._shows_optics = False
        self._arrange()

    def _add_fields(self, options: list[Option]) -> None:
        for option in options:
            value = self._desk.values.get(option.name)
            self._widgets[option] = build_field(option, value, partial(self._set, option), self._arrivals)

    def _set(self, option: Option, value: Value | None) -> None:
        self._desk.set(option.name, value)
        self._arrange()
        self._on_change()

    def _arrange(self) -> None:
        """A microscope's kernel brings out the fields that it needs. Nothing that is set is out of sight."""
        values = self._desk.values
        self._built_for = (self._desk.task, values)
        shows_optics = has_microscope(values)
        for option, field in self._widgets.items():
            if option.name in _WITH_THE_OPTICS and shows_optics != self._shows_optics:
                if shows_optics:
                    field.move(self._optics)
                else:
                    field.move(self._more, self._places.index(field))
            if option.name in OPTICS:
                field.visible = shows_optics
        self._shows_optics = self._optics.visible = shows_optics
        chosen = in_force(self._desk.task, values)
        texts = [_as_text(option, value) for option, value in chosen.items() if self._widgets[option] in self._more]
        self._more.props["caption"] = " · ".join(texts)


def _as_text(option: Option, value: Value) -> str:
    if isinstance(value, bool):
        return title_of(option)
    if isinstance(value, Attached):
        value = ", ".join(path.name for path in value.paths)
    return f"{title_of(option)}: {value}"


def _name_of(upload: Upload) -> str:
    if upload.root.name != LOOSE_FILES:
        return upload.root.name
    first, *others = files_in(upload.root)
    return f"{first.name} and {len(others)} more"


def _size_text(input: Path) -> str:
    files = files_in(input) if input.is_dir() else [input]
    kilobytes = sum(path.stat().st_size for path in files) / 1000
    text = f"{math.ceil(kilobytes)} kB"
    if kilobytes >= 1000:
        text = f"{kilobytes / 1000:,.1f} MB"
    if len(files) > 1:
        text = f"{len(files)} files, {text}"
    return text
