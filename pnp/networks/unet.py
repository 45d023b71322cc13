"""The bundled architecture: a small residual U-Net that is exactly equivariant to gain and offset."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp.networks.fused import convolve_add, convolve_relu

# Training stops at this noise level; below it the correction fades linearly to nothing.
LOWEST_SIGMA = 0.5 / 255


class Block(nn.Module):
    """x + conv(relu(conv(x)))."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return convolve_add(self.second, convolve_relu(self.first, x), x)


def _stage(width: int, depth: int) -> nn.Sequential:
    return nn.Sequential(*(Block(width) for _ in range(depth)))


class UNet(nn.Module):
    """D(x, σ) = x − σ·N(x/σ), where N works at half resolution and below.

    The first filters sum to zero, so D(a·x + b, a·σ) = a·D(x, σ) + b: units and background do not matter.
    """

    reach = 48  # of the pixels that matter; the full receptive field is wider

    def __init__(self, channels: int, widths: Sequence[int], depths: Sequence[int]) -> None:
        super().__init__()
        self.channels, self.multiple = channels, 2 ** len(widths)
        pairs = list(zip(widths, widths[1:], strict=False))
        self.head = nn.Conv2d(4 * channels, widths[0], 3)
        self.encoders = nn.ModuleList(_stage(w, d) for w, d in zip(widths, depths, strict=True))
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2, bias=False) for fine, coarse in pairs)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, stride=2, bias=False) for fine, coarse in pairs)
        self.decoders = nn.ModuleList(_stage(w, d) for w, d in zip(widths[:-1], depths, strict=False))
        self.tail = nn.Conv2d(widths[0], 4 * channels, 3, padding=1, bias=False)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise (N, C, H, W) at the noise levels `sigma`, which are (N, 1, 1, 1)."""
        packed = F.pixel_unshuffle(F.pad(x, (2, 2, 2, 2), mode="reflect") / sigma.clamp_min(LOWEST_SIGMA), 2)
        filters = self.head.weight - self.head.weight.mean((1, 2, 3), keepdim=True)
        # Full precision here: bfloat16 would round away faint noise on a bright background.
        with torch.autocast(x.device.type, enabled=False):
            h = F.conv2d(packed.to(memory_format=torch.channels_last), filters, self.head.bias)
        if torch.is_autocast_enabled(x.device.type):
            h = h.to(torch.get_autocast_dtype(x.device.type))
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(h))
            h = down(skips[-1])
        h = self.encoders[-1](h)
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            h = decoder(up(h).add_(skips.pop()))
        return x - sigma * F.pixel_shuffle(self.tail(h), 2)
