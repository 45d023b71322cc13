"""The average of a slice and its neighbours, where they show the same thing.

Each has been denoised alone first. Those results give the motion and the likeness, and the noisy data are averaged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np


@dataclass
class Tuned:
    """Variances are over that of the noise."""

    noise_cost: float = 0.092  # beside a bias, which the denoiser will not remove as it does the noise
    chance_difference: float = 0.12  # the variance by which two results of one scene differ
    smoothing: float = 1.2  # pixels; the differences' finest part is mostly the denoiser's own error
    fine_cost: float = 0.2  # of that part, beside the rest
    flow_gain: float = 0.8  # motion is followed where it leaves no more than this share of the difference
    level: float = 0.93  # of the noise that the weights leave; interpolation has removed some too


TUNED = Tuned()

_FLOW_PATCH = 16  # pixels; a smaller one follows the noise
_FLOW_SMOOTHNESS = 40
_FLOW_WINDOW = 16  # pixels, as a Gaussian's standard deviation, like the next two
_LIKENESS_WINDOW = 2.5
_DETAIL_WIDTH = 8
_SAME_NOISE = 1.1  # the residuals of equally noisy slices differ by up to this factor
_MOST_NOISE = 1e3
_LEAST_SPAN = 1e-12
_REDUCTION = 4
_LEAST_CORRELATION = 0.6  # of two slices' detail, or they are unrelated pages


class Slice(NamedTuple):
    """Each is (C, H, W), in float32."""

    data: np.ndarray
    denoised: np.ndarray


def averaged(own: Slice, others: Sequence[Slice], sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """What to add to the data, and the share of their noise that is then left at each pixel.

    `sigma` is that noise, as (H, W). None if no other slice is related.
    """
    aligned = [_aligned(other, own, sigma) for other in others]
    slices = [own, *(each for each in aligned if _is_related(each, own, sigma))]
    if len(slices) == 1:
        return None
    # Slices may share their noise, as those of a reconstruction or a compressed film do.
    residuals = np.stack([((each.data - each.denoised) / sigma).ravel() for each in slices])
    # By einsum, since the threads of a matrix product go on spinning, on the cores that the network needs next.
    products = np.einsum("ip,jp", residuals, residuals).astype(float)
    lengths = np.sqrt(products.diagonal()) + np.finfo(np.float32).tiny
    correlations = (products / np.outer(lengths, lengths)).clip(0).astype(np.float32)
    np.fill_diagonal(correlations, 1)
    levels = (lengths / lengths[0] / _SAME_NOISE).clip(1, _MOST_NOISE).astype(np.float32)  # over the slice's own
    weights = _weights(slices, sigma, levels)
    change = sum(weight * (each.data - own.data) for weight, each in zip(weights, slices, strict=True))
    noises = weights * levels[:, None, None]
    left = np.sqrt(np.sum(noises * np.einsum("ij,jhw->ihw", correlations, noises), 0))
    return np.asarray(change), left * (TUNED.level + (1 - TUNED.level) * left**2)


def _aligned(other: Slice, own: Slice, sigma: np.ndarray) -> Slice:
    """By dense inverse search (Kroeger et al. 2016)."""
    if min(sigma.shape) < 2 * _FLOW_PATCH or max(sigma.shape) >= np.iinfo(np.int16).max:  # OpenCV's limits
        return other
    target = own.denoised.mean(0)
    source = other.denoised.mean(0)
    low, high = np.quantile(target[::2, ::2], (0.002, 0.998))
    gain = 255 / max(high - low, _LEAST_SPAN)
    as_bytes = [((plane - low) * gain).clip(0, 255).astype(np.uint8) for plane in (target, source)]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setPatchSize(_FLOW_PATCH)
    search.setPatchStride(_FLOW_PATCH // 2)
    search.setVariationalRefinementAlpha(_FLOW_SMOOTHNESS)
    flow = search.calc(as_bytes[0], as_bytes[1], np.zeros(0))

    rows, columns = np.indices(sigma.shape, np.float32)
    places = np.dstack([columns, rows])
    moved = _sampled(source, places + flow, cv2.INTER_CUBIC)
    before, after = (((plane - target) / sigma) ** 2 for plane in (source, moved))
    helps = _widely_blurred(after - TUNED.flow_gain * before, _FLOW_WINDOW) < 0
    if not helps.any():
        return other
    places += flow * helps[..., None]
    data = [_sampled(plane, places, cv2.INTER_LANCZOS4) for plane in other.data]  # which keeps the noise nearly white
    denoised = [_sampled(plane, places, cv2.INTER_CUBIC) for plane in other.denoised]
    return Slice(np.stack(data), np.stack(denoised))


def _sampled(plane: np.ndarray, places: np.ndarray, interpolation: int) -> np.ndarray:
    return cv2.remap(plane, places, np.zeros(0), interpolation, borderMode=cv2.BORDER_REFLECT)


def _is_related(other: Slice, own: Slice, sigma: np.ndarray) -> bool:
    planes = [each.denoised.mean(0) for each in (own, other)]
    first, second = ((plane - _widely_blurred(plane, _DETAIL_WIDTH)) / sigma for plane in planes)
    difference = np.mean((first - second) ** 2) - TUNED.chance_difference
    return bool(difference < (1 - _LEAST_CORRELATION) * np.mean(first**2 + second**2))


def _weights(slices: Sequence[Slice], sigma: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Those that minimise the bias of the average plus the cost of its noise, around each pixel: (slices, H, W).

    Opposite differences cancel in that bias, so a steady change from slice to slice is averaged too.
    """
    own = slices[0].denoised
    unsmoothed = [(each.denoised - own) / sigma for each in slices[1:]]
    differences = [[_blurred(plane, TUNED.smoothing)[::2, ::2] for plane in each] for each in unsmoothed]
    count = len(differences)
    biases = np.empty((count, count, *differences[0][0].shape), np.float32)
    for i, j in zip(*np.triu_indices(count), strict=True):
        products = np.mean(np.multiply(differences[i], differences[j]), 0)
        biases[i, j] = biases[j, i] = _blurred(products, _LIKENESS_WINDOW / 2)
    biases = np.moveaxis(biases, (0, 1), (2, 3)).astype(float)
    squares = biases.diagonal(0, 2, 3)
    real = np.sqrt((squares - TUNED.chance_difference).clip(0) / squares.clip(TUNED.chance_difference))
    costs = biases * real[..., None] * real[..., None, :]
    # Fine detail that is out of line would be blurred, and the smoothing hides that.
    for index, each in enumerate(unsmoothed):
        finest = _blurred(np.mean(each**2, 0), _LIKENESS_WINDOW)[::2, ::2] - squares[..., index]
        costs[..., index, index] += TUNED.fine_cost * (finest - TUNED.chance_difference).clip(0)
    costs = costs / TUNED.noise_cost + np.diag(levels[1:] ** 2)

    # Each is over the weight of the slice itself. One may be negative, where the change from slice to slice is curved.
    ratios = np.linalg.solve(costs, np.ones((count, 1)))[..., 0].astype(np.float32)
    planes = [cv2.resize(ratios[..., index], sigma.shape[::-1]) for index in range(count)]
    weights = np.stack([np.ones_like(planes[0]), *planes])
    return weights / weights.sum(0)


def _blurred(plane: np.ndarray, width: float) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), width, borderType=cv2.BORDER_REFLECT)


def _widely_blurred(plane: np.ndarray, width: float) -> np.ndarray:
    """At a reduced size, which costs far less."""
    size = plane.shape[::-1]
    small = cv2.resize(plane, [math.ceil(side / _REDUCTION) for side in size], interpolation=cv2.INTER_AREA)
    return cv2.resize(_blurred(small, width / _REDUCTION), size)
