"""The generalised Anscombe transform, which evens out the noise of counts, and its exact unbiased inverse.

Counts are in photons, with the read noise's variance added, so that their variance equals their mean.
See Mäkitalo and Foi, "Optimal inversion of the generalized Anscombe transformation for Poisson-Gaussian
noise", 2013.
"""

import math

import numpy as np
import torch
from scipy.special import gammaln, xlogy
from torch import Tensor

from pnp._tensors import constant, ratio

_SHIFT = 3 / 8
_BRIGHTEST = 60  # photons; beyond this the inverse's correction no longer changes
_LEVELS = 200
_MOST_COUNTS = 130  # nine standard deviations above the brightest level
_READ_NOISE_NODES = 41


def transform(counts: Tensor) -> Tensor:
    """Its noise has about unit variance."""
    return 2 * (counts + _SHIFT).clamp_min(torch.finfo(counts.dtype).tiny).sqrt()


def counts_of(root: Tensor) -> Tensor:
    """Undoes `transform`."""
    return root**2 / 4 - _SHIFT


def transformed_level(counts: float) -> float:
    return 2 * math.sqrt(max(counts, 0) + _SHIFT)


def mean_counts(root: Tensor, read_variance: float) -> Tensor:
    """The mean of the counts whose `transform` values have the mean `root`. Squaring alone would fall short."""
    roots, corrections = (constant(column, root) for column in _corrections(read_variance))
    inside = root.clamp(roots[0], roots[-1])
    above = torch.searchsorted(roots, inside.detach().contiguous()).clamp_(1, len(roots) - 1)
    share = ratio(inside - roots[above - 1], roots[above] - roots[above - 1])  # under strong read noise, some are equal
    correction = corrections[above - 1].lerp(corrections[above], share)
    return (root.clamp_min(0) ** 2 / 4 + correction).clamp_min(0)


def _corrections(read_variance: float) -> tuple[np.ndarray, np.ndarray]:
    """For each of some levels of light, the mean root, and what the mean count has over a quarter of its square."""
    lights = _BRIGHTEST * np.linspace(0, 1, _LEVELS)[:, None] ** 2
    photons = np.arange(_MOST_COUNTS)
    chances = np.exp(xlogy(photons, lights) - lights - gammaln(photons + 1))
    deviations, weights = np.polynomial.hermite_e.hermegauss(_READ_NOISE_NODES)
    counts = photons[:, None] + read_variance + math.sqrt(read_variance) * deviations
    roots = chances @ transform(torch.from_numpy(counts)).numpy() @ (weights / weights.sum())
    return roots, lights[:, 0] + read_variance - roots**2 / 4
