"""Cost against size, for whole `deblur` commands on a colour photograph."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage.data import astronaut

from lab.benchmark.data import Data
from lab.benchmark.timing import RESTORE, measure_command
from pnp import io

_KERNEL = "motion:15,30"


def _deblur(data: Data, height: int, width: int, iterations: int | None = None) -> dict[str, Any]:
    mirrored = np.pad(astronaut(), ((0, 512), (0, 512), (0, 0)), "symmetric").astype(np.float32)
    piece = fftconvolve(mirrored, io.read_kernel(_KERNEL)[..., None], "same", (0, 1))
    piece = (piece + np.random.default_rng(0).normal(0, 2, piece.shape)).clip(0, 255).round().astype(np.uint8)
    photo = np.tile(piece, (height // 1024 + 1, width // 1024 + 1, 1))[:height, :width]
    flags = ["--kernel", _KERNEL, "--quiet", "--device", str(data.device)] + ["--iterations", str(iterations)] * bool(
        iterations
    )
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(photo).save(source := Path(folder, "in.tif"))
        timing = measure_command([*RESTORE, "deblur", source, "-o", Path(folder, "out.tif"), *flags], 1, warm=False)
    size = {"megapixels": height * width / 1e6, "iterations": iterations or "automatic"}
    return size | {"seconds": timing.seconds, "peak MB": round(timing.megabytes or 0)}


def size(data: Data) -> Iterator[dict[str, Any]]:
    return (_deblur(data, *shape) for shape in ((400, 600), (1265, 1897), (4000, 6000)))


def length(data: Data) -> Iterator[dict[str, Any]]:
    return (_deblur(data, 400, 600, iterations) for iterations in (10, 100))


PROTOCOLS = {"size": size, "length": length}
