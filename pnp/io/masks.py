"""Masks: white is what to fill."""

import numpy as np

from pnp.errors import InputError
from pnp.io.detect import warn
from pnp.io.images import loaded, open_stack
from pnp.io.limits import size_text
from pnp.io.paths import Spec

_MOST_LABELS = 15


def read_mask(spec: Spec, shape: tuple[int, ...], *, invert: bool = False, slices: int | None = None) -> np.ndarray:
    """A boolean (H, W) array, True where the file is white or has been erased to transparency.

    Given the number of `slices` in a stack, the file may also hold a mask for each.
    """
    with open_stack(spec, usual=("mask",)) as picture:
        found = picture.pixels.shape[: 2 + picture.stack]
        if found not in (tuple(shape[:2]), (slices, *shape[:2])):
            mend = "transpose it" if found[::-1] == tuple(shape[:2]) else "make them the same size"
            wanted = (slices, *shape[:2]) if slices else shape[:2]
            raise InputError(
                f"{spec} is {size_text(found)} but the image is {size_text(wanted)} (rows × columns); {mend}."
            )
        picture = loaded(picture)
    values = (np.abs(picture.pixels) if np.iscomplexobj(picture.pixels) else picture.pixels).astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{spec} holds NaN or infinite values; a mask is 1 where to fill and 0 elsewhere.")
    values = values.mean(axis=-1) if values.ndim > len(found) else values
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max() / 2:
        return _from_alpha(spec, values, picture.alpha > picture.alpha.max() / 2) ^ invert
    low, high = values.min(), values.max()
    if low == high or (low == 0 and high <= _MOST_LABELS and picture.pixels.dtype.kind in "iu"):
        return (values > 0) ^ invert
    if _greyness(values) > 0.25:
        warn(f"{spec} is largely grey, unlike a mask; its brighter half was taken as white.")
    return (values > (low + high) / 2) ^ invert


def _from_alpha(spec: Spec, values: np.ndarray, opaque: np.ndarray) -> np.ndarray:
    visible = values[opaque]
    if np.ptp(visible) <= 0.02 * visible.max():
        # One colour: strokes painted on a clear layer, or holes cut in a filled one. Damage is usually the less.
        painted = bool(opaque.mean() < 0.5)
        part = "opaque" if painted else "transparent"
        warn(f"{spec} is one colour with transparency; the smaller, {part} part was taken as white.")
        return opaque == painted
    if len(np.unique(visible)) == 2 and visible.min() == 0:  # a black and white mask with a clear margin
        return opaque & (values > 0)
    return ~opaque


def _greyness(values: np.ndarray) -> float:
    """The share of pixels in the middle half of the range."""
    return float((np.abs(values - (values.min() + values.max()) / 2) < np.ptp(values) / 4).mean())
