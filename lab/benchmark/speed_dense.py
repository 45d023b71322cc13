"""Parallel-beam scans of the size and density that a beamline takes, on one thread, beside gridding and algotom."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage.data import gravel, shepp_logan_phantom
from skimage.transform import resize

import pnp
from lab.benchmark.data import Data
from lab.benchmark.scoring import Row, Rows
from lab.benchmark.timing import RESTORE, Timing, measure, measure_command, one_thread
from pnp.operators import Radon

VIEWS_A_BIN = 900 / 1024
PHOTONS = 5000  # of a ray through air
DENSITY = 4  # of the phantom's rim, over the image's side
INSIDE = 0.1  # of that density; the error counts above it
STACK_HEIGHTS = (8, 64)


def scan(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The noisy line integrals of a phantom that has gravel for its tissue, their angles, and the truth."""
    outline = np.sqrt(resize(shepp_logan_phantom(), (side, side)).clip(0))
    tissue = 0.6 + 0.8 * resize(gravel() / 255, (side, side))
    truth = (DENSITY / side * outline * tissue).astype(np.float32)
    degrees = np.linspace(0, 180, round(VIEWS_A_BIN * side), endpoint=False)
    light = np.exp(-Radon(truth.shape, degrees, side)(torch.from_numpy(truth)).numpy())
    counts = np.random.default_rng(0).poisson(PHOTONS * light)
    return -np.log(counts / PHOTONS).astype(np.float32), degrees, truth


def one_slice(data: Data, side: int, row: Callable[..., Row]) -> Rows:
    sinogram, degrees, truth = scan(side)
    inside = truth > INSIDE * DENSITY / side
    y = torch.from_numpy(sinogram).to(data.device)

    def timed(method: str, work: Callable[[], Any], ours: Timing | None, repeats: int = 3) -> tuple[Row, Timing]:
        with one_thread():
            timing = measure(work, repeats, warm=repeats > 1)
        image = torch.as_tensor(timing.value).cpu().numpy()
        error = np.linalg.norm((image - truth)[inside]) / np.linalg.norm(truth[inside])
        return row(method, timing, ours, f"error {100 * error:.3g} %"), timing

    pnp.ct(*scan(256)[:2], device=data.device)  # compiles the loops, and loads the network
    yield timed("ours", lambda: pnp.ct(sinogram, degrees, device=data.device).image, None, repeats=1)[0]
    yield timed("ours, solver fbp", lambda: pnp.ct(sinogram, degrees, solver="fbp", device=data.device).image, None)[0]
    first, ours = timed("Radon.fbp", lambda: Radon(truth.shape, degrees, side).fbp(y), None)
    yield first
    yield timed("FINUFFT's gridding", partial(_gridded, sinogram, degrees), ours)[0]

    from algotom.rec import reconstruction as algotom

    given = {"ratio": None, "filter_name": None, "apply_log": False, "ncore": 1}
    arguments = (sinogram, (side - 1) / 2, np.deg2rad(degrees))
    yield timed("algotom's DFI", partial(algotom.dfi_reconstruction, *arguments, **given), ours)[0]
    algotom.fbp_reconstruction(sinogram[:8, :32].copy(), 15.5, arguments[2][:8], gpu=False, **given)  # compiles
    yield timed("algotom's FBP", partial(algotom.fbp_reconstruction, *arguments, gpu=False, **given), ours, 1)[0]


def _gridded(sinogram: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The ramp filter and one transform, in single precision, with the roll-off of linear interpolation."""
    import finufft

    views, side = sinogram.shape
    frequencies = np.fft.rfftfreq(2 * side)
    ramp = np.maximum(2 * frequencies, frequencies[1] / 6) * np.sinc(frequencies) ** 2 * np.pi / views / (2 * side)
    down, across = (2 * np.pi * np.outer(along(np.deg2rad(-degrees)), frequencies) for along in (np.sin, np.cos))
    # The axis lies between the bins, and the image's middle between its pixels.
    shifts = np.exp(1j * (np.pi * (side - 1) * frequencies + (down + across) / 2))
    samples = (np.fft.rfft(sinogram, 2 * side) * ramp * shifts).astype(np.complex64).ravel()
    rows, columns = (each.astype(np.float32).ravel() for each in (down, across))
    return finufft.nufft2d1(rows, columns, samples, (side, side), eps=1e-3, nthreads=1).real


def fan(data: Data, row: Callable[..., Row]) -> Rows:
    """Filtered back-projection of a fan beam, beside one projection."""
    side = 1024
    degrees = np.linspace(0, 360, round(VIEWS_A_BIN * side), endpoint=False)
    A = Radon((side, side), degrees, side, source_distance=2 * side, detector_distance=2 * side)
    x = torch.ones(A.shape, device=data.device)
    with one_thread():
        projection = measure(lambda: A(x), repeats=3)
        back_projection = measure(lambda: A.fbp(projection.value), repeats=3)
    yield row("one projection", projection)
    yield row("Radon.fbp", back_projection, projection)


def stack(data: Data) -> Rows:
    """Whole commands on files of projections, with few slices and with many."""
    sinogram, _, _ = scan(1024)
    light = PHOTONS * np.exp(-sinogram)
    for height in STACK_HEIGHTS:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "scan.npy")
            counts = np.random.default_rng(0).poisson(np.repeat(light[:, None], height, axis=1))
            np.save(source, -np.log(counts / PHOTONS).astype(np.float32))
            flags = ["--angles", "0:180", "--layout", "projections", "--quiet", "--device", str(data.device)]
            command = [*RESTORE, "ct", source, "-o", Path(folder, "out.tif"), *flags]
            timing = measure_command(command, repeats=1, warm=False)
        yield {"slices": height, "seconds": timing.seconds, "peak MB": timing.megabytes}
