"""A smooth field, such as fog or a cell's glow, is the blur of many a rougher one. Some kernel always seems to fit."""

import numpy as np
import torch
from torch import Tensor

from pnp.operators.varying_blur import typical_kernel
from pnp.tasks.image.blind.defocus import CHANCE_GAIN, Round
from pnp.tasks.image.blind.parts import telling_parts
from pnp.tasks.image.blind.photograph import Photograph

_LEAST_KURTOSIS = 4.0  # a Gaussian's is 3
_WIDTHS = np.geomspace(0.5, 16, 16).tolist()  # pixels


def may_be_smooth_field(photo: Photograph, kernel: Tensor) -> bool:
    """Whether it has no edges, and a Gaussian explains its spectrum as well as the kernel, or the grid, does."""
    if _has_edges(photo):
        return False
    likelihood = telling_parts(photo.level()).likelihood
    gaussians = (Round(0, width).kernel() for width in _WIDTHS)
    smooth = min(likelihood.spectral_cost(each) for each in gaussians if len(each) < min(likelihood.shape))
    return likelihood.spectral_cost(torch.from_numpy(typical_kernel(kernel.numpy()))) > smooth - CHANCE_GAIN


def _has_edges(photo: Photograph) -> bool:
    """Whether its slopes have heavier tails than a Gaussian's. A small copy has little noise."""
    small = photo.shown(photo.smaller(4).light)
    slopes = [each - each.mean() for each in (small.diff(dim=0), small.diff(dim=1))]
    return any(each.pow(4).mean() > _LEAST_KURTOSIS * each.square().mean() ** 2 for each in slopes)
