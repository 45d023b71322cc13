"""What a sensor adds beside its noise: specks and stripes. They are taken off before anything is measured."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.arrays import planes, with_image
from pnp.noise.masks import masked_region
from pnp.noise.specks import WIDEST, Specks, find_specks
from pnp.noise.stripes import find_stripes
from pnp.solvers import Result

_HARD_EDGE = 0.6  # of a kernel's peak, from one pixel to the next


class Defects(NamedTuple):
    """Of one (C, ..., H, W) image, in its own units."""

    mended: Tensor  # the image without them
    specks: Specks | None = None
    stripes: float = 0.0  # their root mean square

    def applied_to(self, result: Result, x: Tensor, keep_lone: bool) -> Result:
        """The specks get the values that they have in `x` again, since they may be real. The result may be enlarged."""
        if self.stripes:
            result.settings["stripes"] = self.stripes
        if self.specks is None:
            return result
        result.settings["hot_pixels"] = result.settings.get("hot_pixels", 0) + len(self.specks.ground)
        kept = keep_lone | ~self.specks.is_lone
        is_kept = _marked(x, tuple(axis[kept] for axis in self.specks.places))
        if result.image.shape != x.shape:
            factor = result.image.shape[-1] // x.shape[-1]
            is_kept, x = (part.repeat_interleave(factor, -1).repeat_interleave(factor, -2) for part in (is_kept, x))
        return with_image(result, torch.where(is_kept, x, result.image.to(x.device)))


def widest_speck(kernel: np.ndarray) -> int:
    """Through a kernel with a hard edge a star is a plateau too, so a speck has to be narrower than that."""
    peak = kernel.max()
    if max(abs(np.diff(kernel, axis=axis, prepend=0, append=0)).max() for axis in (-2, -1)) < _HARD_EDGE * peak:
        return WIDEST
    *_, rows, columns = np.nonzero(kernel > peak / 2)
    return int(np.clip(max(np.ptp(rows), np.ptp(columns)), 1, WIDEST))


def find_defects(x: Tensor, widest: int, may_have_stripes: bool) -> Defects:
    specks = find_specks(planes(x), widest)
    if specks is not None:
        x = x.clone(memory_format=torch.contiguous_format)
        x.view(-1, *x.shape[-2:])[specks.places] = constant(specks.ground, x)
    if not may_have_stripes:
        return Defects(x, specks)

    values = planes(x)
    found = [find_stripes(plane) for plane in values]
    if all(each is None for each in found):
        return Defects(x, specks)
    stripes = np.stack([np.zeros_like(values[0]) if each is None else each for each in found])
    if (masked := masked_region(values)) is not None:
        stripes[masked] = 0
    return Defects(x - constant(stripes, x).view(x.shape), specks, float(stripes.std(dtype=float)))


def _marked(like: Tensor, index: tuple[np.ndarray, ...]) -> Tensor:
    marks = np.zeros(like.shape, bool)
    marks.reshape(-1, *like.shape[-2:])[index] = True
    return torch.from_numpy(marks).to(like.device)
