"""Redraws the pictures in docs/, from freely licensed data only: python -m lab.benchmark.pictures DATA_FOLDER."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.signal import fftconvolve

import pnp
from lab.benchmark.data import Data
from pnp import io
from pnp._bundled import DATA
from pnp.jobs.figures import save_gallery
from pnp.operators.fourier import from_kspace

Pairs = Iterator[tuple[list[np.ndarray], list[str]]]


def ct(data: Data) -> Pairs:
    y, angles = data.tooth()
    for step in (1, 6):
        images = [pnp.ct(y[::step], angles[::step], solver=name).image[130:530, 130:530] for name in ("fbp", None)]
        yield images, [f"tooth, {len(y[::step])} views: FBP", "ct"]
    with io.open_scan(data.path("ct/htc2022_ta_sparse_example.mat")) as scan:
        fan = {name: getattr(scan, name) for name in ("source_distance", "detector_distance", "bin_size")}
        images = [pnp.ct(scan.raw(0)[0], scan.angles, solver=name, **fan).image for name in ("fbp", None)]
    yield images, ["fan beam over 60°: FBP", "ct"]


def mri(data: Data) -> Pairs:
    kspace = io.read_kspace(data.path("mri/cartesian_ksp.npy"))[0]
    zero_filled = np.linalg.norm(from_kspace(torch.from_numpy(kspace)).numpy(), axis=0)
    for prior in ("cnn", "tv"):
        yield [zero_filled, pnp.mri(kspace, prior=prior).image], ["12 % of k-space, zero-filled", f"mri, {prior}"]


def microscopy(data: Data) -> Pairs:
    rng, (z, y, x) = np.random.default_rng(0), np.mgrid[-24:25, -24:25, -24:25]
    shell, width = abs(np.sqrt(x**2 + y**2 + z**2) - 9) < 1.5, 1.5 + (z / 4) ** 2
    psf = (np.exp(-(x**2 + y**2) / (2 * width)) / width)[12:-12, 12:-12, 12:-12]
    stack = rng.poisson(500 * fftconvolve(shell, psf / psf.sum(), "same").clip(0))
    yield [stack[:, 24], pnp.deblur(stack, psf, noise="poisson").image[:, 24]], ["simulated bead, x–z", "3-D deblur"]
    photo, kernel = io.read_image(DATA / "camera.png").pixels / 255, io.read_kernel("gaussian:1")
    blurred = fftconvolve(photo, kernel, "valid")
    counts = rng.poisson(30 * blurred)
    yield [counts, pnp.deblur(counts, kernel, noise="poisson").image], ["30 photons at the peak", "--noise poisson"]
    speckled = np.where(rng.random(blurred.shape) < 0.2, rng.integers(2, size=blurred.shape), blurred)
    yield [speckled, pnp.deblur(speckled, kernel, noise="impulse").image], ["20 % outliers", "--noise impulse"]


if __name__ == "__main__":
    for draw in (ct, mri, microscopy):
        path = Path(__file__).parents[2] / "docs" / "pictures" / f"{draw.__name__}.jpg"
        save_gallery(path, list(draw(Data(Path(sys.argv[1]), "cpu"))), overwrite=True)
