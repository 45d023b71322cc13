"""The quality protocols on shaken photographs with no kernel given. Their numbers define them, and none is tuned."""

from itertools import product

import numpy as np
from PIL import Image
from scipy.io import loadmat
from scipy.signal import correlate

import pnp
from lab.benchmark.data import Data
from lab.benchmark.scoring import Rows, mean_row
from pnp import io

LEVIN_BORDER = 15  # pixels
KOEHLER_BORDER = 50
KOEHLER_SCENES = (1, 2)
KOEHLER_SHAKES = (1, 4, 8, 11)
_QUARTERS = np.arange(-3, 4) / 4
_NEIGHBOURS = np.arange(-1, 2)


def blind(data: Data) -> Rows:
    """Levin's photographs."""
    inputs = []
    scores = []
    for path in sorted(data.path("photos").glob("*.mat")):
        photo = loadmat(path)
        observed = np.round(255 * photo["y"]).astype(np.uint8)
        restored = pnp.deblur(observed, device=data.device).image
        inputs.append(psnr_at_best_shift(_as_saved(observed), photo["x"], LEVIN_BORDER))
        scores.append(psnr_at_best_shift(_as_saved(restored), photo["x"], LEVIN_BORDER))
    yield mean_row("the input", inputs)
    yield mean_row("ours", scores)
    yield mean_row("ours, the lowest", min(scores))


def koehler(data: Data) -> Rows:
    """Colour photographs under a recorded shake about all six axes."""
    folder = data.path("shaken/koehler")
    scores: dict[str, list[float]] = {"the input": [], "ours": [], "ours, given PMP's kernels": []}
    for scene, shake in product(KOEHLER_SCENES, KOEHLER_SHAKES):
        truth = _as_saved(io.read_image(folder / f"GroundTruth{scene}.jpg").pixels)
        observed = io.read_image(folder / f"Blurry{scene}_{shake}.png").pixels
        kernel = io.read_kernel(folder / f"tvmpr_{scene}_{shake}_kernel.png")
        restored = [pnp.deblur(observed, given, device=data.device).image for given in (None, kernel)]
        for found, image in zip(scores.values(), [observed, *restored], strict=True):
            found.append(psnr_at_best_shift(_as_saved(image), truth, KOEHLER_BORDER))
    for method, found in scores.items():
        yield mean_row(method, found)


def psnr_at_best_shift(image: np.ndarray, truth: np.ndarray, border: int) -> float:
    """Of grey images on [0, 1], less a `border`. The image may move within that, by bilinear quarters of a pixel."""
    inside = truth[border:-border, border:-border]
    errors = correlate(image**2, np.ones_like(inside), "valid") - 2 * correlate(image, inside, "valid")
    top, left = np.clip(np.unravel_index(errors.argmin(), errors.shape), 1, 2 * border - 1)
    height, width = inside.shape
    misses = [
        (image[top + down :, left + across :][:height, :width] - inside).ravel()
        for down, across in product(_NEIGHBOURS, repeat=2)
    ]
    # A blend of the nine neighbouring shifts misses by the same blend of their misses.
    products = np.inner(misses, misses) / inside.size
    shares = np.maximum(0, 1 - abs(_NEIGHBOURS - _QUARTERS[:, None]))
    blends = np.kron(shares, shares)
    return float(-10 * np.log10(np.einsum("bi,ij,bj->b", blends, products, blends).min()))


def _as_saved(image: np.ndarray) -> np.ndarray:
    """In 8 bits, as grey on [0, 1]."""
    return np.asarray(Image.fromarray(np.round(image).clip(0, 255).astype(np.uint8)).convert("L")) / 255
