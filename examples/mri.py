"""Reconstruct an image from eight coils and a third of the lines of k-space."""

import numpy as np
import torch
from common import sample, show

import pnp
from pnp.operators import Fourier

rng = np.random.default_rng(0)
truth = sample("phantom").reshape(128, 2, 128, 2).mean((1, 3))
rows, columns = np.indices(truth.shape) - 64

positions = (rows + 1j * columns) / 64
ring = 1.3 * np.exp(2j * np.pi * np.arange(8) / 8)
coils = np.array([1 / (positions - place) for place in ring])
coils /= np.linalg.norm(coils, axis=0)
sampled = (rows % 4 == 0) | (abs(rows) < 8)  # the full centre is what the coil maps are found from
kspace = Fourier(sampled)(torch.tensor(coils * truth)).numpy()
kspace += sampled * (rng.normal(scale=0.003, size=(*kspace.shape, 2)) @ [1, 1j])

restored = abs(pnp.mri(kspace).image)  # the image is complex

coil_images = Fourier(sampled).adjoint(torch.tensor(kspace)).numpy()
show({"zero-filled": np.linalg.norm(coil_images, axis=0), "mri": restored}, truth)
