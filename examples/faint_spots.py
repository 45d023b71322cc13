"""Watch a prior erase what is really there: spots that fade from left to right, under noise."""

import numpy as np
from common import show

import pnp

rows, columns = np.indices((96, 96))
spots = np.hypot(rows % 16 - 7.5, columns % 16 - 7.5) < 2.5
contrast = 0.32 / 1.7 ** (columns // 16)
truth = 0.35 + spots * contrast
noisy = truth + np.random.default_rng(0).normal(scale=0.1, size=truth.shape)

result = pnp.denoise(noisy)

print("Doubts:", result.doubts)
restored = result.image
show({"noisy": noisy, "denoise": restored}, truth, black=0.2, white=0.7)
