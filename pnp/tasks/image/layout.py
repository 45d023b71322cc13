"""Which axes of a user's image are its channels, and which count images."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import has_derivative
from pnp.automatic.arrays import MOST_CHANNELS, as_given, check_magnitude, numbers, rearranged
from pnp.automatic.batches import RestoreItem, each_item
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.solvers import Result


def has_channels_last(x: Tensor, given: Any, ndim: int = 2) -> bool:
    """Arrays keep their colours last, and tensors before the image's own `ndim` axes."""
    return not isinstance(given, Tensor) and x.ndim > ndim and x.shape[-1] <= MOST_CHANNELS


def each_image(image: Any, ndim: int, restore: RestoreItem, finite: bool = True) -> Result:
    """Apply `restore` to each (C, H, W) image, or (C, Z, H, W) volume, and give back the layout that came in."""
    x, channel_axis = _channels_first(image, ndim, finite)

    def restore_item(item: Tensor, index: tuple[int, ...]) -> Result:
        result = restore(_without_copied_channels(item), index)
        return rearranged(result, lambda restored: restored.expand(len(item), *restored.shape[1:]).to(item))

    def laid_out(restored: Tensor) -> Tensor:
        if channel_axis is None:
            return restored.squeeze(-ndim - 1).contiguous()
        return restored.movedim(-ndim - 1, channel_axis).contiguous()

    return as_given(rearranged(each_item(x, ndim + 1, restore_item, image), laid_out), image)


def only_image(image: Any, ndim: int, finite: bool = True) -> Tensor:
    """One image or volume, as `each_image` would pass it on."""
    x, _ = _channels_first(image, ndim, finite)
    assert x.ndim == ndim + 1
    return _without_copied_channels(x)


def stack_shape(image: Any) -> tuple[int, ...]:
    """Of the axes that count its 2-D images."""
    shape = tuple(np.shape(image))
    has_channels = isinstance(image, Tensor) or (len(shape) > 2 and shape[-1] <= MOST_CHANNELS)
    return shape[: -3 if has_channels else -2]


def image_at(stack: Any, place: tuple[int, ...]) -> Tensor:
    """One of those images, as `each_image` would pass it on."""
    return only_image((stack if isinstance(stack, Tensor) else np.asarray(stack))[place], 2)


def laid_out_as(given: Any, x: Tensor, ndim: int) -> Tensor:
    """One image or volume from `each_image`, with its channels where those of `given` are."""
    shape = np.shape(given)
    if isinstance(given, Tensor) and len(shape) > ndim:
        return x.expand(shape[-ndim - 1], *x.shape[1:])
    if len(shape) > ndim and shape[-1] <= MOST_CHANNELS:
        return x.expand(shape[-1], *x.shape[1:]).movedim(0, -1)
    return x[0]


def mirrored(x: Tensor, margins: list[int]) -> Tensor:
    """(C, ...) with margins on both ends of its other axes, however wide."""
    for axis, margin in enumerate(margins, start=1):
        indices = np.pad(np.arange(x.shape[axis]), margin, "symmetric")
        x = x.index_select(axis, torch.from_numpy(indices).to(x.device))
    return x


def _channels_first(image: Any, ndim: int, finite: bool) -> tuple[Tensor, int | None]:
    """With a channel axis before the last `ndim`; and where that was, if there was one."""
    x = numbers(image, "image", finite=finite)
    if x.ndim < ndim:
        raise InputError(f"The image has the shape {tuple(x.shape)}, but needs {ndim} axes or more.")
    check_magnitude(x, "image")
    first = -ndim - 1
    if has_channels_last(x, image, ndim):
        return x.movedim(-1, first), -1
    if not isinstance(image, Tensor) or x.ndim == ndim:
        return x.unsqueeze(first), None
    if x.shape[-1] <= MOST_CHANNELS < x.shape[first]:
        message = f"Tensors are (..., C, H, W), but this one is {tuple(x.shape)}; if its channels are last, move them."
        note("channels-last", message)
    return x, first


def _without_copied_channels(image: Tensor) -> Tensor:
    """Grey that was saved as colour has the same noise in each channel, which would pass for detail."""
    if has_derivative(image):  # each channel needs its own gradient
        return image
    is_grey = all(torch.equal(image[0], other) for other in image[1:])
    return image[:1] if is_grey else image
