"""A place to drop or choose files. NiceGUI's own would hold them outside the tab's folder, and checks no size."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nicegui import events, run, ui

from pnp.errors import InputError
from pnp.web.links import check_self_contained
from pnp.web.tab import Tab, discard


@dataclass
class Arrivals:
    """The uploads of all of a page's pickers."""

    tab: Tab
    on_start: Callable[[], Any]
    on_end: Callable[[str | None], Any]  # with the reason, if it was refused
    under_way: set[int] = field(default_factory=set)  # by picker


class Picker(ui.element, component="assets/picker.js"):
    """Its children are its face. `on_upload` gets a new folder, which has the files, and may raise `InputError`."""

    def __init__(
        self,
        arrivals: Arrivals,
        label: str,
        on_upload: Callable[[Path], Awaitable[Any]],
        *,
        takes_folders: bool = False,
        takes_all_drops: bool = False,
    ) -> None:
        super().__init__()
        self._arrivals = arrivals
        self._on_upload = on_upload
        self.props.update(
            label=label,
            address=f"{arrivals.tab.address}/uploads",
            mostBytes=arrivals.tab.most_bytes,
            tooLarge=arrivals.tab.too_large(),
            takesFolders=takes_folders,
            takesAllDrops=takes_all_drops,
        )
        self.on("started", self._start)
        self.on("uploaded", self._take)
        self.on("refused", lambda event: self._end(event.args))

    def _start(self) -> None:
        self._arrivals.under_way.add(self.id)
        self._arrivals.on_start()

    def _end(self, refusal: str | None) -> None:
        self._arrivals.under_way.discard(self.id)
        self._arrivals.on_end(refusal)

    async def _take(self, event: events.GenericEventArguments) -> None:
        folder = self._arrivals.tab.take(event.args)
        try:
            await run.io_bound(check_self_contained, folder)
            await self._on_upload(folder)
        except InputError as error:
            discard(folder)
            self._end(str(error))
        else:
            self._end(None)

    def _handle_delete(self) -> None:
        """Its field has made way for another task's, and its upload will never be heard of."""
        super()._handle_delete()
        self._arrivals.under_way.discard(self.id)
