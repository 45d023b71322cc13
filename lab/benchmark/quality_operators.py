"""`pnp.reconstruct` on operators that no task uses."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch

import pnp
from lab.benchmark.data import Data
from lab.benchmark.scoring import Rows, clipped_psnr, loss_against_search, mean_row
from lab.fit.cameras import CAMERAS, Camera, exposure

CROP = np.s_[96:168, 96:168]
NOISE_LEVELS = (0, 0.03)


def operators(data: Data) -> Rows:
    """Each camera sees a crop of another Set5 image. Their functions hold tensors on the CPU."""
    paths = sorted(data.path("images/set5").glob("*.bmp"))
    for build, path in zip(CAMERAS, paths, strict=True):
        photo = pnp.io.read_image(path).pixels / np.float32(255)
        camera = build(torch.from_numpy(photo[CROP]).permute(2, 0, 1))
        truth = camera.scene.numpy()
        for noise in NOISE_LEVELS:
            restore = cache(partial(_restore, camera, exposure(camera, noise).numpy()))
            method = f"ours, {build.__name__.replace('_', ' ')}, noise {noise}"
            yield mean_row(method, clipped_psnr(restore().image, truth))
            yield mean_row(method, loss_against_search(restore, truth), "dB below the best weight")


def _restore(camera: Camera, y: np.ndarray, strength: float = 1.0) -> Any:
    return pnp.reconstruct((camera.forward, camera.adjoint), y, strength=strength, device="cpu")
