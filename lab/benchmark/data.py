"""The reference data, and the problems that both suites make from them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from pnp import io
from pnp.automatic.arrays import choose_device
from pnp.estimate.sinogram import line_integrals
from pnp.operators import Blur
from pnp.operators.fourier import from_kspace


def psnr(image: np.ndarray, truth: np.ndarray, peak: float = 1.0) -> float:
    return float(10 * np.log10(peak**2 / np.mean((image.clip(0, peak) - truth) ** 2)))


def blurred(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Periodically."""
    return Blur(kernel, image.shape)(torch.from_numpy(image)).numpy()


def noisy(image: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    return image + np.random.default_rng(seed).normal(0, sigma, image.shape).astype(np.float32)


class Data:
    def __init__(self, folder: Path | None, device: str) -> None:
        self.folder, self.device = folder, choose_device(device)

    def path(self, name: str) -> Path:
        if self.folder is None or not (self.folder / name).exists():
            raise FileNotFoundError(f"{name} was not found")
        return self.folder / name

    def images(self, name: str) -> list[np.ndarray]:
        return [
            io.read_image(path).pixels / np.float32(255) for path in sorted(self.path(f"images/{name}").glob("*.png"))
        ]

    def levin(self, number: int) -> np.ndarray:
        return io.read_kernel(f"{self.path('kernels/Levin09.mat')}:kernels/{number}")

    def tooth(self) -> tuple[np.ndarray, np.ndarray]:
        """Slice 0, and its angles."""
        with io.open_scan(self.path("ct/tooth.h5")) as scan:
            counts, dark, flat = scan.raw(0)
            assert flat is not None and scan.angles is not None
            return line_integrals(counts, dark, flat).astype(np.float32), scan.angles

    def brain(self) -> tuple[np.ndarray, Any]:
        """Undersampled k-space, and the function that scores an image made from it."""
        full = io.read_kspace(self.path("mri/full.cfl"))[0]
        sampled = (io.read_kspace(self.path("mri/cartesian_ksp.npy"))[0] != 0).any(0)
        truth = np.linalg.norm(from_kspace(torch.from_numpy(full)).numpy(), axis=0)
        inside = truth > 0.1 * truth.max()
        return full * sampled, lambda image: psnr(abs(image)[inside], truth[inside], truth.max())
