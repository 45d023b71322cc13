"""The map from the data's own units onto about [0, 1], where the rules and the networks work."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pnp._devices import in_precision
from pnp.automatic.arrays import with_image
from pnp.solvers import Result

_PERCENTILES = (0.002, 0.998)  # so that a few wild pixels change nothing
_MOST_VALUES = 2**18  # enough for those percentiles
_SETTINGS_IN_DATA_UNITS = ("sigma", "noise_floor", "epsilon")
_STRIP = 256  # rows at a time, since fresh memory for a whole copy takes longer than the work


@dataclass(frozen=True)
class Units:
    offset: float
    scale: float
    flat: bool = False  # the data are constant, and so is the result

    @classmethod
    def of(cls, x: Tensor, keep_zero: bool = False) -> "Units":
        """The units of the image `x`. With `keep_zero` there is no offset."""
        x = x.detach()
        low, high = np.quantile(spread_sample(x).cpu().double().numpy(), _PERCENTILES)
        high = max(high, _brightest_object(x))
        if not high > low:
            low = float(x.min())
            high = float(x.max())
        offset = 0.0 if keep_zero else float(low)
        span = abs(float(high) - offset)
        return cls(offset, span or 1.0, flat=not span)

    @property
    def black(self) -> float:
        """The data's own 0, in working units."""
        return -self.offset / self.scale

    def inward(self, x: Tensor) -> Tensor:
        return (x - self.offset).div_(self.scale)

    def outward_image(self, x: Tensor) -> Tensor:
        return (x * (0 if self.flat else self.scale)).add_(self.offset)

    def outward(self, result: Result, dtype: torch.dtype, gain: float = 1.0) -> Result:
        """The result in the user's units. `gain` is what the data were divided by, besides the scale."""
        for name in _SETTINGS_IN_DATA_UNITS:
            if name in result.settings:
                result.settings[name] *= self.scale * gain
        result.settings |= {"offset": self.offset, "scale": self.scale}
        if result.uncertainty is not None:
            errors = in_precision(result.uncertainty, dtype.to_real())
            result.uncertainty = errors * (0 if self.flat else self.scale)
        return with_image(result, self.outward_image(in_precision(result.image, dtype)))


def spread_sample(x: Tensor) -> Tensor:
    """Evenly spaced entries of a large tensor. The stride is odd, so it visits all columns of an even width."""
    stride = (x.numel() // _MOST_VALUES) | 1
    if stride == 1 or x.is_contiguous():
        return x.flatten()[::stride]
    return x.take(torch.arange(0, x.numel(), stride, device=x.device))  # flattening would copy all of it


def _brightest_object(x: Tensor) -> float:
    """The highest level that fills 2×2 pixels: stars on a dark ground set the scale, and hot pixels do not."""
    if x.ndim < 2 or min(x.shape[-2:]) < 2:
        return -np.inf
    levels = []
    for strip in x[..., : x.shape[-2] // 2 * 2, :].split(_STRIP, -2):
        rows = torch.minimum(strip[..., ::2, :], strip[..., 1::2, :])
        levels.append(torch.minimum(rows[..., :-1:2], rows[..., 1::2]).amax())
    return float(torch.stack(levels).max())
