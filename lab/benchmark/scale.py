"""Cost against size, for whole `deblur` commands on a colour photograph, and for cone-beam CT."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import convolve
from skimage.data import astronaut

import pnp
from lab.benchmark import cone, speed_dense
from lab.benchmark.data import Data
from lab.benchmark.release import beside_release
from lab.benchmark.scoring import Row, Rows
from lab.benchmark.timing import RESTORE, measure, measure_command
from pnp import io
from pnp.automatic.options import Choices
from pnp.tasks.image.blind.search import find_kernel

KERNEL = "motion:15,30"
SIGMA = 2  # on 0–255
SHAPES = ((400, 600), (1265, 1897), (4000, 6000))  # 0.24, 2.4 and 24 megapixels


def size(data: Data) -> Rows:
    for height, width in SHAPES:
        yield _deblur(data, height, width)


def length(data: Data) -> Rows:
    for iterations in (10, 100):
        yield _deblur(data, *SHAPES[0], iterations)


def blind(data: Data) -> Rows:
    """What finding the kernel adds, on a shaken 800² photograph and on 12 megapixels."""
    for photo in (io.read_image(data.path("shaken/koehler/Blurry2_4.png")).pixels, _blurred_photo(3000, 4000)):
        pnp.deblur(photo[:160, :160], io.read_kernel(KERNEL), device=data.device)  # loads the networks
        whole = measure(partial(pnp.deblur, photo, device=data.device), repeats=1, warm=False)
        given = measure(partial(pnp.deblur, photo, whole.value.kernel, device=data.device), repeats=1, warm=False)
        # On a large image, the difference of those two runs is less than their scatter.
        planes = torch.tensor(photo).movedim(-1, 0).float()
        search = measure(partial(find_kernel, planes, None, False, False, Choices()), repeats=1, warm=False)
        yield {
            "megapixels": photo[..., 0].size / 1e6,
            "finding, seconds": whole.seconds - given.seconds,
            "deblurring, seconds": given.seconds,
            "ratio": whole.seconds / given.seconds - 1,
            "the search alone, seconds": search.seconds,
        }


def _deblur(data: Data, height: int, width: int, iterations: int | None = None) -> Row:
    flags = ["--kernel", KERNEL, "--quiet", "--device", str(data.device)]
    if iterations:
        flags += ["--iterations", str(iterations)]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.tif")
        Image.fromarray(_blurred_photo(height, width)).save(source)
        command = [*RESTORE, "deblur", source, "-o", Path(folder, "out.tif"), *flags]
        timing = measure_command(command, repeats=1, warm=False)
    return {
        "megapixels": height * width / 1e6,
        "iterations": iterations or "automatic",
        "seconds": timing.seconds,
        "peak MB": round(timing.megabytes or 0),
    }


def _blurred_photo(height: int, width: int) -> np.ndarray:
    """Tiled from a photograph and its mirror images, which meet without an edge."""
    photo = astronaut()
    side = len(photo)
    mirrored = np.pad(photo, ((0, side), (0, side), (0, 0)), "symmetric").astype(np.float32)
    tile = convolve(mirrored, io.read_kernel(KERNEL)[..., None], mode="wrap")
    tile = tile + np.random.default_rng(0).normal(0, SIGMA, tile.shape)
    tile = tile.clip(0, 255).round().astype(np.uint8)
    repeats = (height // len(tile) + 1, width // len(tile) + 1, 1)
    return np.tile(tile, repeats)[:height, :width]


PROTOCOLS = {
    "size": size,
    "length": length,
    "blind": blind,
    "release": partial(beside_release, sizes="small"),
    "release-large": partial(beside_release, sizes="large"),
    "cone": cone.scale,
    "dense-stack": speed_dense.stack,
}
