"""One visit to a tab: what happens when something is chosen, moved or pressed."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from nicegui import background_tasks, run, ui

from pnp import jobs
from pnp.errors import InputError, SolverError
from pnp.jobs.outcome import describe, naming
from pnp.web.choices import Attached
from pnp.web.command import Reader
from pnp.web.controls import Controls
from pnp.web.desk import Desk, Restoration, Upload
from pnp.web.form import Form
from pnp.web.looks import Looks
from pnp.web.masks import Stroke
from pnp.web.picker import Arrivals
from pnp.web.report import Report
from pnp.web.restoring import Restorer
from pnp.web.results import Results
from pnp.web.samples import WRITERS
from pnp.web.stage import Stage
from pnp.web.tab import Tab, discard
from pnp.web.view import View
from pnp.web.work import afterwards

_FAILURES = (InputError, SolverError, MemoryError)
_MOST_FAILURES_SHOWN = 5


class Page:
    """It does one thing at a time: starting another cancels the last. While it restores, the choices are locked."""

    def __init__(self, tab: Tab, desk: Desk, read_command: Reader) -> None:
        self._tab = tab
        self._desk = desk
        self._client = ui.context.client
        self._looks = Looks(tab, read_command)
        self._arrivals = Arrivals(tab, on_start=self._show_state, on_end=self._on_arrival)
        self._activity: asyncio.Task | None = None
        self._has_left = False
        self._is_restoring = False
        self._awaits_upload = False  # Restore was pressed while a file was on its way
        self._previews = False  # whether the strength has been tried since the last result

        _build_head(tab, tab.visit(on_leave=self._leave, on_fetch=self._show_results))
        with ui.element().classes("page") as self._root:
            with ui.element().classes("side"):
                _build_title()
                self._form = Form(
                    desk,
                    self._arrivals,
                    on_input=self._open,
                    on_array=self._open_input,
                    on_change=self._on_change,
                    on_sample=lambda: self._start(self._load_sample),
                    on_error=self._say,
                )
                self._controls = Controls(on_strength=self._on_strength, on_restore=self._on_restore)
            with ui.element().classes("centre"):
                self._stage = Stage(
                    tab, on_move=self._on_move, on_slice=self._on_slice, on_paint=self._on_paint, on_error=self._say
                )
                self._results = Results(tab, desk, on_choose=self._on_result)
                self._report = Report(tab, on_reuse=self._on_reuse, on_remove=self._on_remove)
        self._view = View(desk, self._stage, self._looks, self._controls, self._report)
        self._restorer = Restorer(tab, desk, read_command, self._controls)
        self._open()

    # Showing the desk.

    def _open(self) -> None:
        """Its task, its input or its result has changed."""
        self._form.show()
        self._open_input()

    def _open_input(self) -> None:
        self._previews = False
        self._report.hush()
        self._show_result()
        self._start(self._view.refresh)

    def _show_result(self) -> None:
        desk = self._desk
        self._view.forget_other_input()
        self._controls.show_strength(desk.strength)
        self._stage.offer_brush(desk.is_brushed, desk.strokes)
        self._report.show(desk.shown)
        self._mark_outdated()
        self._show_results()

    def _show_results(self) -> None:
        self._results.show()
        self._show_state()

    def _show_state(self) -> None:
        is_locked = self._is_restoring or self._awaits_upload
        has_input = self._desk.upload is not None
        for element in (self._form.element, self._results.element, self._report.element):
            element.props.set_bool("inert", is_locked)
        self._controls.strength_box.props.set_bool("inert", is_locked or not has_input)
        self._controls.restore.enabled = (has_input or bool(self._arrivals.under_way)) and not is_locked
        self._controls.name_button(len(self._desk.inputs), self._awaits_upload)
        self._root.props["data-unsaved"] = str(self._is_restoring or self._results.has_unsaved).lower()

    def _mark_outdated(self) -> None:
        if self._desk.shown is not None:
            self._report.set_outdated(self._desk.choices() != self._desk.shown.choices)

    def _say(self, *messages: str) -> None:
        self._report.say(*messages)

    # Events.

    def _on_change(self, may_zoom: bool = False) -> None:
        self._mark_outdated()
        if not self._is_restoring:
            self._report.hush()
            self._start(partial(self._follow, may_zoom))

    def _on_paint(self, strokes: list[Stroke]) -> None:
        if self._desk.is_brushed:
            self._desk.paint(strokes)
            self._on_change()

    def _on_strength(self, strength: float) -> None:
        self._desk.strength = strength
        self._previews = True
        if self._view.is_finding_blur:
            self._mark_outdated()
        else:
            self._on_change(may_zoom=True)

    def _on_slice(self) -> None:
        if self._previews and not self._is_restoring:
            self._start(self._follow)

    def _on_move(self) -> None:
        if self._desk.task.keeps_format and not self._view.is_finding_blur:  # a scan's preview is of the whole slice
            self._on_slice()

    def _on_arrival(self, refusal: str | None) -> None:
        was_awaited = self._awaits_upload and (refusal is not None or not self._arrivals.under_way)
        if was_awaited:
            self._awaits_upload = False
        self._show_state()
        if refusal is not None:
            self._say(refusal)
        elif was_awaited:
            self._on_restore()

    def _on_restore(self) -> None:
        if self._is_restoring:
            return
        self._previews = False
        self._awaits_upload = bool(self._arrivals.under_way)
        self._is_restoring = not self._awaits_upload and self._desk.upload is not None
        self._show_state()
        if self._is_restoring:
            self._start(self._restore)

    def _on_result(self, result: Restoration) -> None:
        if not self._is_restoring:
            self._desk.show(result)
            self._open()

    def _on_reuse(self) -> None:
        if self._desk.shown and not self._is_restoring:
            is_picture = self._desk.task.keeps_format
            self._desk.add(Upload.of(self._desk.shown.done.output))
            if not is_picture:  # a reconstruction is no scan
                self._desk.turn_to(task=jobs.TASKS["denoise"])
            self._open()

    def _on_remove(self) -> None:
        result = self._desk.shown
        if result and not self._is_restoring:
            self._desk.remove(result)
            self._open()
            if not any(upload.root == result.done.output for upload in self._desk.uploads):
                afterwards(partial(discard, result.done.output.parent))

    def _leave(self) -> None:
        """The tab is closed, or goes on in another page."""
        self._has_left = True
        if self._activity is not None:
            self._activity.cancel()
        self._controls.cancel()
        self._stage.clear(None)
        self._root.props.set_bool("inert", True)
        self._root.props["data-unsaved"] = "false"
        if not self._tab.is_closed:
            self._report.say("This work goes on in another tab.", kind="note")
        afterwards(self._looks.close)

    # Activities.

    def _start(self, activity: Callable[[], Awaitable[None]]) -> None:
        if self._activity is not None:
            self._activity.cancel()
        self._view.is_finding_blur = False
        if not self._has_left:
            self._activity = background_tasks.create(self._reported(activity), context=self._client)

    async def _reported(self, activity: Callable[[], Awaitable[None]]) -> None:
        try:
            await activity()
        except jobs.Cancelled:
            self._previews = False
            self._report.say("Cancelled.", kind="note")
        except _FAILURES as error:
            self._say(describe(error))
        except Exception as error:  # the page lives on
            logging.getLogger(__name__).exception("The work failed.")
            self._say(f"Something went wrong ({type(error).__name__}); the terminal has the details.")

    async def _load_sample(self) -> None:
        write = WRITERS[self._desk.task.name]
        files = await self._controls.run("Making the sample", lambda _: write(self._tab.new_folder))
        upload = await run.io_bound(Upload.of, files.input)
        self._desk.add(upload)
        upload.values[self._desk.task.name] = {name: Attached((path,)) for name, path in files.options.items()}
        self._open()

    async def _follow(self, may_zoom: bool = False) -> None:
        await self._view.pause()
        await self._view.refresh(previews=self._previews)
        if self._previews:
            await self._view.preview(await self._restorer.command(self._desk.choices()), may_zoom=may_zoom)

    async def _restore(self) -> None:
        """All inputs of the upload. One that fails stops no other, and those that are done stay after a cancel."""
        self._report.hush()
        count = len(self._desk.inputs)
        failures = []
        try:
            if count == 1 and self._desk.task.keeps_format:  # Restore may have been pressed before it was shown
                await self._view.refresh()
            for position, choices in enumerate([self._desk.choices(position) for position in range(count)]):
                try:
                    result = await self._restorer.restore(choices, f" {position + 1} of {count}" if count > 1 else "")
                except _FAILURES as error:
                    failures.append(describe(error) if count == 1 else naming(choices.spec, describe(error)))
                    continue
                await self._take(result, position)
        finally:
            self._is_restoring = False
            if not self._has_left:
                self._show_state()
        if failures:
            self._say(*failures[:_MOST_FAILURES_SHOWN])
        if len(failures) < count:
            await self._view.refresh()

    async def _take(self, result: Restoration, position: int) -> None:
        if result.done.kernel is not None and result.frame:
            self._looks.keep_kernel(result.choices.command(), result.frame[1] // 2, result.done.kernel)
        if position != self._desk.position:
            self._show_results()
            return
        self._desk.shown = result
        self._show_result()
        if len(self._desk.inputs) > 1 and self._desk.task.keeps_format:  # to be looked at while the others are made
            await self._view.refresh()


def _build_head(tab: Tab, visit: int) -> None:
    ui.colors(primary="#0f766e")
    ui.add_head_html('<link rel="stylesheet" href="assets/page.css">')
    # A reload asks for the address with the tab in it before this page goes, so the tab is then not closed.
    # A page that comes back from the browser's history has lost its files, and starts anew.
    ui.add_head_html(f"""<script>
        history.replaceState(null, "", {json.dumps(f"?tab={tab.token}")});
        addEventListener("beforeunload", (event) => {{
            if (document.querySelector(".page")?.dataset.unsaved === "true") event.preventDefault();
        }});
        addEventListener("pagehide", () => navigator.sendBeacon({json.dumps(f"{tab.address}/close?visit={visit}")}));
        addEventListener("pageshow", (event) => event.persisted && location.reload());
    </script>""")


def _build_title() -> None:
    with ui.element("header"):
        ui.element("img").props('src=assets/icon.svg alt=""')
        ui.label("pnp-restore").classes("title")
        ui.label("Your files stay on this computer").classes("hint")
