"""Random training crops from a set of images held in memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lab.training.synthetic import dead_leaves

LUMA = torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)
_SCALES = {1: (1.0, 0.8, 0.6), 3: (0.8, 0.6, 0.5, 0.4)}  # shrinking washes out JPEG's blocks and its coarse colour
_SYNTHETIC_IMAGES = 2000


def with_channels(image: Tensor, channels: int) -> Tensor:
    """A grey or RGB (C, H, W) image as grey or as RGB."""
    if len(image) == 3 and channels == 1:
        return (image * LUMA).sum(0, keepdim=True)
    return image.expand(channels, -1, -1)


def _recoloured(rng: np.random.Generator, crop: Tensor) -> Tensor:
    """JPEG blurs colour but not brightness; mixing the two gives colour the sharp edges that it has in the world."""
    mean = crop.mean((1, 2), keepdim=True)
    grey = crop.mean(0, keepdim=True)
    vivid = grey + rng.uniform(1, 2) * (crop - grey) - mean
    gains = torch.from_numpy(rng.normal(1, rng.uniform(0, 0.5), (3, 1, 1))).float()
    return (mean + gains * vivid).clamp(0, 1)[rng.permutation(3)]


class Crops:
    """Draws batches of flipped and turned crops, a share `synthetic` of them from dead-leaves images."""

    def __init__(self, images: Sequence[Tensor], channels: int, size: int, synthetic: float) -> None:
        self.channels, self.size, self.synthetic = channels, size, synthetic
        self.photos = [
            F.interpolate(with_channels(image, channels)[None], scale_factor=scale, mode="bicubic", antialias=True)[
                0
            ].half()
            for image in images
            for scale in _SCALES[channels]
            if scale * min(image.shape[1:]) >= size
        ] or [with_channels(image, channels).half() for image in images]
        areas = np.array([photo[0].numel() for photo in self.photos], float)
        self.odds = areas / areas.sum()
        self.palettes = [with_channels(image, 3)[:, ::16, ::16].flatten(1).T.numpy().copy() for image in images]
        self.leaves: dict[int, Tensor] = {}

    def batch(self, rng: np.random.Generator, count: int) -> Tensor:
        sources = [
            self._leaves(int(rng.integers(_SYNTHETIC_IMAGES))) if rng.random() < self.synthetic else self.photos[index]
            for index in rng.choice(len(self.photos), count, p=self.odds)
        ]
        return torch.stack([self._crop(rng, source) for source in sources]).float()

    def _leaves(self, seed: int) -> Tensor:
        if seed not in self.leaves:
            image = dead_leaves(
                np.random.default_rng(seed), self.palettes[seed % len(self.palettes)], max(192, self.size)
            )
            self.leaves[seed] = with_channels(torch.from_numpy(image), self.channels).half()
        return self.leaves[seed]

    def _crop(self, rng: np.random.Generator, image: Tensor) -> Tensor:
        top, left = (rng.integers(side - self.size + 1) for side in image.shape[1:])
        crop = image[:, top : top + self.size, left : left + self.size]
        if self.channels == 3 and rng.random() < 0.5:
            crop = _recoloured(rng, crop.float()).half()
        crop = crop.flip([axis for axis in (1, 2) if rng.random() < 0.5])
        return crop.mT if rng.random() < 0.5 else crop
