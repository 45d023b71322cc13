"""Redraws the pictures in docs/, from freely licensed data only.

python -m lab.benchmark.pictures DATA_FOLDER
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage.data import hubble_deep_field

import pnp
from lab.benchmark.data import TOOTH_STRIDE, Data, root_sum_of_squares
from pnp import io
from pnp._bundled import DATA
from pnp.jobs.figures import save_gallery

# Each is an image before and after, and their two captions.
Pairs = Iterator[tuple[list[np.ndarray], list[str]]]

FOLDER = Path(__file__).parents[2] / "docs" / "pictures"
AROUND_THE_TOOTH = np.s_[130:530, 130:530]
AROUND_SOME_GALAXIES = np.s_[315:480, 380:630]
SHADOW_GAMMA = 0.55


def ct(data: Data) -> Pairs:
    sinogram, angles = data.tooth()
    for stride in (1, TOOTH_STRIDE):
        views = sinogram[::stride]
        before = pnp.ct(views, angles[::stride], solver="fbp").image[AROUND_THE_TOOTH]
        after = pnp.ct(views, angles[::stride]).image[AROUND_THE_TOOTH]
        yield [before, after], [f"tooth, {len(views)} views: FBP", "ct"]

    sinogram, angles, lengths = data.fan_scan()
    before = pnp.ct(sinogram, angles, solver="fbp", **lengths).image
    after = pnp.ct(sinogram, angles, **lengths).image
    yield [before, after], ["fan beam over 60°: FBP", "ct"]


def mri(data: Data) -> Pairs:
    kspace = io.read_kspace(data.path("mri/cartesian_ksp.npy"))[0]
    zero_filled = root_sum_of_squares(kspace)
    for prior in ("cnn", "tv"):
        restored = pnp.mri(kspace, prior=prior).image
        yield [zero_filled, restored], ["12 % of k-space, zero-filled", f"mri, {prior}"]


def microscopy(data: Data) -> Pairs:
    rng = np.random.default_rng(0)
    stack, psf = _simulated_bead(rng)
    restored = pnp.deblur(stack, psf, noise="poisson").image
    middle = stack.shape[1] // 2
    yield [stack[:, middle], restored[:, middle]], ["simulated bead, x–z", "3-D deblur"]

    photo = io.read_image(DATA / "camera.png").pixels / 255
    kernel = io.read_kernel("gaussian:1")
    blurred = fftconvolve(photo, kernel, "valid")
    counts = rng.poisson(30 * blurred)
    restored = pnp.deblur(counts, kernel, noise="poisson").image
    yield [counts, restored], ["30 photons at the peak", "--noise poisson"]

    struck = rng.random(blurred.shape) < 0.2
    speckled = np.where(struck, rng.integers(2, size=blurred.shape), blurred)
    restored = pnp.deblur(speckled, kernel, noise="impulse").image
    yield [speckled, restored], ["20 % outliers", "--noise impulse"]


def _simulated_bead(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The counts from a hollow sphere, and the PSF: a Gaussian that widens away from the focus."""
    z, y, x = np.mgrid[-24:25, -24:25, -24:25]
    shell = abs(np.sqrt(x**2 + y**2 + z**2) - 9) < 1.5
    variance = 1.5 + (z / 4) ** 2
    psf = np.exp(-(x**2 + y**2) / (2 * variance)) / variance
    psf = psf[12:-12, 12:-12, 12:-12]
    blurred = fftconvolve(shell, psf / psf.sum(), "same").clip(0)
    return rng.poisson(500 * blurred), psf


def deep_field() -> None:
    """A real capture, with no noise added. Both halves have their shadows lifted alike."""
    before = hubble_deep_field()
    after = pnp.denoise(before).image
    pair = np.hstack([before[AROUND_SOME_GALAXIES], after[AROUND_SOME_GALAXIES]]).clip(0, 255) / 255
    picture = Image.fromarray((255 * pair**SHADOW_GAMMA).round().astype(np.uint8))
    doubled = picture.resize((2 * picture.width, 2 * picture.height), Image.Resampling.NEAREST)
    doubled.save(FOLDER / "deep_field.jpg", quality=85)


if __name__ == "__main__":
    deep_field()
    reference = Data(Path(sys.argv[1]), "cpu")
    for draw in (ct, mri, microscopy):
        save_gallery(FOLDER / f"{draw.__name__}.jpg", list(draw(reference)), overwrite=True)
