"""The training loop: a budget of minutes, validation, and a saved state from which a killed run resumes."""

import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from lab.training.crops import Crops, with_channels
from lab.training.optimiser import Optimiser
from lab.training.white import with_white_noise
from pnp.errors import InputError
from pnp.io import atomic
from pnp.networks.files import to_bytes
from pnp.networks.precision import has_fast_bfloat16
from pnp.networks.unet import UNet

STATE_VERSION = 1
_REVIVE_EVERY = 500


@dataclass(frozen=True)
class Recipe:
    minutes: float
    steps: int | None  # a budget of steps instead of minutes, which makes a run repeatable
    crop: int
    batch: int
    rate: float
    synthetic: float
    seed: int
    compile: bool
    save_every: float  # seconds


def validate(network: UNet, images: Sequence[Tensor], sigma: float = 25 / 255) -> float:
    """Mean PSNR on the middle of each image, under the same noise every time."""
    generator, scores = torch.Generator().manual_seed(0), []
    for image in images:
        height, width = (min(256, side - side % network.multiple) for side in image.shape[1:])
        top, left = (image.shape[1] - height) // 2, (image.shape[2] - width) // 2
        clean = with_channels(image, network.channels)[None, :, top : top + height, left : left + width]
        noisy = (clean + sigma * torch.randn(clean.shape, generator=generator)).to(network.head.weight.device)
        with torch.no_grad():
            restored = network(noisy, noisy.new_full((1, 1, 1, 1), sigma)).cpu()
        scores.append(-10 * float((restored.clamp(0, 1) - clean).square().mean().log10()))
    return float(np.mean(scores))


def _noisy_batch(crops: Crops, recipe: Recipe, step: int) -> tuple[Tensor, Tensor, Tensor]:
    """Seeded by the step, so that a resumed run sees the same crops as an unbroken one."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(np.random.SeedSequence([recipe.seed, step]).generate_state(1)[0]))
        clean = crops.batch(recipe.batch)
        noisy, sigma = with_white_noise(clean)
    return clean, noisy, sigma


def state_path(output: Path) -> Path:
    return output.with_name(output.name + ".state")


def _resume(path: Path, optimiser: Optimiser) -> float:
    try:
        state = torch.load(path, "cpu", weights_only=True)
        version = state["format_version"]
        if version <= STATE_VERSION:
            optimiser.load_state_dict(state["optimiser"])
            return state["seconds"]
    except Exception as error:
        raise InputError(
            f"{path}: damaged, or saved for another network; repeat the first run's flags, or choose another output."
        ) from error
    raise InputError(f"{path}: written in format version {version}; upgrade pnp-restore.")


def train(
    network: UNet, images: Sequence[Tensor], held_out: Sequence[Tensor], recipe: Recipe, output: Path, resume: bool
) -> float:
    """Train until the budget is spent, keeping the weights in `output`. Returns their validation PSNR."""
    device = network.head.weight.device
    crops = Crops(images, network.channels, recipe.crop, recipe.synthetic)
    optimiser = Optimiser(network, recipe.rate)
    seconds = _resume(state_path(output), optimiser) if resume else 0.0
    forward = torch.compile(network) if recipe.compile else network

    def progress() -> float:
        return min(1, optimiser.steps / recipe.steps if recipe.steps else seconds / (60 * recipe.minutes))

    def save() -> float:
        score = validate(optimiser.average, held_out)
        state = {"format_version": STATE_VERSION, "seconds": seconds, "recipe": asdict(recipe)}
        with atomic(state_path(output), overwrite=True) as temporary:
            torch.save(state | {"optimiser": optimiser.state_dict()}, temporary)
        with atomic(output, overwrite=True) as temporary:
            temporary.write_bytes(to_bytes(optimiser.average, {"steps": str(optimiser.steps)}))
        bar.write(f"step {optimiser.steps}, {seconds / 60:.1f} min: {score:.3f} dB at sigma 25", sys.stderr)
        return score

    layout = "{percentage:3.0f}%|{bar}| {remaining} left"
    with tqdm(total=1.0, initial=progress(), bar_format=layout, disable=None) as bar:
        saved = seconds
        while progress() < 1:
            started = time.monotonic()
            clean, noisy, sigma = (part.to(device) for part in _noisy_batch(crops, recipe, optimiser.steps))
            if optimiser.steps % _REVIVE_EVERY == 0 and progress() < 0.6:
                optimiser.revive(noisy, sigma)
            with torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device)):
                restored = forward(noisy, sigma)
            # The error grows about as σ does, so this gives every noise level a like say.
            level = sigma.mean((2, 3), keepdim=True) + 0.01
            optimiser.step(100 * ((restored - clean).square() / level).mean(), progress())
            seconds += min(time.monotonic() - started, 10)  # a suspended process spends none of the budget
            bar.update(progress() - bar.n)
            if seconds - saved > recipe.save_every and progress() < 1:
                save()
                saved = seconds
        return save()
