"""The strength, the button that starts the work, and the progress of that work."""

from collections.abc import Callable
from typing import Any, TypeVar

from nicegui import ui

from pnp.web.work import Work

Value = TypeVar("Value")

_STRENGTHS = (0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8)  # half an octave apart
_TICK_SECONDS = 0.25


class Controls:
    def __init__(self, *, on_strength: Callable[[float], Any], on_restore: Callable[[], Any]) -> None:
        self._work: Work | None = None
        self._on_strength = on_strength
        self._strength = 1.0
        self._doing = ""
        self._doing_first = ""
        with ui.element("section").classes("controls"):
            with ui.element().classes("progress") as self._progress:
                with ui.element():
                    self._status = ui.label().classes("status")
                    self._bar = ui.linear_progress(show_value=False, size="6px").props("rounded instant-feedback")
                ui.button("Cancel", on_click=self.cancel, color=None).props("outline dense no-caps")
            with ui.element().classes("strength") as self.strength_box:
                with ui.element().classes("ends"):
                    self._heading = ui.label().classes("heading")
                    ui.button("Preview", on_click=lambda: on_strength(self._strength)).props("flat dense no-caps")
                self._slider = ui.slider(min=0, max=len(_STRENGTHS) - 1, value=_STRENGTHS.index(1))
                self._slider.props("dense snap aria-label=Strength")
                with ui.element().classes("ends hint"):
                    ui.label("more detail")
                    ui.label("smoother")
            self.restore = ui.button("Restore", icon="auto_fix_high", on_click=on_restore).classes("restore")
            self.restore.props("unelevated no-caps")
        self._heading.bind_text_from(self._slider, "value", lambda index: f"Strength {_STRENGTHS[index]:g}")
        self._slider.on_value_change(self._slide)
        self._progress.visible = False
        self._timer = ui.timer(_TICK_SECONDS, self._tick, active=False)

    def show_strength(self, strength: float) -> None:
        self._strength = strength
        self._slider.value = _STRENGTHS.index(strength)

    def _slide(self) -> None:
        strength = _STRENGTHS[int(self._slider.value or 0)]
        if strength != self._strength:
            self._strength = strength
            self._on_strength(strength)

    def name_button(self, inputs: int, awaits_upload: bool) -> None:
        self.restore.text = f"Restore all {inputs}" if inputs > 1 else "Restore"
        if awaits_upload:
            self.restore.text = "Waiting for the upload"

    async def run(self, doing: str, function: Callable[[Work[Value]], Value], first: str | None = None) -> Value:
        """Follow `function` in the worker. It is stopped by the button, or if the caller is cancelled.

        `first` is what it is doing until it reports any progress.
        """
        work = Work(function)
        self._work = work
        self._doing = doing
        self._doing_first = first or doing
        self._show_progress(True)
        try:
            return await work.value()
        finally:
            work.cancel()
            if self._work is work:
                self._work = None
                self._show_progress(False)

    def cancel(self) -> None:
        if self._work is not None:
            self._work.cancel()
            self._tick()

    def _show_progress(self, is_shown: bool) -> None:
        self._progress.visible = is_shown
        self._timer.active = is_shown
        self._tick()

    def _tick(self) -> None:
        work = self._work
        if work is None:
            return
        self._bar.value = work.fraction
        self._bar.props["indeterminate"] = not work.fraction  # trials and single passes cannot tell how far they are
        if work.stop.is_set():
            self._status.text = "Stopping"
        elif work.seconds is None:
            self._status.text = "Waiting for earlier work"
        elif work.fraction:
            self._status.text = f"{self._doing}: {work.fraction:.0%}, {work.seconds:.0f} s"
            if work.time_left:
                self._status.text += f", of about {work.time_left}"
        else:
            self._status.text = f"{self._doing_first}: {work.seconds:.0f} s"
