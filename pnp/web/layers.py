"""Images of any depth, with any slices and channels, as PNGs for a screen."""

import math
from contextlib import ExitStack
from functools import cached_property
from io import BytesIO
from threading import Lock
from typing import NamedTuple

import numpy as np
from PIL import Image

from pnp import io
from pnp.diagnostics import silenced
from pnp.io.formats.ome import channel_colours
from pnp.io.image.kernel_grids import as_picture
from pnp.io.picture import channel_count

_SHOWN_PERCENTILES = (0.05, 99.95)  # so that a few wild pixels do not set the grey scale
_SAMPLED_SLICES = (0.25, 0.5, 0.75)  # of a stack's length
_SAMPLED_SIDE = 512
_THUMBNAIL_SIDE = 96
_WHITE = (255, 255, 255)
# For channels that bring no colours of their own. Most colour-blind eyes can tell the first two apart.
_DYES = np.array([(0, 1, 0), (1, 0, 1), (0, 0.5, 1), (1, 0.7, 0), (0, 1, 1), (1, 0, 0)], np.float32)
_COLOUR_SPACE = slice(16, 20)  # in an ICC profile's header


class Levels(NamedTuple):
    """The values that are shown as black and as white, for each channel."""

    low: np.ndarray
    high: np.ndarray


