"""The quality protocols on photographs. Their numbers define them, and none is tuned."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from PIL import Image
from scipy.io import loadmat
from scipy.signal import fftconvolve
from skimage.color import rgb2ycbcr
from skimage.restoration import inpaint_biharmonic, richardson_lucy

import pnp
from lab.benchmark import peers
from lab.benchmark.data import Data, blurred, noisy
from lab.benchmark.scoring import Rows, clipped_psnr, loss_against_search, mean_row
from pnp import io
from pnp.priors import load_denoiser

LARGEST_SHIFT = 5  # pixels; a measured kernel is known only up to a shift
SHAKEN_BORDER = 15  # pixels
MISSING_SHARE = 0.5
WEIGHT_CROP = np.s_[80:240, 80:240]
PEAK_PHOTONS = 30
POISSON_BORDER = 16  # pixels
LUCY_ITERATIONS = range(1, 11)  # Richardson–Lucy gets the best of these, for each image
UPSCALE_FACTORS = (2, 4)


def _inside(image: np.ndarray, border: int) -> np.ndarray:
    height, width = image.shape[:2]
    return image[border : height - border, border : width - border]


def shaken(data: Data) -> Rows:
    """Really shaken photographs, with their measured kernels."""
    photos = [loadmat(path) for path in sorted(data.path("photos").glob("*.mat"))]

    def score(photo: dict, **options: Any) -> float:
        observed = np.round(255 * photo["y"]).astype(np.uint8)
        kernel = photo["f"][::-1, ::-1]  # the files hold it turned by half a turn
        image = np.round(pnp.deblur(observed, kernel, device=data.device, **options).image) / 255
        return _psnr_at_best_shift(image, photo["x"])

    yield mean_row("ours", [score(photo) for photo in photos])
    ffdnet = load_denoiser(data.checkpoint("kair_ffdnet_gray"))
    scores = [score(photo, prior=ffdnet, sigma=1.8) for photo in photos]
    yield mean_row("ours with FFDNet, σ = 1.8", scores)


def _psnr_at_best_shift(image: np.ndarray, truth: np.ndarray) -> float:
    scores = []
    for shift in product(range(-LARGEST_SHIFT, LARGEST_SHIFT + 1), repeat=2):
        shifted = np.roll(image, shift, axis=(0, 1))
        scores.append(clipped_psnr(_inside(shifted, SHAKEN_BORDER), _inside(truth, SHAKEN_BORDER)))
    return max(scores)


def blur(data: Data, shake: int, sigma: float) -> Rows:
    """A periodic blur by one of Levin's kernels, and white noise."""
    kernel = data.levin(shake)
    truths = data.small_images()

    def scores(restore: Callable[[np.ndarray], np.ndarray]) -> list[float]:
        found = []
        for seed, truth in enumerate(truths):
            observed = noisy(blurred(truth, kernel), sigma, seed)
            found.append(clipped_psnr(restore(observed), truth))
        return found

    def ours(observed: np.ndarray) -> np.ndarray:
        return pnp.deblur(observed, kernel, boundary="periodic", device=data.device).image

    yield mean_row("ours", scores(ours))
    dpir = peers.deepinv_dpir(data.checkpoint("kair_ffdnet_gray"), kernel, sigma, data.device)
    yield mean_row("deepinv DPIR with FFDNet, given σ", scores(dpir))


