"""Fitting floating-point results into the values that a format can store."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import warn
from pnp.io.picture import Picture, full_scale
from pnp.io.stored import native

_BYTE = np.dtype(np.uint8)
_WORD = np.dtype(np.uint16)

# When values are taken to lie on a scale from 0 to 1, or to 255. Each is a share of that scale.
_LEAST_PEAK = 0.1  # a darker image probably has units of its own
_BULK_OVERSHOOT = 0.15  # a restoration passes the ends of its range a little
_STRAY_OVERSHOOT = 1.0  # and by more in a few pixels
_BULK_PERCENTILES = (1, 99)


@dataclass
class Levels:
    """Stores `(value - offset) * gain` as `dtype`, and counts what had to be clipped."""

    path: Path
    dtype: np.dtype
    top: float | None = None  # the largest stored value, where that is below the type's own
    offset: float = 0.0
    gain: float = 1.0
    clipped: int = 0
    total: int = 0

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

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        # One copy only: that of a large photograph takes half a gigabyte.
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

    def report(self) -> None:
        low, high = self.bounds
        start = low / self.gain + self.offset
        stop = high / self.gain + self.offset
        if self.offset or self.gain != 1:
            warn(
                f"{self.path}: values from {start:.6g} to {stop:.6g} were rescaled to "
                f"{low:.0f}–{high:.0f}; write .tif or .npy to keep the units.",
            )
        if self.clipped:
            warn(
                f"{self.path}: {self.clipped:,} of {self.total:,} values were clipped to the range "
                f"{start:.6g} to {stop:.6g}; write .npy to keep them.",
            )


def own_levels(path: Path, like: Picture) -> Levels:
    """For TIFF and NIfTI, which can hold the input's own type."""
    dtype = native(like.pixels.dtype)
    if dtype.kind in "iu":
        return Levels(path, dtype, top=like.white)
    if dtype.kind == "f":
        return Levels(path, dtype)
    return Levels(path, np.dtype(np.float32))


def display_levels(path: Path, kind: str, pixels: np.ndarray, like: Picture) -> Levels:
    """For formats of unsigned 8-bit samples, or 16-bit in PNG and PGM/PPM."""
    _check_finite(path, pixels)
    deepest: np.dtype = _BYTE
    if kind in ("png", "pnm"):
        deepest = _WORD
    source = np.dtype(like.pixels.dtype)
    white = like.white or full_scale(source)
    if white and source.kind in "ub":
        return _keeping_white(path, kind, white, deepest)
    return _judged_by_values(path, pixels, source, deepest)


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
