"""Denoising."""

from typing import Any, Unpack

import numpy as np

from pnp.solvers import Result
from pnp.tasks.arrays import each_image
from pnp.tasks.imaging import Imaging
from pnp.tasks.options import Choices, Options
from pnp.tasks.tiles import TILE


def denoise(image: Any, *, noise: str = "gaussian", tile: int = TILE, **options: Unpack[Options]) -> Result:
    """Remove noise from an image, or from each slice of a stack. `noise` and `tile` are as in `deblur`."""
    imaging = Imaging(np.ones((1, 1)), False, noise, (1, 1), tile, Choices(**options))
    return each_image(image, 2, lambda x, _: imaging.restore(x, image))
