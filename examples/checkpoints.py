"""Give one task three priors: total variation, and the networks of two files."""

import numpy as np
from common import ROOT, sample, show

import pnp

truth = sample("astronaut")[24:184, 56:216]
noisy = truth + np.random.default_rng(0).normal(scale=0.12, size=truth.shape)

with_tv = pnp.denoise(noisy, prior="tv").image
# Any DnCNN, FFDNet or DRUNet file goes in the same way. A grey network is fitted to colour for you.
with_grey = pnp.denoise(noisy, checkpoint=ROOT / "models" / "grey.safetensors").image
restored = pnp.denoise(noisy, checkpoint=ROOT / "models" / "colour.safetensors").image

show({"noisy": noisy, "TV": with_tv, "grey network": with_grey, "colour network": restored}, truth)
