"""The unrolled network. Its denoiser also sees its last answer and the first guess, which show what is ringing."""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp._bundled import MODELS
from pnp.networks.files import load_own
from pnp.networks.fused import convolve_add
from pnp.networks.hypernetwork import Hypernetwork
from pnp.networks.unet import UNet, in_cells

GUIDES = 2
_HIDDEN_CHANNELS = 32  # for each 2×2 cell
_WIDTHS = (64, 96, 160)
_DEPTHS = (2, 2, 1)
# Of each step, by channels. Colour photographs are the large ones, so their steps that need less get less.
_STEP_DEPTHS = {1: (2, 2, 2, 2, 2), 3: (1, 2, 2, 2, 1)}


class Answer(NamedTuple):
    images: Tensor  # the denoised one; then, but for the last step, what it adds to the multiplier
    hidden: Tensor | None


class UnrolledNetwork(nn.Module):
    """One network serves every step, and both blurs and reductions.

    Its hidden state holds features of its own choosing, which it reads again at the next step. So it need not
    find the same edges again, and its few steps act as one deep network.
    """

    file_format = "pnp-restore-steps"
    file_version = 3

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.denoiser = UNet(channels, _WIDTHS, _DEPTHS)
        self.head = nn.Conv2d(4 * channels * GUIDES, _WIDTHS[0], 3, padding=1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.multiple = self.denoiser.multiple
        self.depths = _STEP_DEPTHS[channels]  # the blocks that each step takes of a stage

        # Stored files know the hypernetwork, and the layers that read and write the hidden state, by these names.
        self.planner = Hypernetwork(len(self.depths), hint_width=_WIDTHS[0])
        self.head_notes = nn.Conv2d(_HIDDEN_CHANNELS, _WIDTHS[0], 1, bias=False)
        self.tail_notes = nn.Conv2d(_WIDTHS[0], _HIDDEN_CHANNELS, 1, bias=False)
        # At first the state reaches neither the next step's features nor the multiplier.
        nn.init.zeros_(self.head_notes.weight)
        nn.init.zeros_(self.tail_notes.weight[: 4 * channels])

    def forward(self, images: Tensor, sigma: Tensor, hint: Tensor, number: int, hidden: Tensor | None = None) -> Answer:
        """`images` holds the one to denoise and then its guides, (N, 3·C, H, W).

        `sigma` and `hint` end in (1, 1). `number` is the step's, and `hidden` is the state of the step before.
        """
        channels = self.denoiser.channels
        noisy = images[:, :channels]
        features = self.denoiser.first_features(noisy, sigma)
        features = features.add_(hint.to(features.dtype))
        features = convolve_add(self.head, _differences(images, sigma, features.dtype), features)
        if hidden is not None:
            features = convolve_add(self.head_notes, hidden.to(features.dtype), features)
        features = self.denoiser.last_features(features, self.depths[number])

        denoised = noisy.addcmul(sigma, self.denoiser.noise(features), value=-1)
        if number == len(self.depths) - 1:  # no step would read the last one's
            return Answer(denoised, None)
        hidden = self.tail_notes(features)
        nudge = sigma * F.pixel_shuffle(hidden[:, : 4 * channels], 2)
        return Answer(torch.cat([denoised, nudge], 1), hidden)


def _differences(images: Tensor, sigma: Tensor, dtype: torch.dtype) -> Tensor:
    """Of the guides from the noisy image, in units of σ and in cells."""
    noisy, guides = images.unflatten(1, (1 + GUIDES, -1)).split([1, GUIDES], 1)
    return in_cells((guides - noisy).flatten(1, 2).div_(sigma).to(dtype))


@cache
def bundled_unrolled(is_grey: bool) -> UnrolledNetwork:
    if is_grey:
        return load_unrolled(MODELS / "steps-grey.safetensors", 1).requires_grad_(False)
    return load_unrolled(MODELS / "steps-colour.safetensors", 3).requires_grad_(False)


def load_unrolled(path: Path, channels: int) -> UnrolledNetwork:
    return load_own(partial(UnrolledNetwork, channels), path, "an unrolled network")
