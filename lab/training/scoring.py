"""How well a network does on images that it is not trained on, under the same noise every time."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

from lab.training.crops import with_channels
from lab.training.dice import seeded
from lab.training.examples import Batch
from pnp.networks.unet import UNet

Check = Callable[[UNet], str]  # gives the score in words

_LEVEL = 25  # on 0–255, as denoisers are usually compared
_LARGEST_SIDE = 256
_CROPS = 64
_HIGHEST_PSNR = 60  # a flat crop can be restored exactly


def white_noise_check(images: Sequence[Tensor]) -> Check:
    """Mean PSNR on the middle of each image."""

    def check(network: UNet) -> str:
        generator = torch.Generator().manual_seed(0)
        sigma = torch.full((1, 1, 1, 1), _LEVEL / 255)
        scores = []
        for image in images:
            size = [min(_LARGEST_SIDE, side - side % network.multiple) for side in image.shape[1:]]
            clean = center_crop(with_channels(image, network.channels), size)[None]
            noisy = clean + sigma * torch.randn(clean.shape, generator=generator)
            scores.append(_psnr(_denoised(network, noisy, sigma).clamp(0, 1), clean))
        return f"{np.mean(scores):.3f} dB at sigma {_LEVEL}"

    return check


def real_noise_check(draw: Callable[[int], Batch], words: str) -> Check:
    """Mean PSNR on one batch, beside that of its input."""
    with seeded(0):
        batch = draw(_CROPS)

    def check(network: UNet) -> str:
        after = _psnr(_denoised(network, batch.noisy, batch.sigma), batch.target)
        return f"{after:.3f} dB {words}, where the input has {_psnr(batch.noisy, batch.target):.3f}"

    return check


@torch.no_grad()
def _denoised(network: UNet, noisy: Tensor, sigma: Tensor) -> Tensor:
    device = network.head.weight.device
    return network(noisy.to(device), sigma.to(device)).cpu()


def _psnr(images: Tensor, targets: Tensor) -> float:
    errors = (images - targets).square().mean((1, 2, 3))
    return float((-10 * errors.log10()).clamp_max(_HIGHEST_PSNR).mean())
