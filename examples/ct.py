"""Reconstruct a slice from 30 views, about an axis that is off the detector's middle."""

import numpy as np
import torch
from common import sample, show

import pnp
from pnp.operators import Radon

truth = sample("phantom").reshape(128, 2, 128, 2).mean((1, 3))
angles = np.arange(0, 180, 6)  # degrees
scanner = Radon(truth.shape, angles, bins=140, center=72.0)
sinogram = scanner(torch.tensor(truth)).numpy()
sinogram += np.random.default_rng(0).normal(scale=0.1, size=sinogram.shape)

result = pnp.ct(sinogram, angles, size=128)

print(f"The axis was found at bin {result.settings['center']:.2f}")
restored = result.image
plain = pnp.ct(sinogram, angles, size=128, solver="fbp").image
show({"back-projection": plain, "ct": restored}, truth)
