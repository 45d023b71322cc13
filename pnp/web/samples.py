"""The demo's samples as files, which the page treats like uploads."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from pnp._bundled import DATA
from pnp.jobs.samples import SAMPLES


class Files(NamedTuple):
    input: Path
    options: dict[str, Path]


def _arguments(task: str) -> tuple[np.ndarray, ...]:
    """What the demo gives to the task."""
    return SAMPLES[task](np.random.default_rng(0)).restore.args


def _png(path: Path, image: np.ndarray) -> Path:
    Image.fromarray((255 * image.clip(0, 1)).round().astype(np.uint8)).save(path)
    return path


def _deblur(new_folder: Callable[[], Path]) -> Files:
    (blurred,) = _arguments("deblur")
    return Files(_png(new_folder() / "astronaut.png", blurred), {})


def _inpaint(new_folder: Callable[[], Path]) -> Files:
    damaged, missing = _arguments("inpaint")
    mask_file = _png(new_folder() / "holes.png", missing.astype(float))
    return Files(_png(new_folder() / "cat.png", damaged), {"mask": mask_file})


def _denoise(new_folder: Callable[[], Path]) -> Files:
    (noisy,) = _arguments("denoise")
    return Files(_png(new_folder() / "camera.png", noisy), {})


def _upscale(new_folder: Callable[[], Path]) -> Files:
    path = new_folder() / "small.png"
    with Image.open(DATA / "astronaut.png") as image:
        image.resize((image.width // 2, image.height // 2), Image.Resampling.BICUBIC).save(path)
    return Files(path, {})


def _ct(new_folder: Callable[[], Path]) -> Files:
    sinogram, angles = _arguments("ct")
    path = new_folder() / "sinogram.npz"
    np.savez(path, sinogram=sinogram, angles=angles)
    return Files(path, {})


def _mri(new_folder: Callable[[], Path]) -> Files:
    (kspace,) = _arguments("mri")
    path = new_folder() / "kspace.npz"
    np.savez(path, kspace=kspace)
    return Files(path, {})


# Each takes a function that makes a folder, since every file of a tab lies in its own.
WRITERS = {"deblur": _deblur, "inpaint": _inpaint, "denoise": _denoise, "upscale": _upscale, "ct": _ct, "mri": _mri}
