"""Pixels that are plain wrong, found and mended before anything is measured."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.arrays import planes
from pnp.noise.outliers import find_impulses, mend_hot_pixels

_HOT_BEHIND_BLUR = 0.4  # how far a lone pixel has to stand out, on an image of about [0, 1]


class Mended(NamedTuple):
    image: Tensor
    untouched: Tensor  # true at the pixels that were left as they are
    report: dict[str, Any]


def left_alone(y: Tensor) -> Mended:
    return Mended(y, torch.ones_like(y, dtype=torch.bool), {})


def without_impulses(y: Tensor) -> Mended:
    found, replacements = find_impulses(planes(y))
    impulses = torch.from_numpy(found).to(y.device).view(y.shape)
    image = torch.where(impulses, constant(replacements, y).view(y.shape), y)
    return Mended(image, ~impulses, {"impulses": int(impulses.sum())})


def without_hot_pixels(y: Tensor) -> Mended:
    """Behind a blur no lone pixel can be real, even if it lies within the image's range."""
    index, replacements = mend_hot_pixels(planes(y), _HOT_BEHIND_BLUR)
    if not len(replacements):
        return left_alone(y)

    as_planes = (-1, *y.shape[-2:])
    image = y.clone(memory_format=torch.contiguous_format)
    image.view(as_planes)[index] = constant(replacements, y)
    untouched = torch.ones_like(image, dtype=torch.bool)
    untouched.view(as_planes)[index] = False
    return Mended(image, untouched, {"hot_pixels": len(replacements)})
