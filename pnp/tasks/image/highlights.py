"""Pixels that clipped because the scene was brighter than white, as against those that are truly white."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp.operators import Gradient, Operator

# All the numbers here are judgements, for images on about [0, 1].
_NEARLY_CLIPPED = 0.015  # of the range; JPEG and demosaicing leave clipped values a little below the top
_FEWEST_CLIPPED = 8
_PILE = 1.5  # times as many at the greatest value as at the next
_SMOOTHING = 0.02  # the least penalty on the gradient, in the trial deconvolution
_TYPICAL_SLOPE = 0.07  # under noise, that penalty is the noise's variance over the square of this
_OVERSHOOT = 0.3  # of white; ringing at the edge of a white object stays below this
_SPILL = 0.004  # of white: so much of the light beyond that has to fall on a region's rim
_FRINGE = 3  # pixels around a highlight; the least error in the kernel is large there
_MOSTLY = 0.7  # of a pixel's light; from here to the next, it is ever surer to be white
_WHOLLY = 0.95
_FRINGED_FROM = 25  # pixels; a star that has barely clipped has most of its light in that fringe


def clipping_level(image: Tensor) -> float | None:
    """From where up the values count as clipped; None unless they pile up at the greatest."""
    greatest = float(image.max())
    level = greatest - _NEARLY_CLIPPED * (greatest - float(image.min()))
    near_top = image[image > level]
    piled = int((near_top == greatest).sum())
    if piled < _FEWEST_CLIPPED:
        return None
    _, counts = near_top.cpu().unique(return_counts=True)
    # Values that merely thin out are rarest at the top. With none just below it, the image is a drawing.
    if len(counts) < 2 or piled < _PILE * counts[-2]:
        return None
    return level


def highlights(A: Operator, light: Tensor, clipped: Tensor, sigma: float) -> Tensor:
    """Those of the `clipped` pixels of a (C, ...) image that no white scene explains, and their fringes.

    `A` is a blur, perhaps behind a window. The darkest `light` is about 0.
    """
    if not clipped.any():
        return clipped
    white = float(light.detach().max())
    spills = (_light_beyond_white(A, light.detach(), white, sigma) / white).cpu().numpy()
    masks = [_lit_regions(*planes) for planes in zip(clipped.cpu().numpy(), spills, strict=True)]
    return torch.from_numpy(np.stack(masks)).to(clipped.device)


def kept_white(restored: Tensor, A: Operator, clipped: Tensor, white: float) -> Tensor:
    """A pixel whose light all fell where the image `clipped` has no datum left, and could turn grey or change hue."""
    frame, _ = A.factors()
    share = frame(A.adjoint(clipped.to(restored.dtype)))
    sureness = ((share - _MOSTLY) / (_WHOLLY - _MOSTLY)).clamp(0, 1)
    return restored.lerp(restored.clamp_min(white), sureness)


def _light_beyond_white(A: Operator, light: Tensor, white: float, sigma: float) -> Tensor:
    """As the blur spreads it, by a trial that takes every pixel for data."""
    frame, blur = A.factors()
    padded = frame.first_guess(light)
    penalty = max(_SMOOTHING, (sigma / _TYPICAL_SLOPE) ** 2)
    solve = blur.prepare_solve([(penalty, Gradient(blur.shape))], padded)
    scene = solve(blur.adjoint(padded), padded)
    return A((scene - (1 + _OVERSHOOT) * white).clamp_min(0))


def _lit_regions(clipped: np.ndarray, spill: np.ndarray) -> np.ndarray:
    regions, count = ndimage.label(clipped)
    on_rim = clipped & ~ndimage.binary_erosion(clipped, border_value=1)
    lengths = np.bincount(regions[on_rim], minlength=count + 1)
    spills = np.bincount(regions[on_rim], spill[on_rim], minlength=count + 1)
    is_lit = spills > _SPILL * lengths
    has_fringe = is_lit & (np.bincount(regions.ravel()) >= _FRINGED_FROM)
    return is_lit[regions] | ndimage.maximum_filter(has_fringe[regions], 2 * _FRINGE + 1)
