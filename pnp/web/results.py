"""The list of a tab's results."""

from collections.abc import Callable
from typing import Any

from nicegui import ui

from pnp.web.desk import Desk, Restoration
from pnp.web.tab import Bundle, Tab


class Results:
    def __init__(self, tab: Tab, desk: Desk, on_choose: Callable[[Restoration], Any]) -> None:
        self._tab = tab
        self._desk = desk
        self._on_choose = on_choose
        self.element = ui.element("section").classes("results").props("aria-label=Results")

    @property
    def has_unsaved(self) -> bool:
        return not all(map(self._is_saved, self._desk.results))

    def show(self) -> None:
        results = self._desk.results
        self.element.visible = bool(results)
        with self.element.clear():
            with ui.element().classes("list"):
                for result in reversed(results):
                    self._entry(result)
            files = [file for result in results for file in result.files]
            if len(files) > 1:
                button = ui.button("Download all", icon="folder_zip").props("flat dense no-caps download")
                button.props["href"] = self._tab.offer("all", Bundle("pnp-restore-results.zip", files))

    def _entry(self, result: Restoration) -> None:
        with ui.element("button").classes("entry") as button:
            if result.thumbnail is not None:
                image = ui.element("img").props('alt=""')
                image.props["src"] = self._tab.offer_once(f"thumbnail-{id(result)}", result.thumbnail)
            with ui.element():
                ui.label(result.name).classes("entry-name")
                marks = ["With a doubt"] * bool(result.done.doubts) + ["Unchanged"] * result.done.is_unchanged
                marks.append("Downloaded" if self._is_saved(result) else "Not downloaded")
                ui.label(" · ".join(marks)).classes("hint")
        button.props["aria-pressed"] = str(result is self._desk.shown).lower()
        button.props["title"] = result.name
        button.on("click", lambda: self._on_choose(result), args=[])

    def _is_saved(self, result: Restoration) -> bool:
        return self._tab.fetched.issuperset(result.files)
