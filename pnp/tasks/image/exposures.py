"""Shadows that span too little of an image's range for any rule or network to see them.

They are restored again with the rest cut off, as a photographer would take a longer exposure.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.scaling import Units
from pnp.automatic.tiling import samples

EXPOSURES = 3  # at most
_CEILING = 1 / 12  # of the range of the exposure before
_LEAST_SHARE = 0.25  # of the pixels
# These are of the range. Shadows with larger steps or more contrast are seen well.
_MOST_STEP = 1 / 300  # less than any in 8 bits
_MOST_CONTRAST = 1 / 80
_ROUNDING = 1e-6
_BLEND = 4  # pixels


def shadows_ceiling(x: Tensor, units: Units) -> float | None:
    """The value at which to cut off the (C, H, W) image; None if it needs no other exposure."""
    y = (samples(x) - units.offset) / units.scale
    is_dim = y < _CEILING
    least = _LEAST_SHARE * np.isfinite(y).sum()
    if is_dim.sum() <= least:
        return None
    steps = abs(np.diff(y))[is_dim[..., 1:] & is_dim[..., :-1]]
    steps = steps[steps > 0]
    has_fine_steps = len(steps) > least and _ROUNDING < np.median(steps) < _MOST_STEP
    is_faint = _ROUNDING < np.ptp(np.quantile(y[is_dim], (0.02, 0.98))) < _MOST_CONTRAST
    return units.offset + _CEILING * units.scale if has_fine_steps or is_faint else None


def with_shadows(image: Tensor, shadows: Tensor, is_cut: Tensor, reach: int) -> Tensor:
    """Two results as one. They may be larger than the data, whose values `is_cut` spoil all within `reach`."""
    near = ndimage.maximum_filter(is_cut.any(0).numpy(force=True), 2 * (reach + _BLEND // 2) + 1)
    shares = ndimage.uniform_filter(near.astype(np.float32), _BLEND + 1)
    factor = image.shape[-1] // is_cut.shape[-1]
    shadows = shadows.to(image).clamp_min(image.detach().min())  # or what was cut off would leave a dark ring
    return torch.lerp(shadows, image, constant(shares.repeat(factor, 0).repeat(factor, 1), image))
