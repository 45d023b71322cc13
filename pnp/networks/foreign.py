"""Other people's architectures, each behind the same call: module(x, sigma), with sigma shaped (N, 1, 1, 1)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp.networks.fused import convolve_relu


def convolution(weight: Tensor, bias: Tensor | None = None, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    outputs, inputs, size, _ = weight.shape
    padding = dilation * (size // 2) if stride == 1 else 0
    layer = nn.Conv2d(inputs, outputs, size, stride, padding, dilation, bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight)
    layer.bias = None if bias is None else nn.Parameter(bias)
    return layer


class Chain(nn.Module):
    """Convolutions with ReLUs between them: DnCNN, IRCNN and, on the unshuffled image, FFDNet.

    `sign` is 0 if the output is the image; otherwise the output is added with this sign to the input.
    """

    def __init__(self, layers: Sequence[nn.Conv2d], sign: int, sigma_first: bool = False) -> None:
        super().__init__()
        self.layers, self.sign, self.sigma_first = nn.ModuleList(layers), sign, sigma_first
        outputs = layers[-1].out_channels
        self.maps = layers[0].in_channels - outputs
        self.multiple = 2 if self.maps and outputs in (4, 12) else 1
        self.channels = outputs // self.multiple**2
        self.reach = self.multiple * sum(int(layer.padding[0]) for layer in layers)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        h = F.pixel_unshuffle(x, self.multiple) if self.multiple > 1 else x
        if self.maps:
            level = sigma.expand(len(h), self.maps, *h.shape[-2:])
            h = torch.cat([level, h] if self.sigma_first else [h, level], 1)
        *hidden, last = self.layers
        h = h.to(memory_format=torch.channels_last)
        for layer in hidden:
            h = convolve_relu(layer, h)  # type: ignore[arg-type]
        h = last(h)
        h = (F.pixel_shuffle(h, self.multiple) if self.multiple > 1 else h).to(x.dtype)
        return x + self.sign * h if self.sign else h


class Bank(nn.Module):
    """IRCNN: one network for each band of σ, 2/255 wide."""

    def __init__(self, networks: Sequence[Chain]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.channels, self.multiple, self.reach = networks[0].channels, 1, networks[0].reach

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        bands = (sigma.flatten() * 255 / 2 - 1e-4).floor().clamp(0, len(self.networks) - 1).long().tolist()
        return torch.cat([self.networks[band](x[k : k + 1], sigma[k : k + 1]) for k, band in enumerate(bands)])


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).add_(x)


class DRUNet(nn.Module):
    reach = 96  # of the pixels that matter; the full receptive field is wider

    def __init__(
        self, head: nn.Conv2d, downs: list[nn.Module], body: nn.Module, ups: list[nn.Module], tail: nn.Conv2d
    ) -> None:
        super().__init__()
        self.head, self.downs, self.body, self.ups, self.tail = (
            head,
            nn.ModuleList(downs),
            body,
            nn.ModuleList(ups),
            tail,
        )
        self.channels, self.multiple = tail.out_channels, 2 ** len(downs)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        h = torch.cat([x, sigma.expand(len(x), 1, *x.shape[-2:])], 1)
        skips = [self.head(h.to(memory_format=torch.channels_last))]
        for down in self.downs:
            skips.append(down(skips[-1]))
        h = self.body(skips[-1])
        for up in reversed(self.ups):
            h = up(h + skips.pop())
        return self.tail(h + skips.pop()).to(x.dtype)


class Rescaled(nn.Module):
    """A network trained on σ from `low` to `high`, at any σ: the contrast is scaled until the noise is in range."""

    _PLAIN_GAIN = 1.4
    _MOST_GAIN = 4.0  # for weaker noise still, only a part of the correction is applied

    def __init__(self, network: Chain, low: float, high: float) -> None:
        super().__init__()
        self.network, self.low, self.high = network, low, high
        self.channels, self.multiple, self.reach = network.channels, network.multiple, network.reach + 3

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        sigma = sigma.clamp_min(1e-6)
        wanted = sigma.clamp(self.low, self.high) / sigma
        gain = wanted.clamp_max(self._MOST_GAIN)
        # Networks fail outside the grey levels that they know, so a large gain goes to the detail alone.
        local = F.avg_pool2d(F.pad(x, (3, 3, 3, 3), mode="replicate"), 7, stride=1)
        excess = gain / self._PLAIN_GAIN
        limit = 0.6 + excess**-4
        scaled = 0.5 + (gain / excess.clamp_min(1) ** 3 * (local - 0.5) + gain * (x - local)).clamp(-limit, limit)
        return x + (self.network(scaled, sigma) - scaled) / gain * (gain / wanted) ** 2
