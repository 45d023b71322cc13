"""A widget for each option in the table of tasks, chosen by the option's kind."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nicegui import ui

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS
from pnp.io.detect import detect
from pnp.jobs.options import FILE_KINDS, Kind, Option
from pnp.web.choices import Attached, Value
from pnp.web.picker import Arrivals, Picker
from pnp.web.tab import discard
from pnp.web.uploads import as_folder, data_files
from pnp.web.words import hint_for, title_of

FIELD_STYLE = "outlined dense stack-label hide-bottom-space"

_AUTOMATIC = "automatic"
_EXAMPLES = {Kind.ANGLES: "automatic, a file, or 0:180", Kind.SPACING: "depth, height, width", Kind.SLICES: "all"}

Setter = Callable[[Value | None], Any]


def build_field(option: Option, value: Value | None, on_change: Setter, arrivals: Arrivals) -> ui.element:
    with ui.element().classes("field").props(f"data-option={option.name}") as element:
        if option.kind is Kind.SWITCH:
            switch = ui.switch(title_of(option), value=bool(value)).props("dense")
            switch.on_value_change(lambda event: on_change(event.value))
        elif option.kind in FILE_KINDS:
            FileField(option, value, on_change, arrivals)
        elif option.choices:
            _choice(option, value, on_change)
        else:
            _text(option, value).on_value_change(lambda event: on_change(event.value.strip()))
        if option.help:
            ui.label(hint_for(option)).classes("hint")
    return element


def _choice(option: Option, value: Value | None, on_change: Setter) -> None:
    usual = _AUTOMATIC if option.default is None else str(option.default)
    choices = list(dict.fromkeys([usual, *(str(choice) for choice in option.choices or () if choice != "auto")]))
    select = ui.select(choices, label=title_of(option), value=value or usual).props(f"{FIELD_STYLE} options-dense")
    select.on_value_change(lambda event: on_change(None if event.value == usual else event.value))


def _text(option: Option, value: Value | None) -> ui.input:
    example = _EXAMPLES.get(option.kind, _AUTOMATIC) if option.default is None else str(option.default)
    field = ui.input(title_of(option), placeholder=example, value=value if isinstance(value, str) else "")
    if option.unit:
        field.props["suffix"] = option.unit
    return field.props(FIELD_STYLE)


def build_array_name(path: Path, name: str, on_change: Callable[[str], Any]) -> None:
    """The NAME of FILE:NAME, for a file that can hold several arrays."""
    try:
        may_hold_several = path.is_file() and detect(path) in CONTAINERS - {"npy", "cfl", "text"}
    except InputError:
        return
    if may_hold_several:
        field = ui.input("Array in the file", placeholder=_AUTOMATIC, value=name).props(FIELD_STYLE)
        field.on_value_change(lambda event: on_change(event.value))


class FileField:
    """Uploaded files; or, for some kinds, a formula."""

    def __init__(self, option: Option, value: Value | None, on_change: Setter, arrivals: Arrivals) -> None:
        self._option = option
        self._on_change = on_change
        self._takes_formula = option.kind in (Kind.KERNEL, Kind.ANGLES)
        self._attached: Attached | None = None
        self._input = _text(option, value)
        with self._input.add_slot("append"):
            self._remover = ui.button(icon="close", on_click=lambda: self._set(None), color=None)
            self._remover.props(f'flat dense round size=sm aria-label="Remove the {option.name}"')
            with Picker(arrivals, option.name, self._attach).classes("attach") as picker:
                ui.label("Choose")
        if not self._takes_formula:
            self._input.props('placeholder="no file"')
        picker.props(f'title="Choose a file for the {option.name}"')
        self._array = ui.element().classes("array")
        self._show(value if isinstance(value, Attached) else None)
        self._input.on_value_change(self._type)

    async def _attach(self, folder: Path) -> None:
        paths = data_files(folder)
        if len(paths) > 1 and self._option.kind is Kind.FILES:
            paths = [as_folder(folder, self._option.name)]
        elif len(paths) > 1 and not self._option.per_channel:
            discard(folder)
            raise InputError(f"{self._option.flag} takes one file.")
        self._set(Attached(tuple(paths)))

    def _type(self) -> None:
        if self._attached is None:
            self._on_change(self._input.value.strip())

    def _set(self, attached: Attached | None) -> None:
        self._show(attached)
        if attached is None:
            self._input.value = ""
        self._on_change(attached)

    def _show(self, attached: Attached | None) -> None:
        self._attached = attached
        self._input.props["readonly"] = attached is not None or not self._takes_formula
        self._remover.visible = attached is not None
        self._array.clear()
        if attached is not None:
            self._input.value = ", ".join(path.name for path in attached.paths)
            with self._array:
                build_array_name(attached.paths[0], attached.array, partial(self._name_array, attached))

    def _name_array(self, attached: Attached, name: str) -> None:
        self._on_change(attached._replace(array=name))
