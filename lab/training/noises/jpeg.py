"""The blocks and ringing of JPEG compression."""

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as transforms

from lab.training.dice import chance, log_uniform
from lab.training.noises.filters import softened

_COLOUR_BLOCK = 16  # pixels; colour is stored at half the resolution
_CROPPED_SHARE = 0.3


def compressed(x: Tensor, quality: int) -> Tensor:
    """The blocks mostly begin at the corner, but anywhere in an image that was cropped afterwards."""
    top = left = 0
    if chance(_CROPPED_SHARE):
        top, left = torch.randint(min(_COLOUR_BLOCK, *x.shape[1:]), (2,)).tolist()
    padded = F.pad(x, (left, 0, top, 0), mode="reflect")
    levels = (255 * padded).round().clamp(0, 255).to(torch.uint8)
    return transforms.jpeg(levels, quality)[:, top:, left:] / 255


def jpeg_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    if chance(0.2):
        clean = softened(clean)
    return compressed(clean, quality=round(log_uniform(6, 92))), clean
