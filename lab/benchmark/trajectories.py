"""The protocols on radial and spiral MRI, beside BART. Their numbers define them, and none is tuned."""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.io
import torch

import pnp
from lab.benchmark import bart
from lab.benchmark.data import BRAIN_SHARE, Data
from lab.benchmark.scoring import Rows, clipped_psnr, mean_row
from lab.benchmark.timing import measure
from pnp import io
from pnp.operators import NonUniformFourier
from pnp.operators.fourier import from_kspace
from pnp.solvers import Result

RADIAL_SIZE = 240
SPOKES = 48
GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2
BART_WEIGHTS = (1e-4, 3e-4, 1e-3)  # BART gets the best of these, and is timed at the middle one
SPIRAL_SIZE = 192
SPIRAL_FIELD = 0.384  # m
ARM_STRIDE = 3


class Scan(NamedTuple):
    kspace: np.ndarray  # (coils, readouts, samples)
    trajectory: np.ndarray
    size: int

    def ours(self, data: Data) -> Result:
        return pnp.mri(self.kspace, trajectory=self.trajectory, size=self.size, device=data.device)


def golden_spokes(count: int, size: int) -> np.ndarray:
    """Through the centre, and oversampled twice along the readout."""
    angles = GOLDEN_ANGLE * np.arange(count)
    radii = np.arange(-size, size) / 2
    return np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], axis=-1)


def sampled(coil_images: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    return NonUniformFourier(trajectory, coil_images.shape[-2:])(torch.from_numpy(coil_images)).numpy()


def _radial_brain(data: Data) -> tuple[Scan, Callable[[np.ndarray], float]]:
    coils = from_kspace(torch.from_numpy(io.read_kspace(data.path("mri/full.cfl"))[0])).numpy()
    margins = [((RADIAL_SIZE - side) // 2,) * 2 for side in coils.shape[1:]]
    coils = np.pad(coils, [(0, 0), *margins])
    truth = np.linalg.norm(coils, axis=0)
    inside = truth > BRAIN_SHARE * truth.max()

    def score(image: np.ndarray) -> float:
        return clipped_psnr(abs(image)[inside], truth[inside], peak=truth.max())

    trajectory = golden_spokes(SPOKES, RADIAL_SIZE)
    return Scan(sampled(coils, trajectory), trajectory, RADIAL_SIZE), score


def radial(data: Data) -> Rows:
    """Spokes through measured coil images."""
    scan, score = _radial_brain(data)
    yield mean_row("ours", score(scan.ours(data).image))
    with bart.prepared(*scan) as peer:
        yield mean_row("BART at its best weight", max(score(peer.reconstruct(weight)) for weight in BART_WEIGHTS))


def spiral(data: Data) -> Rows:
    """A measured scan has no truth, so an image and its maps are judged by the arms that they were not given."""
    kspace = scipy.io.loadmat(data.path("mri/spiral_phantom/kspace.mat"))["dat"].T
    places = SPIRAL_FIELD * np.load(data.path("mri/spiral_phantom/ktraj.npy")).T
    trajectory = np.stack([places.real, places.imag], axis=-1)
    used = np.arange(len(trajectory)) % ARM_STRIDE == 0
    scan = Scan(kspace[:, used], trajectory[used], SPIRAL_SIZE)

    def error(coil_images: np.ndarray) -> float:
        missed = sampled(coil_images, trajectory[~used]) - kspace[:, ~used]
        return float(np.linalg.norm(missed) / np.linalg.norm(kspace[:, ~used]))

    result = scan.ours(data)
    yield mean_row("ours", error(result.maps * result.image), "error at unused arms")
    with bart.prepared(*scan) as peer:
        image = peer.reconstruct(BART_WEIGHTS[1])
        yield mean_row("BART", error(peer.maps() * image), "error at unused arms")


def radial_speed(data: Data) -> Rows:
    """The quality protocol of that name, coil maps included."""
    scan, score = _radial_brain(data)
    with bart.prepared(*scan) as peer:
        works = {
            "ours": lambda: scan.ours(data).image,
            "BART ecalib and pics": lambda: peer.reconstruct(BART_WEIGHTS[1]),
        }
        ours = None
        for method, work in works.items():
            before = _cpu_seconds()
            timing = measure(work, repeats=1, warm=False)
            accuracy = f"{score(timing.value):.2f} dB, in {_cpu_seconds() - before:.1f} CPU-seconds"
            ratio = None if ours is None else timing.seconds / ours
            yield {"method": method, "seconds": timing.seconds, "ratio": ratio, "peak MB": None, "accuracy": accuracy}
            ours = ours or timing.seconds


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system
