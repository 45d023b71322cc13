"""What is said of a result: its download, doubts, settings, kernel and command."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nicegui import ui

from pnp.io.limits import size_text
from pnp.jobs.summary import shown
from pnp.web.desk import Restoration
from pnp.web.layers import kernel_png
from pnp.web.tab import Tab
from pnp.web.words import explained, for_the_page

_ICONS = {"error": "error_outline", "doubt": "warning_amber", "note": "info_outline"}


class Report:
    """All texts go into labels, so none is ever taken for markup."""

    def __init__(self, tab: Tab, *, on_reuse: Callable[[], Any], on_remove: Callable[[], Any]) -> None:
        self._tab = tab
        self._on_reuse = on_reuse
        self._on_remove = on_remove
        self._outdated: ui.element | None = None
        with ui.element("section").classes("report"):
            self._message = ui.element().classes("messages").props("role=alert")
            self.element = ui.element().classes("result")

    def hush(self) -> None:
        self._message.clear()

    def say(self, *texts: str, kind: str = "error") -> None:
        with self._message.clear():
            for text in texts:
                self._notice(text, kind)
        # In a narrow window, it lies below all else.
        self._message.client.run_javascript(f"getHtmlElement({self._message.id}).scrollIntoView({{block: 'nearest'}})")

    def set_outdated(self, is_outdated: bool) -> None:
        if self._outdated is not None:
            self._outdated.visible = is_outdated

    def show(self, result: Restoration | None) -> None:
        self.element.clear()
        self.element.visible = result is not None
        self._outdated = None
        if result is None:
            return
        done = result.done
        with self.element:
            for doubt in done.doubts:
                self._notice(doubt, "doubt")
            with ui.element().classes("findings"):
                with ui.element():
                    self._files(result)
                    ui.label(f"{done.summary}.").classes("summary")
                    _table(explained(done))
                    if result.frame and result.frame[1] > 1:
                        ui.label("These are the middle slice's.").classes("hint")
                if result.kernel is not None:
                    self._kernel(result.kernel)
            for warning in done.warnings:
                if warning not in done.doubts:
                    self._notice(warning, "note")
            self._command(result)
            with ui.expansion("All settings").props("dense"):
                _table((name, self._tab.as_seen(shown(value))) for name, value in done.settings.items())

    def _notice(self, text: str, kind: str) -> None:
        with ui.element().classes(f"notice {kind}"):
            ui.icon(_ICONS[kind])
            ui.label(self._tab.as_seen(for_the_page(text)))

    def _files(self, result: Restoration) -> None:
        first, *others = result.files
        with ui.element().classes("downloads"):
            self._download("Download", first).props("unelevated")
            ui.label(first.name).classes("name")
            for path in others:
                text = "Error map" if path == result.error_map else f"Its {path.suffix}"
                self._download(text, path).props("outline")
            ui.button("Use as input", icon="redo", on_click=self._on_reuse).props("flat dense no-caps")
            remove = ui.button(icon="delete_outline", on_click=self._on_remove, color=None)
            remove.props('flat dense round size=sm aria-label="Remove this result" title="Remove this result"')
            self._outdated = ui.label("Made before your last change. Restore again to apply it.").classes("outdated")
            self._outdated.visible = False

    def _download(self, text: str, path: Path) -> ui.button:
        button = ui.button(text, icon="download").props("no-caps download")
        button.props["href"] = self._tab.offer_file(path)
        return button

    def _kernel(self, kernel: np.ndarray) -> None:
        with ui.element("figure").classes("kernel"):
            image = ui.element("img").props('alt="The kernel"')
            image.props["src"] = self._tab.offer("kernel", kernel_png(kernel))
            size = f"at {size_text(kernel.shape[:2])} places" if kernel.ndim == 4 else size_text(kernel.shape)
            ui.label(f"The blur, {size}").classes("hint")

    def _command(self, result: Restoration) -> None:
        with ui.element().classes("command"):
            with ui.element().classes("text"):
                for word in re.findall(r"\S+\s*", result.typed):  # apart, so that no line ends inside a flag
                    ui.label(word)
            copy = ui.button(icon="content_copy", on_click=lambda: _copy(result.typed), color=None)
            copy.props('flat dense round size=sm aria-label="Copy the command" title="Copy the command"')
        for what, path in result.needed.items():
            self._download(f"Save the {what} that this command needs", path).props("flat dense")


def _copy(command: str) -> None:
    ui.clipboard.write(command)
    ui.notify("Copied", timeout=1000)


def _table(rows: Iterable[tuple[str, str]]) -> None:
    with ui.element().classes("facts"):
        for heading, text in rows:
            ui.label(heading)
            ui.label(text)