def holes(data: Data) -> Rows:
    """Pixels missing at random."""
    truths = data.small_images()

    def scores(inpaint: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[float]:
        found = []
        for seed, truth in enumerate(truths):
            missing = np.random.default_rng(seed).random(truth.shape) < MISSING_SHARE
            found.append(clipped_psnr(inpaint(truth * ~missing, missing), truth))
        return found

    def ours(observed: np.ndarray, missing: np.ndarray) -> np.ndarray:
        return pnp.inpaint(observed, missing, device=data.device).image

    yield mean_row("ours", scores(ours))
    yield mean_row("scikit-image biharmonic", scores(inpaint_biharmonic))


def noise(data: Data) -> Rows:
    """White noise on grey images."""
    scores = partial(_denoising_scores, data, "set12")
    for level in (15, 25, 50):
        yield mean_row(f"ours, given σ = {level}", scores(level, sigma=level / 255))
        yield mean_row(f"ours, not told that σ = {level}", scores(level))
    dncnn = load_denoiser(data.checkpoint("kair_dncnn_25"))
    yield mean_row("ours with DnCNN, given σ = 25", scores(25, sigma=25 / 255, prior=dncnn))


def colour(data: Data) -> Rows:
    """White noise on colour images."""
    scores = partial(_denoising_scores, data, "set3c", level=25, sigma=25 / 255)
    yield mean_row("ours, given σ = 25", scores())
    ffdnet = load_denoiser(data.checkpoint("kair_ffdnet_color"))
    yield mean_row("ours with FFDNet, given σ = 25", scores(prior=ffdnet))


def _denoising_scores(data: Data, folder: str, level: int, **options: Any) -> list[float]:
    """`level` is the true σ, on 0–255."""
    scores = []
    for seed, truth in enumerate(data.images(folder)):
        result = pnp.denoise(noisy(truth, level / 255, seed), device=data.device, **options)
        scores.append(clipped_psnr(result.image, truth))
    return scores


def weight(data: Data) -> Rows:
    """What the automatic weight loses, on a crop of another BSD68 image for each blur and σ."""
    kernels = [io.read_kernel(spec) for spec in ("gaussian:1.5", "disk:3", "motion:13,25")]
    kernels.append(data.levin(5))
    levels = (0.5, 2, 6, 15)
    images = data.images("bsd68-half")
    for prior in ("tv", "cnn"):
        losses = []
        for index, (kernel, level) in enumerate(product(kernels, levels)):
            truth = images[index][WEIGHT_CROP].copy()
            observed = noisy(blurred(truth, kernel), level / 255, seed=index)
            restore = partial(
                pnp.deblur,
                observed,
                kernel,
                boundary="periodic",
                prior=prior,
                device=data.device,
            )
            losses.append(loss_against_search(restore, truth))
        yield mean_row(f"ours, {prior}", losses, "dB below the best weight")


def poisson(data: Data) -> Rows:
    """Few photons. Richardson–Lucy spoils the border, so the inside is scored as well as the whole."""
    borders = {"PSNR": 0, f"PSNR less a {POISSON_BORDER}-pixel border": POISSON_BORDER}
    for spec in ("gaussian:1", "gaussian:2"):
        kernel = io.read_kernel(spec)
        scores = defaultdict(list)
        for seed, truth in enumerate(data.small_images()):
            observed = _counted(truth, kernel, seed)
            ours = pnp.deblur(observed, kernel, noise="poisson", device=data.device).image
            lucy = [richardson_lucy(observed, kernel, count, clip=False) for count in LUCY_ITERATIONS]
            for measure, border in borders.items():
                scores["ours", measure].append(_best_psnr([ours], truth, border))
                lucy_score = _best_psnr(lucy, truth, border)
                scores["Richardson–Lucy at its best iteration", measure].append(lucy_score)
        for (method, measure), values in scores.items():
            yield mean_row(f"{method}, {spec}", values, measure)


def _counted(truth: np.ndarray, kernel: np.ndarray, seed: int) -> np.ndarray:
    """Photon counts of the blurred scene, in the units of `truth`."""
    photons_per_unit = PEAK_PHOTONS / truth.max()
    scene = np.pad(truth, len(kernel) // 2, "symmetric")
    expected = photons_per_unit * fftconvolve(scene, kernel, "valid")
    return np.random.default_rng(seed).poisson(expected) / photons_per_unit


def _best_psnr(images: list[np.ndarray], truth: np.ndarray, border: int) -> float:
    return max(clipped_psnr(_inside(image, border), _inside(truth, border)) for image in images)


def upscale(data: Data) -> Rows:
    """Set5, reduced by Pillow's bicubic filter, and scored as published work on upscaling is."""
    photos = [io.read_image(path).pixels for path in sorted(data.path("images/set5").glob("*.bmp"))]

    def bicubic(photo: np.ndarray, factor: int) -> np.ndarray:
        height, width = photo.shape[:2]
        return _resized(photo, height * factor, width * factor)

    def ours(photo: np.ndarray, factor: int) -> np.ndarray:
        return pnp.upscale(photo, factor, device=data.device).image

    for method, enlarge in (("Pillow bicubic", bicubic), ("ours", ours)):
        for factor in UPSCALE_FACTORS:
            scores = [_upscaling_score(photo, factor, enlarge) for photo in photos]
            yield mean_row(f"{method}, factor {factor}", scores, "PSNR of luma")


def _upscaling_score(photo: np.ndarray, factor: int, enlarge: Callable) -> float:
    """Of the 8-bit result's studio-range luma, less a border of the factor."""
    small_height = photo.shape[0] // factor
    small_width = photo.shape[1] // factor
    truth = photo[: small_height * factor, : small_width * factor]
    enlarged = enlarge(_resized(truth, small_height, small_width), factor)
    image = np.round(enlarged).clip(0, 255).astype(np.uint8)
    return clipped_psnr(_inside(_luma(image), factor), _inside(_luma(truth), factor), peak=255)


def _resized(photo: np.ndarray, height: int, width: int) -> np.ndarray:
    return np.array(Image.fromarray(photo).resize((width, height), Image.Resampling.BICUBIC))


def _luma(photo: np.ndarray) -> np.ndarray:
    """From 16 to 235, by ITU-R BT.601."""
    return rgb2ycbcr(photo)[..., 0]
