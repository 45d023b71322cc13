"""The mask that is drawn with the brush, alone or over one that was uploaded."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
from nicegui import run
from PIL import Image, ImageDraw

from pnp import io
from pnp.diagnostics import silenced
from pnp.io.masks import read_holes
from pnp.web.command import Command
from pnp.web.layers import encoded
from pnp.web.tab import Tab, discard

_UNTOUCHED, _MARKED, _ERASED = range(3)


class Stroke(TypedDict):
    """In the input's pixels, of which the first spans 0 to 1."""

    points: list[list[float]]  # x, y
    radius: float
    erases: bool


class Drawing:
    """Keeps the file of the last mask that was drawn."""

    def __init__(self, tab: Tab) -> None:
        self._tab = tab
        self._made_from: tuple | None = None
        self.file: Path | None = None

    async def applied(self, command: Command, strokes: list[Stroke]) -> Command:
        """`command`, with the drawn mask in place of the one that it was drawn over."""
        if self._made_from != (command, strokes):
            mask = await run.io_bound(_drawn, command, strokes)
            file = await run.io_bound(_saved, mask, self._tab.new_folder(), io.split_spec(command.input)[0].stem)
            if self.file is not None:
                discard(self.file.parent)
            self.file = file
            self._made_from = (command, strokes)
        return command.without("--invert-mask").with_flag("--mask", self.file)


def _drawn(command: Command, strokes: list[Stroke]) -> np.ndarray:
    with silenced(), io.open_stack(command.input) as picture:
        return painted(uploaded_mask(command, picture), strokes)


def uploaded_mask(command: Command, picture: io.Picture) -> np.ndarray:
    """Blank if there is none: once anything is painted, a transparent background is no hole."""
    frame = picture.slice_shape[:2]
    if "--mask" not in command.flags:
        return np.zeros(frame, bool)
    slices = None
    if picture.stack:
        slices = picture.stack_shape[-1]
    with silenced():  # the job will give them
        return read_holes(command.flags["--mask"][0], frame, invert="--invert-mask" in command.flags, slices=slices)


def painted(mask: np.ndarray, strokes: Sequence[Stroke]) -> np.ndarray:
    """The strokes go through all slices."""
    height, width = mask.shape[-2:]
    paint = Image.new("L", (width, height), _UNTOUCHED)
    pen = ImageDraw.Draw(paint)
    for stroke in strokes:
        ink = _ERASED if stroke["erases"] else _MARKED
        centres = [(int(np.floor(x)), int(np.floor(y))) for x, y in stroke["points"]]
        reach = int(stroke["radius"])
        pen.line(centres, ink, width=2 * reach + 1)
        for x, y in centres:  # Pillow's lines have square ends
            pen.ellipse((x - reach, y - reach, x + reach, y + reach), ink)
            pen.point((x, y), ink)
    inks = np.asarray(paint)
    return np.where(inks == _UNTOUCHED, mask, inks == _MARKED)


def _saved(mask: np.ndarray, folder: Path, stem: str) -> Path:
    path = folder / f"{stem}-drawn-mask.png"
    if mask.ndim > 2:
        path = path.with_suffix(".tif")
    pixels = mask.astype(np.uint8) * 255
    io.write_image(path, pixels, io.Picture(pixels, white=255, stack=mask.ndim > 2))
    return path


def mask_png(mask: np.ndarray, position: int) -> bytes:
    """Opaque where it is marked. The viewer gives it its colour."""
    planes = mask.reshape(-1, *mask.shape[-2:])
    marked = Image.fromarray(planes[position % len(planes)].astype(np.uint8) * 255)
    return encoded(Image.merge("LA", (marked, marked)))
