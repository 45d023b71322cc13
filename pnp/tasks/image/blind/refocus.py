"""Defocus that differs from place to place. The judge tries disks of many radii, and each place takes its best."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pnp.networks.judge import SHARPEST
from pnp.networks.judge_evidence import CELL
from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.defocus import Round
from pnp.tasks.image.blind.find import Found, left_alone
from pnp.tasks.image.blind.judge import INVISIBLE, Judge, covering_boxes, opinion_on
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.pyramid import RATIO
from pnp.tasks.image.kernel_grid import Box

_RADII = tuple(np.geomspace(1.4, 11, 10).tolist())  # pixels of the copy that is judged
_MOST_PIXELS = 800 * 800  # of that copy
_RIM = 0.15  # the softness of a disk's rim, over its radius
# The best of many guesses at a gain is too high, and the more so the more it changes. Chosen on simulated photographs.
_CAUTION = 0.5
_MOST_RADIUS = 2.4  # times the width that a place shows beyond the lens's; a disk's own is twice its width
_IN_FOCUS = 0.25  # of the contrast; the sharpest so much shows the lens's own softness, which is no defocus
_SOFTEST_LENS = 1.0  # pixels; or else nothing is in focus
_MOST_KERNELS = 41  # a side
_VOTING = 0.8  # of the spacing of the kernels: the distance over which a place's gains are pooled


def find_focus(photo: Photograph, check: Callable[[], None]) -> Found:
    judge = Judge(photo)
    levels = judge.level_for(math.sqrt(photo.light.numel() / _MOST_PIXELS))
    small = photo.smaller(levels)
    counts = [min(side // CELL + 1, _MOST_KERNELS) for side in small.shape]
    boxes = covering_boxes(small.shape)
    gains = [np.full(counts, 0.1 * INVISIBLE**2)]  # of leaving a place as it is
    plain, shown = opinion_on(small, boxes, kernels.point()[None, None])
    lens_width = _lens_width(plain.width.exp() - SHARPEST, shown.contrast)
    widths = (np.exp(_pooled(plain.width, boxes, small.shape, counts)) - SHARPEST).clip(lens_width)
    apparent_widths = np.sqrt(widths**2 - lens_width**2)
    for radius in _RADII:
        check()
        opinion, evidence = opinion_on(small, boxes, _disk(radius)[None, None])
        gain = _pooled(opinion.before - opinion.after - _CAUTION * evidence.change, boxes, small.shape, counts)
        gains.append(np.where(radius < _MOST_RADIUS * apparent_widths, gain, 0))
    choices = np.argmax(gains, 0)
    if not choices.any():
        return left_alone(judge)

    radii = RATIO**levels * np.array([0, *_RADII])[: choices.max() + 1]
    disks = [kernels.point(), *map(_disk, radii[1:])]
    bank = torch.stack([kernels.with_side(disk, len(disks[-1])) for disk in disks])
    report = {"blur": "varying defocus", "blur_radius": round(float(np.median(radii[choices[choices > 0]])), 2)}
    return Found.of(bank[choices], report)


def _lens_width(widths: Tensor, contrasts: Tensor) -> float:
    weights = contrasts.double().numpy().ravel() + np.finfo(float).tiny
    sharpest = np.quantile(widths.numpy().ravel(), _IN_FOCUS, weights=weights, method="inverted_cdf")
    return float(np.clip(sharpest, 0, _SOFTEST_LENS))


def _disk(radius: float) -> Tensor:
    return Round(radius, _RIM * radius).kernel()


def _pooled(cells: Tensor, boxes: list[Box], shape: tuple[int, ...], counts: list[int]) -> np.ndarray:
    """The mean of the boxes' cells around each kernel of the grid."""
    sums = np.zeros(counts)
    weights = np.zeros(counts)
    for values, box in zip(cells.numpy(), boxes, strict=True):
        shares = []
        for span, side, count in zip(box, shape, counts, strict=True):
            middles = (np.arange(span.start, span.stop, CELL) + CELL / 2) * (count - 1) / side
            shares.append(np.exp(-((np.subtract.outer(np.arange(count), middles) / _VOTING) ** 2) / 2))
        down, across = shares
        sums += down @ values @ across.T
        weights += np.outer(down.sum(1), across.sum(1))
    return sums / weights
