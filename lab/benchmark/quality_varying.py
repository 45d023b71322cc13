"""The quality protocols on blur that varies over the frame. Their numbers define them, and none is tuned."""

import numpy as np
from scipy import ndimage

import pnp
from lab.benchmark import camera
from lab.benchmark.data import Data
from lab.benchmark.quality_shaken import psnr_at_best_shift
from lab.benchmark.scoring import Rows, clipped_psnr, mean_row
from pnp import io

_MARGIN = 16  # pixels of the scene beyond the frame; as many are not scored
_PHOTOGRAPHS = range(0, 48, 8)
_FOCUS_PAIRS = ("01_A", "03_B", "05_A", "10_B", "14_A", "18_B")  # the one that is deblurred


def rolled(data: Data) -> Rows:
    scores = []
    for number in _PHOTOGRAPHS:
        rng = np.random.default_rng(number)
        scene = io.read_image(data.path(f"images/cbsd68-part/{number:04}.png")).pixels / 255
        truth = camera.luma(scene[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN])
        poses = camera.turns(rng, truth.shape, lengths=(8, 25), rolls=(0.5, 1))
        photo = camera.developed(rng, camera.shaken(camera.to_light(scene), poses, _MARGIN))
        restored = pnp.deblur(photo, gamma="srgb", device=data.device).image
        scores.append([psnr_at_best_shift(camera.luma(each / 255), truth, _MARGIN) for each in (photo, restored)])
    return _rows(scores)


def focus(data: Data, refocus: bool = False) -> Rows:
    scores = []
    for name in _FOCUS_PAIRS:
        other = name[:-1] + ("B" if name.endswith("A") else "A")
        photo, rest = (io.read_image(data.path(f"focus/{each}.jpg")).pixels for each in (name, other))
        truth = _all_in_focus(camera.luma(photo / 255), camera.luma(rest / 255))
        restored = pnp.deblur(photo, refocus=refocus, device=data.device).image
        scores.append([clipped_psnr(camera.luma(each / 255), truth) for each in (photo, restored)])
    return _rows(scores)


def _all_in_focus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each place comes from the photograph that has more detail there."""
    own, rival = (ndimage.gaussian_filter(ndimage.gaussian_laplace(each, 0.8) ** 2, 2) for each in (first, second))
    is_sharper = ndimage.gaussian_filter((own - rival) / (own + rival + 1e-6), 4) > 0
    return second + ndimage.gaussian_filter(is_sharper.astype(float), 1) * (first - second)


def _rows(scores: list[list[float]]) -> Rows:
    inputs, results = np.transpose(scores)
    yield mean_row("the input", inputs)
    yield mean_row("ours", results)
    yield mean_row("ours, the least gain", (results - inputs).min(), "dB")
