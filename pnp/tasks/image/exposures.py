"""Shadows that span too little of an image's range for any rule or network to see them.

They are restored again with the rest cut off, as a photographer would take a longer exposure.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp._tensors import constant, ratio
from pnp.automatic.scaling import Units
from pnp.automatic.tiling import samples
from pnp.noise.masks import without_mask
from pnp.tasks.image.continuation import mirrored

EXPOSURES = 3  # at most
_CEILING = 1 / 12  # of the range of the exposure before
_LEAST_SHARE = 0.25  # of the pixels
# These are of the range. Shadows with larger steps or more contrast are seen well.
_MOST_STEP = 1 / 300  # less than any in 8 bits
_MOST_CONTRAST = 1 / 80
_ROUNDING = 1e-6
_GLOW = 4  # pixels
_BLEND = 4


def shadows_ceiling(x: Tensor, units: Units) -> float | None:
    """The value at which to cut off the (C, H, W) image; None if it needs no other exposure."""
    y = (without_mask(samples(x)) - units.offset) / units.scale
    is_dim = y < _CEILING
    least = _LEAST_SHARE * np.isfinite(y).sum()
    if is_dim.sum() <= least:
        return None
    steps = abs(np.diff(y))[is_dim[..., 1:] & is_dim[..., :-1]]
    steps = steps[steps > 0]
    has_fine_steps = len(steps) > least and _ROUNDING < np.median(steps) < _MOST_STEP
    is_faint = _ROUNDING < np.ptp(np.quantile(y[is_dim], (0.02, 0.98))) < _MOST_CONTRAST
    return units.offset + _CEILING * units.scale if has_fine_steps or is_faint else None


def only_shadows(x: Tensor, ceiling: float) -> Tensor:
    """The lights and their glow give way to a reflection of what is around them. A plateau's edge would ring."""
    is_clear = ~_near(x > ceiling, _GLOW)
    x = x.clamp_max(ceiling)
    if not is_clear.any():
        return x
    sources = mirrored(np.arange(is_clear.size).reshape(1, *is_clear.shape), is_clear)[0]
    reflected = x.flatten(1)[:, torch.from_numpy(sources).to(x.device)]
    return torch.where(x.isfinite() & reflected.isfinite(), reflected, x)  # holes stay where they are


def with_shadows(image: Tensor, shadows: Tensor, plain: Tensor, is_cut: Tensor) -> Tensor:
    """Two results as one. They may be larger than the data, which `plain` gives at their size.

    In the glow around what is cut, the second has not seen the data, and the first may ring. There the first counts as
    far as it beats the data in the shadows, and the median of all three makes up the rest.
    """
    shadows = shadows.to(image)
    plain = torch.where(plain.isfinite().to(image.device), plain.to(image), image)
    factor = image.shape[-1] // is_cut.shape[-1]
    glow = ndimage.uniform_filter(_near(is_cut, _GLOW + _BLEND // 2).astype(np.float32), _BLEND + 1)
    in_glow, in_cut = (constant(each.repeat(factor, 0).repeat(factor, 1), image) for each in (glow, _near(is_cut, 0)))

    of_image, of_plain = (((each - shadows) * (in_glow == 0)).detach().norm() for each in (image, plain))
    trust = 1 - ratio(of_image, of_image.hypot(of_plain)) ** 2
    median = plain.clamp(image.minimum(shadows), image.maximum(shadows))
    return shadows.lerp(median.lerp(image, trust), in_glow).lerp(image, in_cut)


def _near(is_cut: Tensor, reach: int) -> np.ndarray:
    return ndimage.maximum_filter(is_cut.any(0).numpy(force=True), 2 * reach + 1)
