"""Fitting floating-point results into the values that a format can store."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.metadata.curves import carries_srgb_curve
from pnp.io.picture import Picture, channel_count, full_scale, is_no_data
from pnp.io.stored import native

_BYTE = np.dtype(np.uint8)
_WORD = np.dtype(np.uint16)
_MOST_AT_ONCE = 2**20  # values

# When values are taken to lie on a scale from 0 to 1, or to 255. Each is a share of that scale.
_LEAST_PEAK = 0.1  # a darker image probably has units of its own
_BULK_OVERSHOOT = 0.15  # a restoration passes the ends of its range a little
_STRAY_OVERSHOOT = 1.0  # and by more in a few pixels
_BULK_PERCENTILES = (1, 99)
_SENSOR_WHITES = (255, 1023, 4095, 16383)  # of the depths that cameras store in 16 bits


@dataclass
class Levels:
    """Stores `(value - offset) * gain` as `dtype`, and counts what had to be clipped."""

    path: Path
    dtype: np.dtype
    top: float | None = None  # the largest stored value, where that is below the type's own
    offset: float = 0.0
    gain: float = 1.0
    no_data: float | None = None  # marks the pixels that were not measured
    outgrown: float | None = None  # the top of the input's type, if floats are stored because it was passed
    is_photograph: bool = False  # whose black and white are meant to clip
    clipped: int = 0
    total: int = 0
    blackened: int = 0

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest stored value."""
        if self.dtype.kind == "f":
            largest = float(np.finfo(self.dtype).max)
            return -largest, largest
        limits = np.iinfo(self.dtype)
        high = float(limits.max)
        if high > limits.max:  # 2⁶³ − 1 rounds up as a float, and would wrap round
            high = float(np.nextafter(high, 0))
        return float(limits.min), self.top or high

    @property
    def keeps_no_data(self) -> bool:
        """Whether that value can be stored as it is, among others in their own units."""
        if self.no_data is None or self.offset or self.gain != 1:
            return False
        low, high = self.bounds
        return self.dtype.kind == "f" or (low <= self.no_data <= high and self.no_data == int(self.no_data))

    def as_floats(self) -> "Levels":
        """In the least floating-point type that holds these integers exactly."""
        return replace(self, dtype=np.result_type(self.dtype, np.float32), top=None, outgrown=self.bounds[1])

    def measured(self, pixels: np.ndarray) -> np.ndarray:
        return _measured(pixels, self.no_data)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        if self.no_data is None:
            return self._stored(pixels)
        is_valid = ~is_no_data(pixels, self.no_data)
        stored = np.zeros(pixels.shape, self.dtype)
        valid = self._stored(pixels[is_valid])
        if self.keeps_no_data:
            self._step_off_no_data(valid, pixels[is_valid])
            stored[...] = self.no_data
        else:
            self.blackened += pixels.size - valid.size
        stored[is_valid] = valid
        return stored

    def _stored(self, pixels: np.ndarray) -> np.ndarray:
        """In strips, since a large photograph in double precision takes half a gigabyte."""
        if pixels.size <= _MOST_AT_ONCE:
            return self._stored_strip(pixels)
        strips = np.array_split(pixels, min(len(pixels), pixels.size // _MOST_AT_ONCE + 1))
        return np.concatenate([self._stored_strip(strip) for strip in strips])

    def _stored_strip(self, pixels: np.ndarray) -> np.ndarray:
        values = pixels.astype(np.float64)
        values -= self.offset
        values *= self.gain
        if self.dtype.kind != "f":
            _check_finite(self.path, values)
            np.rint(values, out=values)
        low, high = self.bounds
        self.clipped += int(np.count_nonzero((values < low) | (values > high)))
        self.total += values.size
        return values.clip(low, high, out=values).astype(self.dtype)

    def _step_off_no_data(self, stored: np.ndarray, exact: np.ndarray) -> None:
        """What was rounded or clipped onto that value gets the nearest other one."""
        mark = self.dtype.type(self.no_data)
        low, high = self.bounds
        hits = stored == mark
        goes_up = ((exact[hits] > mark) | (mark <= low)) & (mark < high)
        if self.dtype.kind == "f":
            stored[hits] = np.nextafter(mark, np.where(goes_up, high, low).astype(self.dtype))
        else:
            stored[hits] = int(mark) + np.where(goes_up, 1, -1)

    def report(self) -> None:
        low, high = self.bounds
        start = low / self.gain + self.offset
        stop = high / self.gain + self.offset
        if self.offset or self.gain != 1:
            note(
                "rescaled",
                f"{self.path}: values from {start:.6g} to {stop:.6g} were rescaled to "
                f"{low:.0f}–{high:.0f}; write .tif or .npy to keep the units.",
            )
        if self.outgrown:
            note(
                "type-widened",
                f"{self.path}: the result passes the input's range, which ends at {self.outgrown:.0f}, "
                f"so it was written as {self.dtype}, in the same units.",
            )
        if self.clipped and not self.is_photograph:
            note(
                "clipped",
                f"{self.path}: {self.clipped:,} of {self.total:,} values were clipped to the range "
                f"{start:.6g} to {stop:.6g}; write .npy to keep them.",
            )
        if self.blackened:
            note(
                "no-data-unmarked",
                f"{self.path} cannot mark pixels that have no data, so they are black; write .tif to keep the mark.",
            )


def is_measured_light(like: Picture) -> bool:
    """Whether the top of its type is only the limit of a counter. In a photograph it is white."""
    channels = channel_count(like.slice_shape)
    if like.hyperstack or channels not in (1, 3):
        return True
    is_deep = like.pixels.dtype.itemsize > 1
    headers = (like.spacing, like.imagej, like.ome_xml, like.mrc_header, like.nifti_header, like.affine, like.geotiff)
    is_from_instrument = like.stack or any(header is not None for header in headers)
    if channels == 3:
        return is_deep and is_from_instrument and not carries_srgb_curve(like)
    return is_from_instrument or (is_deep and not carries_srgb_curve(like))


def own_levels(path: Path, like: Picture) -> Levels:
    """For TIFF, NIfTI and MRC, which can hold the input's own type."""
    dtype = native(like.pixels.dtype)
    if dtype.kind in "iu":
        return Levels(path, dtype, top=like.white, no_data=like.no_data)
    if dtype.kind == "f":
        return Levels(path, dtype, no_data=like.no_data)
    return Levels(path, np.dtype(np.float32), no_data=like.no_data)


def display_levels(path: Path, kind: str, pixels: np.ndarray, like: Picture) -> Levels:
    """For formats of unsigned 8-bit samples, or 16-bit in PNG and PGM/PPM."""
    values = _measured(pixels, like.no_data)
    _check_finite(path, values)
    deepest: np.dtype = _BYTE
    if kind in ("png", "pnm"):
        deepest = _WORD
    source = np.dtype(like.pixels.dtype)
    white = like.white or full_scale(source)
    if white == full_scale(_WORD) and deepest == _BYTE:
        white = _sensor_white(like, values) or white
    if white and source.kind == "u" and deepest == _WORD and _has_outgrown(white, values, like):
        levels = Levels(path, _WORD, gain=np.iinfo(_WORD).max / float(values.max()))
    elif white and source.kind in "ub":
        levels = _keeping_white(path, kind, white, deepest)
    else:
        levels = _judged_by_values(path, values, source, deepest)
    levels.no_data = like.no_data
    return levels


def _has_outgrown(white: float, values: np.ndarray, like: Picture) -> bool:
    """Whether measured light lies further above white than ringing does, so that clipping would cost its peaks."""
    return values.max() > (1 + _STRAY_OVERSHOOT) * white and is_measured_light(like)


def _measured(pixels: np.ndarray, no_data: float | None) -> np.ndarray:
    """The values that are data, or a lone 0 if there are none."""
    if no_data is None:
        return pixels
    values = pixels[~is_no_data(pixels, no_data)]
    if not values.size:
        return np.zeros(1)
    return values


def _sensor_white(like: Picture, result: np.ndarray) -> float | None:
    """The full scale of data that fill only the lower bits of their 16, and would be black in the upper 8."""
    values = result
    if not like.stack and like.pixels.any():  # the input tells it better, as a result overshoots
        values = _measured(like.pixels, like.no_data)
    peak = values.max()
    bulk = np.percentile(values, _BULK_PERCENTILES[1])
    whites: tuple[int, ...] = _SENSOR_WHITES
    if carries_srgb_curve(like):  # a finished photograph that reaches the last of them is just dark
        whites = whites[:-1]
    return next((white for white in whites if bulk <= white and peak <= (1 + _BULK_OVERSHOOT) * white), None)


def _keeping_white(path: Path, kind: str, white: float, deepest: np.dtype) -> Levels:
    dtype = deepest
    if white < 256:
        dtype = _BYTE
    top = np.iinfo(dtype).max
    if kind == "pnm" and 1 < white <= top:  # its header can name any white
        return Levels(path, dtype, top=white)
    return Levels(path, dtype, gain=top / white)


def _judged_by_values(path: Path, pixels: np.ndarray, source: np.dtype, deepest: np.dtype) -> Levels:
    top = np.iinfo(deepest).max
    low = float(pixels.min())
    high = float(pixels.max())
    bulk_low, bulk_high = np.percentile(pixels, _BULK_PERCENTILES)

    def lies_on(scale: float) -> bool:
        is_bright = low == high or high >= _LEAST_PEAK * scale
        all_near = -_STRAY_OVERSHOOT * scale <= low and high <= (1 + _STRAY_OVERSHOOT) * scale
        bulk_near = -_BULK_OVERSHOOT * scale <= bulk_low and bulk_high <= (1 + _BULK_OVERSHOOT) * scale
        return is_bright and all_near and bulk_near

    is_integer = source.kind in "iu"
    can_keep_16_bits = source.kind == "i" and source.itemsize == 2 and deepest == _WORD
    if not is_integer and lies_on(1):
        return Levels(path, deepest, gain=top)
    if lies_on(255) and not can_keep_16_bits:
        return Levels(path, _BYTE)
    if is_integer and low > -0.5 and high <= top:  # above −0.5, it rounds to 0 or more
        return Levels(path, deepest)
    return Levels(path, deepest, offset=low, gain=top / ((high - low) or 1))


def _check_finite(path: Path, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{path} cannot hold NaN or infinite values; write .npy instead.")
