"""A grey photograph as the search for its blur takes it."""

from dataclasses import dataclass, field, replace

import torch
from scipy import ndimage
from torch import Tensor

from pnp.operators.transfer_curves import light_to_srgb
from pnp.tasks.image.blind.pyramid import Level
from pnp.tasks.image.highlights import clipping_level

_CLIPPED_FRINGE = 2  # pixels
_MOST_CLIPPED = 0.15  # of the image; more is white paper, whose edges are all that there is to go by


@dataclass(frozen=True, eq=False)
class Photograph:
    light: Tensor  # (H, W), on about [0, 1]
    valid: Tensor  # false where it clipped, or is padding
    is_encoded: bool  # a screen shows it through the sRGB curve
    _smaller: dict[int, "Photograph"] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.light.shape)

    def shown(self, light: Tensor) -> Tensor:
        return (light_to_srgb(light) if self.is_encoded else light).clamp(0, 1)

    def level(self) -> Level:
        return Level(self.light[None], self.valid[None])

    def smaller(self, levels: int) -> "Photograph":
        if not levels:
            return self
        if levels not in self._smaller:
            level = self.level().smaller(levels)
            self._smaller[levels] = replace(self, light=level.parts[0], valid=level.valid[0], _smaller={})
        return self._smaller[levels]


def unclipped(image: Tensor) -> Tensor:
    """(H, W), of a (C, H, W) image. Clipping makes edges sharper than the blur left them."""
    level = clipping_level(image)
    if level is not None:
        clipped = ndimage.maximum_filter((image.amax(0) > level).numpy(), 2 * _CLIPPED_FRINGE + 1)
        if clipped.mean() < _MOST_CLIPPED:
            return torch.from_numpy(~clipped)
    return torch.ones_like(image[0], dtype=torch.bool)
