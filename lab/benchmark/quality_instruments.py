"""The quality protocols on unfamiliar noise, and on stacks. Results are scored unclipped."""

from collections.abc import Callable

import numpy as np
import tifffile
from numpy.random import Generator, default_rng
from scipy import ndimage

import pnp
from lab.benchmark.data import Data
from lab.benchmark.scoring import Rows, mean_row
from pnp import io
from pnp.jobs.scores import psnr

WHITE = 255
NOISES: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "skewed": lambda rng, image: image + 25 - 25 * rng.exponential(size=image.shape),
    "heavy tails": lambda rng, image: image + 25 * rng.standard_t(3, image.shape) / 3**0.5,
    "speckle": lambda rng, image: image * rng.gamma(1, 1, image.shape),
    "stripes": lambda rng, image: rng.normal(image, 10) + rng.normal(0, 10, image.shape[1]),
}
FAINT_SIGMAS = {1: (3, 10), 2: (5,), 6: (10,), 7: (5, 10, 15), 12: (8,)}  # for each image of Set12
CT_WINDOW = (-160, 240)  # HU
STILL_SCENES = ("Confocal_FISH", "Confocal_BPAE_G", "TwoPhoton_MICE", "WideField_BPAE_R")
NEIGHBOURS = 2  # as a file gets


def instruments(data: Data) -> Rows:
    scores = []
    for path in sorted(data.path("noise/oct").glob("*_frames.tif")):
        frames = tifffile.imread(path).astype(float)
        mean = io.read_image(path.with_name(path.name.replace("frames.tif", "mean.png"))).pixels
        scores.append(psnr(_denoised(data, frames[len(frames) // 2]), mean, WHITE))
    yield mean_row("ours, OCT", scores)

    truths = {number: _set12(data, number) for number in (1, 5)}
    for name, with_noise in NOISES.items():
        pairs = [(with_noise(default_rng(number), truth), truth) for number, truth in truths.items()]
        yield mean_row(f"ours, {name}", [psnr(_denoised(data, noisy), truth, WHITE) for noisy, truth in pairs])


def controls(data: Data) -> Rows:
    """Where a blind spot would choose badly, since it cannot see fine detail."""
    scores = []
    for number, sigmas in FAINT_SIGMAS.items():
        truth = _set12(data, number)[:256, :256]
        scores += [psnr(_denoised(data, default_rng(1).normal(truth, sigma)), truth, WHITE) for sigma in sigmas]
    yield mean_row("ours, faint white noise", scores)

    scores = []
    for scan in map(np.load, sorted(data.path("noise/ct").iterdir())):
        image = _denoised(data, scan["quarter_dose"])
        scores.append(psnr(image.clip(*CT_WINDOW), scan["full_dose"].clip(*CT_WINDOW), float(np.ptp(CT_WINDOW))))
    yield mean_row("ours, low-dose CT", scores)


def stacks(data: Data) -> Rows:
    for neighbours, method in ((0, "slice by slice"), (NEIGHBOURS, "ours")):
        scores = []
        for scene in STILL_SCENES:
            frames = np.stack([_middle(data, f"raw/{scene}_{number}") for number in range(1, 5)])
            scores.append(_stack_psnr(_denoised(data, frames, neighbours), _middle(data, f"gt/{scene}"), WHITE))
        yield mean_row(f"{method}, still scenes", scores)

        film = _film(_set12(data, 10))
        noisy = default_rng(0).normal(film, 25)
        restored = _denoised(data, noisy, neighbours)
        yield mean_row(f"{method}, a moving scene", psnr(restored, film, WHITE))
        flash = _flash(film.shape)
        response = _denoised(data, noisy + flash, neighbours) - restored
        yield mean_row(f"{method}, a flash", np.vdot(response, flash) / np.vdot(flash, flash), "share kept")

        light = 2 + 20 * _shells(default_rng(0))
        restored = _denoised(data, default_rng(0).poisson(light), neighbours)
        yield mean_row(f"{method}, a volume of counts", psnr(restored, light, light.max()))


def _denoised(data: Data, image: np.ndarray, neighbours: int = 0) -> np.ndarray:
    return pnp.denoise(image, neighbours=neighbours, device=data.device).image


def _set12(data: Data, number: int) -> np.ndarray:
    return io.read_image(data.path(f"images/set12/{number:02}.png")).pixels.astype(float)


def _middle(data: Data, name: str) -> np.ndarray:
    return io.read_image(data.path(f"noise/fmd/{name}.png")).pixels[128:384, 128:384].astype(float)


def _stack_psnr(frames: np.ndarray, scene: np.ndarray, peak: float) -> float:
    return psnr(frames, np.broadcast_to(scene, frames.shape), peak)


def _film(scene: np.ndarray) -> np.ndarray:
    """The scene pans slowly, and a disc crosses it fast."""
    times, rows, columns = np.indices((8, 192, 192))
    panned = ndimage.map_coordinates(scene, [160 + rows + 0.7 * times, 160 + columns + 1.6 * times])
    disc = np.clip(14.5 - np.hypot(rows - 96, columns - 50 - 12 * times), 0, 1)
    return panned + disc * (220 - panned)


def _flash(shape: tuple[int, ...]) -> np.ndarray:
    """Nine spots of three times the noise, in one frame."""
    points = np.zeros(shape)
    points[len(points) // 2, 38::64, 38::64] = 1
    spots = ndimage.gaussian_filter(points, 2, axes=(1, 2))
    return spots * (75 / spots.max())


def _shells(rng: Generator) -> np.ndarray:
    """Seven stained membranes, in slices that lie 1.6 pixels apart."""
    shape = np.array([24, 64, 64])
    places = np.moveaxis(np.indices(tuple(shape)), 0, -1)
    shells = []
    for _ in range(7):
        centre = shape * rng.uniform([0.25, 0.15, 0.15], [0.75, 0.85, 0.85])
        off_shell = np.linalg.norm((places - centre) * [1.6, 1, 1], axis=-1) - rng.uniform(3, 8)
        shells.append(rng.uniform(0.5, 1) * np.exp(-(off_shell**2) / 1.5))
    return np.max(shells, axis=0)