class Layer:
    """A picture that is read a slice at a time, from any thread."""

    def __init__(self, picture: io.Picture, label: str, files: ExitStack | None = None) -> None:
        self.picture = picture
        self.label = label
        self.height, self.width = picture.slice_shape[:2]
        self.channels = channel_count(picture.slice_shape)
        self.slices = math.prod(picture.stack_shape)
        self.is_colour = self.channels == 3 and not picture.hyperstack
        self._files = files or ExitStack()
        self._lock = Lock()
        self.own_levels = self._measure()

    @classmethod
    def of_file(cls, spec: str, label: str) -> "Layer":
        with ExitStack() as files, silenced():  # the job will give them
            picture = files.enter_context(io.open_stack(spec))
            return cls(picture, label, files.pop_all())

    @classmethod
    def of_grey(cls, image: np.ndarray, label: str) -> "Layer":
        """Of an image, or a volume."""
        return cls(io.Picture(image, stack=image.ndim > 2), label)

    def close(self) -> None:
        with self._lock:
            self._files.close()

    def png(self, position: int, levels: Levels, channel: int | None, dyes: np.ndarray | None = None) -> bytes:
        """Of the slice at `position`, which counts through time and depth. `dyes` are another layer's colours."""
        return self.png_of(self._read(self.picture.pixels, position), self.opacity(position), levels, channel, dyes)

    def png_of(
        self,
        image: np.ndarray,
        opacity: np.ndarray | None,
        levels: Levels,
        channel: int | None,
        dyes: np.ndarray | None = None,
    ) -> bytes:
        """Of any image, in this layer's colours."""
        shown = self._on_screen(image, levels, channel, dyes)
        if opacity is not None:
            shown.putalpha(Image.fromarray(_as_bytes(opacity)).resize(shown.size))
        return self._encoded(shown)

    def thumbnail(self) -> bytes:
        position = self.slices // 2
        step = max(1, min(self.height, self.width) // _THUMBNAIL_SIDE)
        opacity = self.opacity(position)
        image = self._read(self.picture.pixels, position)[::step, ::step]
        return self.png_of(image, None if opacity is None else opacity[::step, ::step], self.own_levels, None)

    def opacity(self, position: int, alpha: np.ndarray | None = None) -> np.ndarray | None:
        """From 0 to 1: the layer's own, or that of another `alpha` like it."""
        alpha = self.picture.alpha if alpha is None else alpha
        return None if alpha is None else self._read(alpha, position) / (self.picture.white or 1)

    def _read(self, values: np.ndarray, position: int) -> np.ndarray:
        place = np.unravel_index(min(position, self.slices - 1), self.picture.stack_shape)
        with self._lock:
            return np.asarray(values[tuple(map(int, place))])

    def _measure(self) -> Levels:
        if self.picture.pixels.dtype == np.uint8 and not self.picture.hyperstack:
            return Levels(np.zeros(self.channels), np.full(self.channels, 255.0))
        step = math.ceil(max(self.height, self.width) / _SAMPLED_SIDE)
        positions = {int(share * self.slices) for share in _SAMPLED_SLICES}
        samples = np.stack([self._read(self.picture.pixels, position)[::step, ::step] for position in positions])
        values = _planes(samples).reshape(-1, self.channels)
        values[values == self.picture.no_data] = np.nan
        low, high = np.transpose([_range_of(column) for column in values.T])
        if self.is_colour:  # one scale keeps the hues
            return Levels(np.full(3, low.min()), np.full(3, high.max()))
        return Levels(low, high)

    def _on_screen(
        self, image: np.ndarray, levels: Levels, channel: int | None, dyes: np.ndarray | None
    ) -> Image.Image:
        if dyes is None or len(dyes) != self.channels:
            dyes = self.dyes
        span = np.where(levels.high > levels.low, levels.high - levels.low, 1)
        values = _planes(image)[..., : self.channels]
        values[values == self.picture.no_data] = np.nan
        values = (values - levels.low.astype(values.dtype)) / span.astype(values.dtype)
        if channel is not None or self.channels == 1:
            values = values[..., min(channel or 0, self.channels - 1)]
        elif not np.array_equal(dyes, np.eye(3)):
            values = np.nan_to_num(values).clip(0, 1) @ dyes
        return Image.fromarray(_as_bytes(values))

    @cached_property
    def dyes(self) -> np.ndarray:
        """The colour of each channel, (channels, 3)."""
        colours = channel_colours(self.picture)
        # White is OME's default, and would hide which channel is which.
        if len(colours) == self.channels and not self.is_colour and set(colours) != {_WHITE}:
            return np.array(colours, np.float32) / 255
        tables = np.asarray((self.picture.imagej or {}).get("LUTs", ()))
        if tables.shape == (self.channels, 3, 256) and not self.is_colour:
            return tables[..., -1].astype(np.float32) / 255
        if self.channels == 3:  # as ImageJ shows them
            return np.eye(3, dtype=np.float32)
        return np.resize(_DYES, (self.channels, 3))

    def _encoded(self, image: Image.Image) -> bytes:
        profile = self.picture.profile or b""
        if profile[_COLOUR_SPACE] != b"RGB " or not image.mode.startswith("RGB"):
            profile = b""
        return encoded(image, profile)


def shared_levels(before: Layer, after: Layer) -> Levels | None:
    """One scale for both, so that the slider shows no change of brightness. None if their units differ."""
    dtype = after.picture.pixels.dtype
    keeps_units = dtype == before.picture.pixels.dtype or dtype.kind in "fc"
    if not keeps_units or before.channels != after.channels:
        return None
    low = np.minimum(before.own_levels.low, after.own_levels.low)
    if before.picture.pixels.dtype.kind in "fc":  # the streaks of a back-projection would turn black into grey
        low = after.own_levels.low
    return Levels(low, np.maximum(before.own_levels.high, after.own_levels.high))


def kernel_png(kernel: np.ndarray) -> bytes:
    """The root brings out the faint parts of a path."""
    return encoded(Image.fromarray(_as_bytes(np.sqrt(as_picture(kernel)))))


def encoded(image: Image.Image, profile: bytes = b"") -> bytes:
    buffer = BytesIO()
    image.save(buffer, "png", compress_level=0, icc_profile=profile)  # it never leaves this computer
    return buffer.getvalue()


def _planes(image: np.ndarray) -> np.ndarray:
    """Real floats, (H, W, C)."""
    if np.iscomplexobj(image):
        image = np.abs(image)
    return np.atleast_3d(image.astype(np.result_type(image.dtype, np.float32)))


def _range_of(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, _SHOWN_PERCENTILES)
    if low == high:  # a few points on an empty ground
        return values.min(), values.max()
    return low, high


def _as_bytes(values: np.ndarray) -> np.ndarray:
    """From [0, 1]. NaN is black."""
    return (np.fmin(np.fmax(values, 0), 1) * 255 + 0.5).astype(np.uint8)
