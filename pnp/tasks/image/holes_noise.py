"""The level of white noise in an image that has holes everywhere."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.bands import with_shared_bands
from pnp.automatic.cross_validation import TrialSolver, cross_validate
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.search import best_octave
from pnp.automatic.splits import random_splits
from pnp.automatic.tiling import middle
from pnp.noise.models import Noise
from pnp.noise.scattered import scattered_noise
from pnp.operators import Identity
from pnp.tasks.image.rules import holes

_HARMLESS = 0.01  # a σ that is too high does no harm below this
_TRIAL_SIDE = 96
_TRIAL_STEPS = 16

_PLAIN_NOISE = 0.015  # beside a fill that has none, such noise shows as speckle
_LEAST_MISSING = 0.25  # of the values; fewer are faults in an image that is to stay as it is
_REACH = 3  # pixels
_NEARLY_ALL = 0.9


@torch.no_grad()
def noise_under_holes(y: Tensor, known: Tensor) -> float:
    """σ in the `known` values of an image of (C, H, W), in working units.

    In a mosaic, each band alone takes for noise the detail that the others explain. So there, lower levels are tried
    on values that are left out.
    """
    sigma = scattered_noise(y.numpy(force=True), known.numpy(force=True))
    if sigma <= _HARMLESS or (known == known[0]).all():
        return sigma
    y, known = middle(y, _TRIAL_SIDE), middle(known, _TRIAL_SIDE)
    splits = random_splits(with_shared_bands(Measurement(Identity(y.shape[1:]), y * known, weights=known)), most=1)
    if not splits:
        return sigma
    trial = TrialSolver(Choices(iterations=_TRIAL_STEPS))

    def restore(octave: int, kept: Measurement) -> Tensor:
        level = sigma * 2**octave
        return trial(replace(kept, noise=Noise(level), rule=holes.rule(level, "cnn")), "cnn")

    lowest = math.floor(math.log2(_HARMLESS / sigma))
    return sigma * 2 ** best_octave(cross_validate(restore, splits).error, lowest, 0)


def is_noisy_sampling(y: Tensor, known: Tensor, sigma: float) -> bool:
    """Whether the known values are noisy samples all over the image, and no picture of their own that could be kept."""
    if sigma < _PLAIN_NOISE or known.count_nonzero() > (1 - _LEAST_MISSING) * known.numel():
        return False
    is_near_hole = F.max_pool2d((~known).float(), 2 * _REACH + 1, stride=1, padding=_REACH)
    if is_near_hole.mean() < _NEARLY_ALL:
        return False
    return scattered_noise(y.numpy(force=True), known.numpy(force=True), cautious=True) >= _PLAIN_NOISE
