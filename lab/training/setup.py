"""From the command's arguments to images, a network and a recipe."""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lab.training.run import Recipe, state_path, train
from pnp import io
from pnp.automatic.arrays import choose_device, numbers
from pnp.automatic.units import Units
from pnp.errors import InputError
from pnp.networks.recognise import load_network
from pnp.networks.unet import UNet
from pnp.priors import load_denoiser


def start(arguments: argparse.Namespace) -> float:
    output: Path = arguments.output
    resuming = state_path(output).exists() and not arguments.overwrite
    io.check_destination(output, overwrite=arguments.overwrite or resuming)
    images = _read_folder(arguments.folder, arguments.crop)
    channels = arguments.channels or (3 if np.mean([len(image) == 3 for image in images]) > 0.5 else 1)
    torch.manual_seed(arguments.seed)
    network = _first_network(arguments, channels).to(choose_device(arguments.device))
    if arguments.crop % network.multiple:
        raise InputError(f"--crop must be a multiple of {network.multiple}, not {arguments.crop}.")
    # A few images are kept for validation, unless there are too few to spare any.
    held = range(0, len(images), max(10, len(images) // 8 + 1))
    used = [image for k, image in enumerate(images) if k not in held or len(images) < 5]
    print(f"Training on {len(used)} images, validating on {len(held)}{'; resuming' * resuming}.", file=sys.stderr)
    given: dict = vars(arguments) | {"rate": arguments.rate or (5e-4 if arguments.init == "scratch" else 1e-4)}
    recipe = Recipe(**{name: given[name] for name in Recipe.__dataclass_fields__})
    return train(network, used, [images[k] for k in held], recipe, output, resuming)


def _read_folder(folder: Path, crop: int) -> list[Tensor]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give a folder of clean images.")
    images = []
    for path in sorted(path for path in folder.rglob("*") if path.suffix.lower() in io.IMAGE_SUFFIXES):
        try:
            images += _read(path, crop)
        except InputError as error:
            print(f"skipped: {error}", file=sys.stderr)
    if not images:
        raise InputError(f"{folder}: no readable image of {crop} pixels a side or more; add some, or lower --crop.")
    return images


def _read(path: Path, crop: int) -> list[Tensor]:
    picture = io.read_image(path)
    pixels = numbers(picture.pixels, f"image {path}")
    # Deeper data rarely fill their range, and the tasks stretch them in the same way.
    pixels = (pixels / 255 if picture.white == 255 else Units.of(pixels).inward(pixels)).float()
    slices = [
        part.permute(2, 0, 1) if part.ndim == 3 else part[None] for part in (pixels if picture.stack else [pixels])
    ]
    if min(slices[0].shape[1:]) < crop:
        raise InputError(f"{path}: smaller than the crop of {crop} pixels.")
    return [image for part in slices for image in ([part] if len(part) == 3 else part.split(1))]


def _first_network(arguments: argparse.Namespace, channels: int) -> UNet:
    if arguments.init == "scratch":
        if len(arguments.widths) != len(arguments.depths):
            raise InputError("--widths and --depths must list equally many numbers.")
        fresh = UNet(channels, arguments.widths, arguments.depths)
        for name, weight in fresh.named_parameters():  # start close to the identity
            weight.data *= 0.1 if "second" in name or "tail" in name else 1
        return fresh
    network = load_denoiser().module(channels) if arguments.init == "bundled" else load_network(Path(arguments.init))
    if not isinstance(network, UNet):
        raise InputError(f"{arguments.init}: only this project's own networks can be fine-tuned; use --init bundled.")
    if network.channels > channels:
        raise InputError(f"{arguments.init}: a colour network cannot start a grey one; use --init bundled.")
    return (network if network.channels == channels else _in_colour(network)).requires_grad_()


def _in_colour(network: UNet) -> UNet:
    """A colour network that begins by denoising the brightness as the grey one did."""
    head, tail = (layer.weight.data / 3**0.5 for layer in (network.head, network.tail))
    head, tail = head.repeat(1, 3, 1, 1), tail.repeat(3, 1, 1, 1)
    network.head.weight.data = head + 0.2 * head.std() * torch.randn_like(head)
    network.tail.weight.data, network.channels = tail, 3
    return network
