"""Remove photon noise, without saying what it is or how strong."""

import numpy as np
from common import sample, show

import pnp

truth = sample("camera")
peak = 40  # photons in a white pixel
counts = np.random.default_rng(0).poisson(peak * truth)

result = pnp.denoise(counts)

print("The noise was taken as", result.settings["noise"])
restored = result.image / peak  # a result has the units of its input
show({"counts": counts / peak, "denoise": restored}, truth)
