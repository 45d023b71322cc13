"""The images: before and after, the slice and channel that are shown, and the brush."""

import asyncio
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nicegui import events, run, ui

from pnp.errors import InputError
from pnp.jobs.preview import Window
from pnp.web.fields import FIELD_STYLE
from pnp.web.layers import Layer, Levels, shared_levels
from pnp.web.masks import Stroke, mask_png
from pnp.web.tab import Tab

ERROR_MAP = "Error map"

_THE_INPUT = "The input"
_PAINT = "Paint over what is to be filled."
_ALL_CHANNELS = -1
_BRUSH_SIZE = 24  # pixels of the screen
_ANSWER_SECONDS = 60  # a browser on a busy machine is slow


class Viewer(ui.element, component="assets/viewer.js"):
    pass


class Patch(NamedTuple):
    """A preview of one slice."""

    image: np.ndarray
    opacity: np.ndarray | None
    window: Window
    label: str
    made_for: object  # the choices and the slice


class Stage:
    def __init__(
        self,
        tab: Tab,
        *,
        on_move: Callable[[], Any],
        on_slice: Callable[[], Any],
        on_paint: Callable[[list[Stroke]], Any],
        on_error: Callable[[str], Any],
    ) -> None:
        self._tab = tab
        self._on_slice = on_slice
        self._on_paint = on_paint
        self._on_error = on_error
        self.before: Layer | None = None
        self.after: Layer | None = None
        self.patch: Patch | None = None
        self._other: Layer | None = None  # stands left of the divider, in place of `before`
        self._others: dict[str, Path] = {}
        self._input: object = None
        self._inputs = 0  # so far; the viewer starts afresh for each
        self._strokes: list[Stroke] = []
        self._applied: list[Stroke] = []  # those that `after` was made with
        self._mask: np.ndarray | None = None
        self._sliders: list[ui.slider] = []
        self._channel: int | None = None
        self._history: list[list[Stroke]] = []  # the strokes before each change
        self._addresses: dict[str, str] = {}  # of the images that are up to date
        self._rendering = asyncio.Lock()
        self._changes = 0

        with ui.element("section").classes("stage"):
            self._build_brush()
            with ui.element().classes("screen"):
                self._viewer = Viewer()
                with ui.element().classes("empty") as self._empty:
                    ui.icon("photo_library")
                    ui.label("Drop images or a scan anywhere, or try a sample.")
            self._controls = ui.element().classes("toolbar")
            self._comparison = ui.element().classes("toolbar")
        self._viewer.props.update(scene=None, strokes=[], applied=0, tool="move", brushSize=_BRUSH_SIZE)
        self._viewer.on("moved", on_move)
        self._viewer.on("stroke", self._add_stroke)
        self._viewer.on("undo", self._undo)
        self._controls.visible = False
        self._comparison.visible = False
        self._brush_bar.visible = False

    def _build_brush(self) -> None:
        with ui.element().classes("toolbar") as self._brush_bar:
            tools = {"brush": "Brush", "eraser": "Eraser", "move": "Move"}
            self._tool = ui.toggle(tools, value="move", on_change=lambda event: self._set("tool", event.value))
            self._tool.props("no-caps unelevated dense")
            with ui.element().classes("slider"):
                ui.label("Size")
                size = ui.slider(min=2, max=120, value=_BRUSH_SIZE).props('dense aria-label="Brush size"')
                size.on_value_change(lambda event: self._set("brushSize", event.value))
            undo = ui.button("Undo", on_click=self._undo, color=None)
            clear = ui.button("Clear", on_click=lambda: self._paint([]), color=None)
            for button in (undo, clear):
                button.props("flat dense no-caps")
            self._brush_hint = ui.label(_PAINT).classes("hint")

    def _set(self, name: str, value: object) -> None:
        self._viewer.props[name] = value

    def offer_brush(self, is_offered: bool, strokes: list[Stroke]) -> None:
        if is_offered != self._brush_bar.visible:
            self._brush_bar.visible = is_offered
            self._tool.value = "brush" if is_offered else "move"
        self._show_strokes(strokes)

    def _add_stroke(self, event: events.GenericEventArguments) -> None:
        self._paint([*self._strokes, event.args])

    def _paint(self, strokes: list[Stroke]) -> None:
        if strokes != self._strokes:
            self._history.append(self._strokes)
            self._show_strokes(strokes)
            self._on_paint(strokes)

    def _undo(self) -> None:
        """Also of Clear."""
        strokes = self._history.pop() if self._history else self._strokes[:-1]
        if self._brush_bar.visible and strokes != self._strokes:
            self._show_strokes(strokes)
            self._on_paint(strokes)

    def _show_strokes(self, strokes: list[Stroke]) -> None:
        self._strokes = strokes
        self._set("strokes", strokes)
        pairs = zip(strokes, self._applied, strict=False)
        self._set("applied", sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs)))

    def offer_others(self, others: dict[str, Path]) -> None:
        """The files, by name, that the result can be compared with."""
        self._others = others
        self._comparison.visible = bool(others)
        with self._comparison.clear():
            select = ui.select([_THE_INPUT, *others], label="Compare with", value=_THE_INPUT, on_change=self._compare)
            select.props(f"{FIELD_STYLE} options-dense").classes("comparison")

    async def _compare(self, event: events.ValueChangeEventArguments) -> None:
        others = self._others
        other = None
        try:
            if event.value in others:
                other = await run.io_bound(Layer.of_file, str(others[event.value]), event.value)
        except InputError as error:
            self._on_error(str(error))
        if others is self._others:  # or else another result is shown by now
            self._set_other(other)
            await self._render_or_report()

    def _set_other(self, other: Layer | None) -> None:
        if self._other is not None:
            self._other.close()
        self._other = other
        self._outdate(*self._addresses)

    @property
    def position(self) -> int:
        """Of the slice that is shown, counting through time and depth."""
        if self.before is None or not self._sliders:
            return 0
        place = [int(slider.value or 0) for slider in self._sliders]
        return int(np.ravel_multi_index(place, self.before.picture.stack_shape))

    async def visible(self, most_pixels: int | None = None, least_zoom: int = 1) -> Window | None:
        """If more than `most_pixels` can be seen, the view first zooms in."""
        limits = [] if most_pixels is None else [most_pixels, least_zoom]
        sides = await self._viewer.run_method("visible", *limits, timeout=_ANSWER_SECONDS)
        return Window(*sides) if sides else None

    def clear(self, input: object) -> None:
        """`input` names what will be shown next."""
        if input != self._input:
            self._input = input
            self._inputs += 1
            self._history = []
        self._set_layers(None, None)
        self._mask = None
        self._set("scene", None)
        self._empty.visible = input is None

    def drop_after(self) -> None:
        self._set_layers(self.before, None)
        if scene := self._viewer.props["scene"]:
            self._set("scene", {key: value for key, value in scene.items() if key not in ("after", "patch")})

    async def show(self, before: Layer, after: Layer | None = None, applied: list[Stroke] | None = None) -> None:
        """The stage closes its layers when they are replaced. `applied` are the strokes that gave `after`."""
        self._set_layers(before, after)
        self._applied = applied or []
        self._show_strokes(self._strokes)
        is_clear = before.picture.alpha is not None
        self._brush_hint.text = _PAINT + " If nothing is painted, the transparent parts are filled." * is_clear
        await self.render()

    async def show_patch(self, patch: Patch | None) -> None:
        self.patch = patch
        self._outdate("patch")
        await self.render()

    async def show_mask(self, mask: np.ndarray | None) -> None:
        self._mask = mask
        self._outdate("mask")
        await self.render()

    def _set_layers(self, before: Layer | None, after: Layer | None) -> None:
        has_same_axes = _axes(before) == _axes(self.before)
        for layer in (self.before, self.after):
            if layer is not None and layer not in (before, after):
                layer.close()
        self.before = before
        self.after = after
        self.patch = None
        self._set_other(None)
        self.offer_others({})
        if not has_same_axes:
            self._build_controls()

    def _build_controls(self) -> None:
        self._sliders = []
        self._channel = None
        with self._controls.clear():
            if self.before is not None:
                self._build_slice_controls(self.before)
        self._controls.visible = any(child.visible for child in self._controls)

    def _build_slice_controls(self, layer: Layer) -> None:
        picture = layer.picture
        names = ["Frame", "Slice"]
        if not picture.time_lapse and picture.frame_interval is None:
            names = ["Slice"]
        for name, length in zip(names, picture.stack_shape, strict=False):
            with ui.element().classes("slider wide") as row:
                ui.label(name)
                slider = ui.slider(min=0, max=length - 1, value=length // 2, on_change=self._change_slice)
                slider.props(f"dense aria-label={name}")
                ui.label().bind_text_from(slider, "value", partial(_counted, length))
            row.visible = length > 1
            self._sliders.append(slider)
        is_photograph = layer.is_colour and not (picture.stack or picture.unlabelled)
        if layer.channels > 1 and not is_photograph:
            channels = {_ALL_CHANNELS: "All"} | {index: str(index + 1) for index in range(layer.channels)}
            with ui.element().classes("channels"):
                ui.label("Channel")
                ui.toggle(channels, value=_ALL_CHANNELS, on_change=self._change_channel).props(
                    "no-caps unelevated dense"
                )

    async def _change_slice(self) -> None:
        self.patch = None
        self._outdate(*self._addresses)
        self._on_slice()
        await self._render_or_report()

    async def _change_channel(self, event: events.ValueChangeEventArguments) -> None:
        self._channel = None if event.value == _ALL_CHANNELS else event.value
        self._outdate(*self._addresses)
        await self._render_or_report()

    async def _render_or_report(self) -> None:
        try:
            await self.render()
        except InputError as error:  # a stack may be damaged part of the way through
            self._on_error(str(error))

    def _outdate(self, *keys: str) -> None:
        self._changes += 1
        for key in keys:
            self._addresses.pop(key, None)

    async def render(self) -> None:
        """Whatever is out of date. If more goes out of date meanwhile, the next call has it all to do."""
        async with self._rendering:
            if self.before is None:
                return
            changes = self._changes
            painters = {key: paint for key, paint in self._painters(self.before).items() if key not in self._addresses}
            try:
                images = await run.io_bound(lambda: {key: paint() for key, paint in painters.items()})
            except InputError:
                if changes == self._changes:  # or else its file was closed
                    raise
            if changes != self._changes:
                return
            self._addresses |= {key: self._tab.offer(key, png) for key, png in images.items()}
            self._set("scene", self._scene(self.before))
            self._empty.visible = False

    def _painters(self, before: Layer) -> dict[str, Callable[[], bytes]]:
        """They run in another thread, so they take no notice of later changes."""
        position = self.position
        channel = self._channel
        shared: Levels | None = None
        painters = {}
        if (after := self.after) is not None:
            shared = shared_levels(before, after)
            painters["after"] = lambda: after.png(position, shared or after.own_levels, channel, before.dyes)
        levels = shared or before.own_levels
        painters["before"] = lambda: before.png(position, levels, channel)
        if (other := self._other) is not None and after is not None:
            # Another result gets this one's scale, and an error map its own.
            is_alike = other.label != ERROR_MAP and shared_levels(other, after) is not None
            others = (shared or after.own_levels) if is_alike else other.own_levels
            painters["before"] = lambda: other.png(position, others, channel, before.dyes)
        if (patch := self.patch) is not None:
            painters["patch"] = lambda: before.png_of(patch.image, patch.opacity, levels, channel)
        if (mask := self._mask) is not None:
            painters["mask"] = lambda: mask_png(mask, position)
        return painters

    def _scene(self, before: Layer) -> dict[str, Any]:
        scene: dict[str, Any] = {"width": before.width, "height": before.height, "input": self._inputs}
        scene["beforeLabel"] = (self._other or before).label
        layers = (before, self.after, self._other)
        scene["hasAlpha"] = any(layer is not None and layer.picture.alpha is not None for layer in layers)
        scene |= self._addresses
        if self.after is not None:
            scene["afterLabel"] = self.after.label
        if self.patch is not None:
            window = self.patch.window
            box = [window.left, window.top, window.width, window.height]
            scene["patch"] = {"image": self._addresses["patch"], "box": box}
            scene["afterLabel"] = self.patch.label
        return scene


def _counted(length: int, index: int) -> str:
    return f"{index + 1} / {length}"


def _axes(layer: Layer | None) -> tuple | None:
    if layer is None:
        return None
    return layer.picture.stack_shape, layer.channels
