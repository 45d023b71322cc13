"""From the mask that a user gives to the pixels that are to be filled."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import numbers
from pnp.automatic.scaling import spread_sample
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.coverage import touched
from pnp.tasks.image.layout import has_channels_last

_HIGHEST_LABEL = 15  # whole numbers up to this label several holes; a higher range is a picture of a mask
_BLANK_LEVELS = 3  # a part with no more distinct values than this, one for each colour, is blank
_MOST_USUAL_DAMAGE = 0.75  # of the image


def with_holes_as_nan(image: Any, missing: Any) -> tuple[Any, np.ndarray]:
    """An array or a tensor, as `image` is; and the pixels that `missing` marks in all channels, as (..., H, W)."""
    x = numbers(image, "image", finite=False)
    channels_last = has_channels_last(x, image)
    mask = _holes(x, missing, channels_last)
    damaged = x.masked_fill(mask, torch.nan)

    marked = mask.cpu().numpy() & (missing is not None)
    shape = list(x.shape)
    if channels_last or (isinstance(image, Tensor) and x.ndim > 2):
        channel_axis = -1 if channels_last else -3
        del shape[channel_axis]
        if marked.ndim > 2:
            marked = marked.all(channel_axis)
    return damaged if isinstance(image, Tensor) else damaged.numpy(), np.broadcast_to(marked, shape)


def _holes(x: Tensor, missing: Any, channels_last: bool) -> Tensor:
    """A mask that broadcasts against the image."""
    if missing is None:
        if x.isfinite().all():
            raise InputError("Nothing is marked as missing; give a mask, or set those pixels to NaN.")
        return ~x.isfinite()

    values = numbers(missing, "mask")
    shape = tuple(values.shape)
    if channels_last and values.ndim < x.ndim:
        values = values.unsqueeze(-1)
    if not _fits(values, x, channels_last):
        raise InputError(f"The mask is {shape} but the image is {tuple(x.shape)}; make them match.")
    mask = _marked(values.detach(), channels_last).to(x.device)
    _note_if_inverted(x, mask.expand_as(x))
    return mask


def _marked(values: Tensor, channels_last: bool) -> Tensor:
    low, high = values.aminmax()
    are_labels = high <= _HIGHEST_LABEL and torch.equal(values, values.round())
    if are_labels or low == high or values.ndim < 2:
        return values > 0
    cover = ((values - low) / (high - low)).cpu().numpy()
    axes = (-3, -2) if channels_last else (-2, -1)
    return torch.from_numpy(touched(cover, axes)).to(values.device)


def _fits(mask: Tensor, x: Tensor, channels_last: bool) -> bool:
    """It has the image's height and width, and broadcasts along the other axes."""
    plane = slice(-3, -1) if channels_last else slice(-2, None)
    if mask.shape[plane] != x.shape[plane] or mask.ndim > x.ndim:
        return False
    pairs = zip(reversed(mask.shape), reversed(x.shape), strict=False)
    return all(size in (1, wanted) for size, wanted in pairs)


def _note_if_inverted(x: Tensor, mask: Tensor) -> None:
    """Damage is usually blank, and usually the smaller part."""
    if not mask.any():
        if x.isfinite().all():
            message = "Nothing is marked to be filled; white (True) in the mask, or NaN, is what gets filled."
            note("empty-mask", message)
        return

    values = spread_sample(x.detach()).nan_to_num(0)
    marked = spread_sample(mask)
    if marked.all() or _is_blank(values[marked]):
        return
    share = float(marked.float().mean())
    if _is_blank(values[~marked]) or share > _MOST_USUAL_DAMAGE:
        message = (
            f"The mask fills {share:.0%} of the image and may be inverted; "
            "white, or true, is what gets filled, so invert it if it marks what is known."
        )
        note("mask-may-be-inverted", message)


def _is_blank(values: Tensor) -> bool:
    return len(values.unique()) <= _BLANK_LEVELS
