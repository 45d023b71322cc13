"""What is said of a result: its download, doubts, settings, kernel and command."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from nicegui import ui

from pnp.io.limits import size_text
from pnp.jobs import Done
from pnp.web.layers import kernel_png
from pnp.web.tab import Tab
from pnp.web.words import explained, shown

_ICONS = {"error": "error_outline", "doubt": "warning_amber", "note": "info_outline"}


class Report:
    """All texts go into labels, so none is ever taken for markup."""

    def __init__(self, tab: Tab) -> None:
        self._tab = tab
        with ui.element("section").classes("report"):
            self._message = ui.element().classes("messages").props("role=alert")
            self._result = ui.element().classes("result")
        self.clear()

    def clear(self) -> None:
        self.hush()
        self._result.clear()
        self._result.visible = False
        self._outdated: ui.element | None = None
        for key in ("result", "drawn-mask", "kernel"):
            self._tab.offered.pop(key, None)

    def hush(self) -> None:
        self._message.clear()

    def say(self, text: str, kind: str = "error") -> None:
        with self._message.clear():
            self._notice(text, kind)

    def set_outdated(self, is_outdated: bool) -> None:
        if self._outdated is not None:
            self._outdated.visible = is_outdated

    def set_stack(self, is_stack: bool) -> None:
        self._stack_hint.visible = is_stack

    def show(self, done: Done, command: str, kernel: np.ndarray | None, drawn_mask: Path | None) -> None:
        self.clear()
        self._result.visible = True
        with self._result:
            for doubt in done.doubts:
                self._notice(doubt, "doubt")
            with ui.element().classes("findings"):
                with ui.element():
                    self._result_file(done.output)
                    _table(explained(done))
                    self._stack_hint = ui.label("These are the middle slice's.").classes("hint")
                    self._stack_hint.visible = False
                if kernel is not None:
                    self._kernel(kernel)
            for warning in done.warnings:
                if warning not in done.doubts:
                    self._notice(warning, "note")
            self._command(command, drawn_mask)
            with ui.expansion("All settings").props("dense"):
                _table((name, shown(value)) for name, value in done.settings.items())

    def _notice(self, text: str, kind: str) -> None:
        with ui.element().classes(f"notice {kind}"):
            ui.icon(_ICONS[kind])
            ui.label(self._tab.as_seen(text))

    def _result_file(self, path: Path) -> None:
        with ui.element().classes("downloads"):
            self._download("Download", "result", path).props("unelevated")
            ui.label(path.name).classes("name")
            self._outdated = ui.label("Made before your last change. Restore again to apply it.").classes("outdated")
            self._outdated.visible = False

    def _download(self, text: str, key: str, path: Path) -> ui.button:
        button = ui.button(text, icon="download").props("no-caps download")
        button.props["href"] = self._tab.offer(key, path)
        return button

    def _kernel(self, kernel: np.ndarray) -> None:
        with ui.element("figure").classes("kernel"):
            image = ui.element("img").props('alt="The kernel"')
            image.props["src"] = self._tab.offer("kernel", kernel_png(kernel))
            size = f"at {size_text(kernel.shape[:2])} places" if kernel.ndim == 4 else size_text(kernel.shape)
            ui.label(f"The blur, {size}").classes("hint")

    def _command(self, command: str, drawn_mask: Path | None) -> None:
        with ui.element().classes("command"):
            with ui.element().classes("text"):
                for word in re.findall(r"\S+\s*", command):  # apart, so that no line ends inside a flag
                    ui.label(word)
            copy = ui.button(icon="content_copy", on_click=lambda: _copy(command), color=None)
            copy.props('flat dense round size=sm aria-label="Copy the command" title="Copy the command"')
        if drawn_mask is not None:
            self._download("Save the mask that this command needs", "drawn-mask", drawn_mask).props("flat dense")


def _copy(command: str) -> None:
    ui.clipboard.write(command)
    ui.notify("Copied", timeout=1000)


def _table(rows: Iterable[tuple[str, str]]) -> None:
    with ui.element().classes("facts"):
        for heading, text in rows:
            ui.label(heading)
            ui.label(text)
