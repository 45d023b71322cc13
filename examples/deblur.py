"""Undo a motion blur whose kernel is not known."""

import numpy as np
from common import sample, show
from scipy.signal import fftconvolve

import pnp

scene = sample("astronaut")
kernel = pnp.io.read_kernel("motion:15,30")  # 15 pixels long, at 30°
blurred = fftconvolve(scene, kernel[..., None], "valid", axes=(0, 1))
blurred += np.random.default_rng(0).normal(scale=0.01, size=blurred.shape)

restored = pnp.deblur(blurred).image  # or pnp.deblur(blurred, kernel), if you have it

margin = len(kernel) // 2  # as in a camera, the scene goes on past the frame
truth = scene[margin:-margin, margin:-margin]
show({"blurred": blurred, "deblur": restored}, truth)
