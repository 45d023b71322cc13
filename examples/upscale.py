"""Enlarge an image twice, beside bicubic interpolation."""

import numpy as np
from common import sample, show
from PIL import Image

import pnp


def resized(image: np.ndarray, side: int) -> np.ndarray:
    return np.array(Image.fromarray(image).resize((side, side), Image.Resampling.BICUBIC))


truth = sample("camera")[24:152, 64:192]
small = resized(truth, 64)

restored = pnp.upscale(small, 2).image

show({"bicubic": resized(small, 128), "upscale": restored}, truth)
