"""Fitting floating-point results into the values that a format can store."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pnp.errors import InputError
from pnp.io.detect import warn
from pnp.io.picture import Picture, full_scale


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
        info = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
        high = float(info.max)
        if high > info.max:  # 2⁶³ − 1 rounds up as a float, and would wrap round
            high = float(np.nextafter(high, 0))
        return float(info.min), self.top or high

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        values = pixels.astype(np.float64)  # one copy only: a large photograph's takes half a gigabyte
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
        start, stop = (bound / self.gain + self.offset for bound in (low, high))
        if self.offset or self.gain != 1:
            warn(
                f"{self.path}: values from {start:.6g} to {stop:.6g} were rescaled to {low:.0f}–{high:.0f}; "
                "write .tif or .npy to keep the units."
            )
        if self.clipped:
            warn(
                f"{self.path}: {self.clipped:,} of {self.total:,} values were clipped to the range "
                f"{start:.6g} to {stop:.6g}; write .npy to keep them."
            )


def own_levels(path: Path, like: Picture) -> Levels:
    """For TIFF and NIfTI, which can hold the input's own type."""
    dtype = np.dtype(like.pixels.dtype).newbyteorder("=")
    if dtype.kind in "iu":
        return Levels(path, dtype, like.white)
    return Levels(path, dtype if dtype.kind == "f" else np.dtype(np.float32))


def display_levels(path: Path, kind: str, pixels: np.ndarray, like: Picture) -> Levels:
    """For formats of unsigned 8-bit samples, or 16-bit in PNG and PGM/PPM."""
    _check_finite(path, pixels)
    byte = np.dtype(np.uint8)
    deepest, top = (np.dtype(np.uint16), 65535) if kind in ("png", "pnm") else (byte, 255)
    source = np.dtype(like.pixels.dtype)
    white = like.white or full_scale(source)
    if white and source.kind in "ub":
        if kind == "pnm" and 1 < white <= top:
            return Levels(path, byte if white < 256 else deepest, white)
        return Levels(path, byte, gain=255 / white) if white < 256 else Levels(path, deepest, gain=top / white)
    low, high = float(pixels.min()), float(pixels.max())
    bulk = np.percentile(pixels, [1, 99])

    def plausible(scale: float) -> bool:
        """A restoration overshoots its range a little, in a few pixels."""
        bright = low == high or high >= 0.1 * scale
        return bright and -scale <= low and high <= 2 * scale and -0.15 * scale <= bulk[0] and bulk[1] <= 1.15 * scale

    if source.kind not in "iu" and plausible(1):
        return Levels(path, deepest, gain=top)
    if plausible(255) and not (source.kind == "i" and source.itemsize == 2 and top > 255):
        return Levels(path, byte)
    if source.kind in "iu" and low > -0.5 and high <= top:
        return Levels(path, deepest)
    return Levels(path, deepest, offset=low, gain=top / ((high - low) or 1))


def _check_finite(path: Path, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{path} cannot hold NaN or infinite values; write .npy instead.")
