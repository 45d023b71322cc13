"""A place to drop or choose files. NiceGUI's own would hold them outside the tab's folder, and checks no size."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from nicegui import events, run, ui

from pnp.errors import InputError
from pnp.web.links import check_self_contained
from pnp.web.tab import Tab, discard


class Picker(ui.element, component="assets/picker.js"):
    """Its children are its face. `on_upload` gets a new folder, which has the files."""

    def __init__(
        self,
        tab: Tab,
        label: str,
        on_upload: Callable[[Path], Any],
        on_refusal: Callable[[str], Any],
        *,
        takes_folders: bool = False,
        takes_all_drops: bool = False,
    ) -> None:
        super().__init__()
        self._tab = tab
        self._on_upload = on_upload
        self._on_refusal = on_refusal
        self.props.update(
            label=label,
            address=f"{tab.address}/uploads",
            mostBytes=tab.most_bytes,
            tooLarge=tab.too_large(),
            takesFolders=takes_folders,
            takesAllDrops=takes_all_drops,
        )
        self.on("uploaded", self._take)
        self.on("refused", lambda event: on_refusal(event.args))

    async def _take(self, event: events.GenericEventArguments) -> None:
        folder = self._tab.take(event.args)
        try:
            await run.io_bound(check_self_contained, folder)
        except InputError as error:
            discard(folder)
            self._on_refusal(str(error))
            return
        self._on_upload(folder)
