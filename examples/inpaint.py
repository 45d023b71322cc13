"""Fill in scratches and lost pixels."""

import numpy as np
from common import sample, show

import pnp

truth = sample("cat")[48:208, 48:208]
rows, columns = np.indices(truth.shape[:2])
scratches = (rows + 2 * columns) % 80 < 8
lost = np.random.default_rng(0).random(scratches.shape) < 0.5
missing = scratches | lost
damaged = np.where(missing[..., None], 0, truth)

restored = pnp.inpaint(damaged, missing).image

show({"damaged": damaged, "inpaint": restored}, truth)
