"""The images: before and after, the slice and channel that are shown, and the brush."""

import asyncio
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from nicegui import events, run, ui

from pnp.errors import InputError
from pnp.jobs.preview import Window
from pnp.web.layers import Layer, Levels, shared_levels
from pnp.web.masks import Stroke, mask_png
from pnp.web.tab import Tab

_ALL_CHANNELS = -1
_BRUSH_SIZE = 24  # pixels of the screen
_ANSWER_SECONDS = 60  # a browser on a busy machine is slow


class Viewer(ui.element, component="assets/viewer.js"):
    pass


class Patch(NamedTuple):
    """A preview of one slice."""

    image: np.ndarray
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
        on_paint: Callable[[], Any],
        on_error: Callable[[str], Any],
    ) -> None:
        self._tab = tab
        self._on_slice = on_slice
        self._on_paint = on_paint
        self._on_error = on_error
        self.before: Layer | None = None
        self.after: Layer | None = None
        self.patch: Patch | None = None
        self.strokes: list[Stroke] = []
        self._mask: np.ndarray | None = None
        self._sliders: list[ui.slider] = []
        self._channel: int | None = None
        self._addresses: dict[str, str] = {}  # of the images that are up to date
        self._rendering = asyncio.Lock()
        self._changes = 0

        with ui.element("section").classes("stage"):
            self._build_brush()
            with ui.element().classes("screen"):
                self._viewer = Viewer()
                with ui.element().classes("empty") as self._empty:
                    ui.icon("photo_library")
                    ui.label("Drop an image or a scan anywhere, or try a sample.")
            self._controls = ui.element().classes("toolbar")
        self._viewer.props.update(scene=None, strokes=[], applied=0, tool="move", brushSize=_BRUSH_SIZE)
        self._viewer.on("moved", on_move)
        self._viewer.on("stroke", self._add_stroke)
        self._controls.visible = False
        self.offer_brush(False)

    def _build_brush(self) -> None:
        with ui.element().classes("toolbar") as self._brush_bar:
            tools = {"brush": "Brush", "eraser": "Eraser", "move": "Move"}
            self._tool = ui.toggle(tools, value="move", on_change=lambda event: self._set("tool", event.value))
            self._tool.props("no-caps unelevated dense")
            with ui.element().classes("slider"):
                ui.label("Size")
                size = ui.slider(min=2, max=120, value=_BRUSH_SIZE).props('dense aria-label="Brush size"')
                size.on_value_change(lambda event: self._set("brushSize", event.value))
            undo = ui.button("Undo", on_click=lambda: self.set_strokes(self.strokes[:-1]), color=None)
            clear = ui.button("Clear", on_click=lambda: self.set_strokes([]), color=None)
            for button in (undo, clear):
                button.props("flat dense no-caps")
            ui.label("Paint over what is to be filled.").classes("hint")

    def _set(self, name: str, value: object) -> None:
        self._viewer.props[name] = value

    def offer_brush(self, is_offered: bool) -> None:
        self._brush_bar.visible = is_offered
        self._tool.value = "brush" if is_offered else "move"

    def _add_stroke(self, event: events.GenericEventArguments) -> None:
        self.set_strokes([*self.strokes, event.args])

    def set_strokes(self, strokes: list[Stroke]) -> None:
        if strokes != self.strokes:
            self.strokes = strokes
            self._set("strokes", strokes)
            self._set("applied", min(self._viewer.props["applied"], len(strokes)))
            self._on_paint()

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

    def clear(self) -> None:
        self._set_layers(None, None)
        self._mask = None
        self._set("scene", None)
        self._empty.visible = True

    async def show(self, before: Layer, after: Layer | None = None) -> None:
        """The stage closes its layers when they are replaced."""
        self._set_layers(before, after)
        self._set("applied", len(self.strokes))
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
        self._outdate(*self._addresses)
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
                ui.label().bind_text_from(slider, "value", f"{{}} / {length - 1}".format)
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
            painters["after"] = lambda: after.png(position, shared or after.own_levels, channel)
        levels = shared or before.own_levels
        painters["before"] = lambda: before.png(position, levels, channel)
        if (patch := self.patch) is not None:
            painters["patch"] = lambda: before.png_of(patch.image, levels, channel)
        if (mask := self._mask) is not None:
            painters["mask"] = lambda: mask_png(mask, position)
        return painters

    def _scene(self, before: Layer) -> dict[str, Any]:
        scene: dict[str, Any] = {"width": before.width, "height": before.height, "beforeLabel": before.label}
        scene |= self._addresses
        if self.after is not None:
            scene["afterLabel"] = self.after.label
        if self.patch is not None:
            window = self.patch.window
            box = [window.left, window.top, window.width, window.height]
            scene["patch"] = {"image": self._addresses["patch"], "box": box}
            scene["afterLabel"] = self.patch.label
        return scene


def _axes(layer: Layer | None) -> tuple | None:
    if layer is None:
        return None
    return layer.picture.stack_shape, layer.channels
