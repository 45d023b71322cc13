"""Whether the fourth channel of an array that has no labels is opacity, or was measured."""

from typing import Any

import numpy as np

from pnp.io.picture import Picture

_FULL_SCALES = (1, 255, 65535)
_FLOAT_ROUNDING = 1e-6  # of the peak
_LEAST_SMOOTH_SHARE = 0.5  # noise leaves far fewer pixels in line with their neighbours


def settle_fourth_channel(picture: Picture) -> None:
    """Set the last of four channels aside as alpha, or else mark all as a microscope's."""
    slices: Any = [picture.pixels]
    if picture.stack:
        count = len(picture.pixels)
        slices = (picture.pixels[index] for index in {0, count // 2, count - 1})
    if all(_is_opacity(pixels[..., -1]) for pixels in slices):
        picture.split_alpha()
    else:
        picture.hyperstack = True


def _is_opacity(plane: np.ndarray) -> bool:
    """Opacity is drawn, so where it is not clear it is solid or fades evenly. Light has noise."""
    values = plane.real.astype(np.float64)
    peak = values.max()
    if values.min() == peak:
        return True
    if plane.dtype != np.uint8 and peak not in _FULL_SCALES:
        return False
    rounding = 1.0
    if plane.dtype.kind in "fc":
        rounding = _FLOAT_ROUNDING * peak
    bend = np.diff(np.pad(values, [(0, 0), (1, 1)], "edge"), n=2)
    is_smooth = (abs(bend) <= rounding) | (values == peak)
    return bool(is_smooth[values != 0].mean() > _LEAST_SMOOTH_SHARE)
