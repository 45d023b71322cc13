"""The denoiser of the trained steps. It also sees its last answer and the first guess, which show what is ringing."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from pnp._bundled import MODELS
from pnp.errors import InputError
from pnp.networks.files import read_tensors
from pnp.networks.planner import Planner
from pnp.networks.unet import UNet, in_cells

GUIDES = 2
_STEPS = {1: 5, 3: 4}  # by channels; colours help each other, and colour photographs are the large ones
_WIDTHS = (64, 96, 160)
_DEPTHS = (2, 2, 1)


class Stepper(nn.Module):
    """One network serves every step, and both blurs and reductions."""

    file_format = "pnp-restore-steps"
    file_version = 1

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.denoiser = UNet(channels, _WIDTHS, _DEPTHS)
        self.head = nn.Conv2d(4 * channels * GUIDES, _WIDTHS[0], 3, padding=1, bias=False)
        nn.init.zeros_(self.head.weight)
        self.planner = Planner(_STEPS[channels], hint_width=_WIDTHS[0])
        self.multiple = self.denoiser.multiple

    def forward(self, images: Tensor, sigma: Tensor, hint: Tensor) -> Tensor:
        """`images` holds the one to denoise and then its guides, (N, 3·C, H, W). The others end in (1, 1)."""
        channels = self.denoiser.channels
        noisy = images[:, :channels]
        differences = (images[:, channels:] - noisy.repeat(1, GUIDES, 1, 1)) / sigma
        guidance = self.head(in_cells(differences))
        return self.denoiser(noisy, sigma, guidance + hint.to(guidance.dtype))


@cache
def bundled_stepper(is_grey: bool) -> Stepper:
    if is_grey:
        return load_stepper(MODELS / "steps-grey.safetensors", 1).requires_grad_(False)
    return load_stepper(MODELS / "steps-colour.safetensors", 3).requires_grad_(False)


def load_stepper(path: Path, channels: int) -> Stepper:
    with torch.device("meta"):  # no first weights are drawn, which would move the user's random numbers on
        stepper = Stepper(channels)
    tensors = {name: value.float() for name, value in read_tensors(path).items()}
    shapes = {name: value.shape for name, value in stepper.state_dict().items()}
    if {name: value.shape for name, value in tensors.items()} != shapes:
        raise InputError(f"{path}: these are not the weights of trained steps.")
    stepper.load_state_dict(tensors, assign=True)
    return stepper.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
