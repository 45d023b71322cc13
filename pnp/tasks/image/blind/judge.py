"""What a kernel would gain, as a network expects it that has seen thousands of simulated photographs.

It is shown a quick deconvolution, and answers for each cell. So the parts of a photograph are separate witnesses,
and how well they agree says how sure the verdict is.
"""

import math
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from pnp.networks.judge import SHARPEST, Opinion, bundled_judge
from pnp.networks.judge_evidence import CELL, Evidence, evidence_of
from pnp.operators import Gradient, VaryingBlur
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.operators.varying_blur import typical_kernel
from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.parts import spread_boxes
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.pyramid import RATIO
from pnp.tasks.image.kernel_grid import Box, KernelGrid

BLOCK = 128  # pixels a side, as the network was trained
INVISIBLE = 1.5 / 255  # is added to every error

_WIDEST = 7.0  # pixels, as a standard deviation; a wider kernel is judged in a smaller copy
_FURTHEST = 30  # pixels; and so is one whose tail reaches further
_LEAST_SIDE = 96  # of that copy
_DISCOUNT = 2.0  # dB for each doubling; it was chosen on the first seed of the sweep
_MOST_BLOCKS = 20
_RIM = 8  # pixels of the frame, which show its own ringing
_WITNESS = 2  # cells a side
_FLAT = 0.3  # of the mean contrast; a square with so much counts half
_LEAST_COUNTED = 0.3  # of the squares
_LEAST_PENALTY = 0.008
_USUAL_STEP = 0.25  # between pixels, over the photograph's standard deviation
_MEDIAN_OF_FINEST = 6 * 0.6745  # the second difference along both axes, of noise with σ = 1


class Verdict(NamedTuple):
    """With one entry for each small square that was looked at."""

    before: np.ndarray  # mean square errors
    after: np.ndarray
    widths: np.ndarray  # of the true blur, as standard deviations in the photograph's own pixels
    edges: np.ndarray  # from 0 where a square is flat, to 1 where it has more than the usual contrast
    discount: float = 0.0  # dB

    @property
    def gain(self) -> float:
        """In dB."""
        return 10 * math.log10((self.before.mean() + INVISIBLE**2) / (self.after.mean() + INVISIBLE**2)) - self.discount

    @property
    def agreement(self) -> float:
        """The share of all change in the squares' errors that is for the better."""
        changes = self.before - self.after
        return float(changes.clip(0).sum() / (abs(changes).sum() + 1e-30))

    def share_wider_than(self, width: float) -> float:
        return float(np.average(self.widths > width, weights=self.edges))

    def width(self) -> float:
        return float(np.quantile(self.widths, 0.5, weights=self.edges, method="inverted_cdf"))


class Judge:
    def __init__(self, photo: Photograph) -> None:
        self.photo = photo
        self._boxes = cache(lambda levels: _boxes_to_judge(photo.smaller(levels)))

    def verdict(self, kernel: Tensor) -> Verdict:
        """On a kernel or a grid.

        A search can find a kernel that turns the scene's own lines into points, and so looks right. But such a kernel
        is far wider than the blur that the photograph shows by itself, and is discounted for that.
        """
        width = width_of(kernel)
        levels = self.level_for(max(width / _WIDEST, kernels.reach(kernel) / _FURTHEST))
        excess = math.log2(max(width / (2 * max(self.apparent_width, 0) + SHARPEST), 1))
        return self.verdict_at(levels, kernel)._replace(discount=_DISCOUNT * excess)

    @cached_property
    def apparent_width(self) -> float:
        """With no kernel in mind: in the first copy in which the blur is not too wide to be seen."""
        levels = 0
        while True:
            width = self.verdict_at(levels, kernels.point()).width()
            smaller = self.level_for(RATIO ** (levels + 1.5))
            if width < RATIO**levels * _WIDEST / 2 or smaller == levels:
                return width
            levels = smaller

    def verdict_at(self, levels: int, kernel: Tensor) -> Verdict:
        """The network's own, in a copy that is so many levels smaller."""
        grid = kernel.view((1,) * (4 - kernel.ndim) + kernel.shape)
        if levels:
            grid = kernels.zoomed(grid, RATIO**-levels)
        photo = self.photo.smaller(levels)
        opinion, evidence = opinion_on(photo, self._boxes(levels), grid)
        counts = _far_from_highlights(photo, self._boxes(levels), kernels.reach(grid))
        before, after, width, contrast = (
            F.avg_pool2d(each, _WITNESS)[counts].double().numpy() for each in (*opinion[:3], evidence.contrast)
        )
        widths = RATIO**levels * (np.exp(width) - SHARPEST)
        return Verdict(before, after, widths, (contrast + 1e-12) / (contrast + _FLAT * contrast.mean() + 1e-12))

    def level_for(self, reduction: float) -> int:
        """The first that is so many times as small, unless that leaves too little."""
        most = math.floor(math.log(min(self.photo.shape) / _LEAST_SIDE, RATIO))
        return max(min(math.ceil(math.log(max(reduction, 1), RATIO)), most), 0)


def width_of(kernel: Tensor) -> float:
    """Of a kernel, or a grid's typical one, along its longest axis."""
    return kernels.widths(torch.from_numpy(typical_kernel(kernel.numpy())))[1]


def covering_boxes(shape: tuple[int, ...], rim: int = 0) -> list[Box]:
    side = min(BLOCK, (min(shape) - 2 * rim) // CELL * CELL)
    spans = []
    for length in shape:
        starts = np.linspace(rim, length - rim - side, math.ceil((length - 2 * rim) / side)).astype(int)
        spans.append([slice(start, start + side) for start in starts])
    return [(rows, columns) for rows, columns in product(*spans)]


def _boxes_to_judge(photo: Photograph) -> list[Box]:
    boxes = covering_boxes(photo.shape, _RIM)
    if len(boxes) <= _MOST_BLOCKS:
        return boxes
    return spread_boxes(photo.level(), boxes[0][0].stop - boxes[0][0].start, _MOST_BLOCKS)


def _far_from_highlights(photo: Photograph, boxes: list[Box], reach: int) -> Tensor:
    """Which squares count. The quick deconvolution rings around clipped lamps, which the real one does not."""
    near = [ndimage.maximum_filter(~photo.valid[box].numpy(), 2 * reach + 1) for box in boxes]
    shares = F.avg_pool2d(torch.from_numpy(np.stack(near)).float(), _WITNESS * CELL)
    return shares <= shares.quantile(_LEAST_COUNTED)


def opinion_on(photo: Photograph, boxes: list[Box], grid: Tensor) -> tuple[Opinion, Evidence]:
    """For the cells of each box, under a grid of kernels over the photograph; and what it rests on."""
    blurs = [KernelGrid(each.numpy(), photo.shape) for each in (grid, grid.flip(2, 3))]
    margin = grid.shape[-1] // 2 + CELL
    if len(boxes) * (BLOCK + 2 * margin) ** 2 > photo.light.numel():  # the whole is less work than the boxes
        whole = _deconvolutions(photo, (slice(0, None), slice(0, None)), blurs)
        images = [whole[:, *box] for box in boxes]
    else:
        images = []
        for box in boxes:
            rows, columns = (slice(max(span.start - margin, 0), span.stop + margin) for span in box)
            top, left = (min(span.start, margin) for span in box)
            side = box[0].stop - box[0].start
            images.append(_deconvolutions(photo, (rows, columns), blurs)[:, top : top + side, left : left + side])
    valid = torch.stack([photo.valid[box] for box in boxes])
    local = torch.from_numpy(np.stack([blurs[0].at_middle(*box) for box in boxes])).float()
    evidence = evidence_of(torch.stack(images), valid, local)
    return bundled_judge()(evidence), evidence


def _deconvolutions(photo: Photograph, box: Box, blurs: list[KernelGrid]) -> Tensor:
    """A part as a screen shows it, and then its deconvolution by each blur."""
    light = photo.light[box]
    results = [_deconvolved(light, photo.valid[box], blur.from_corner(box[0].start, box[1].start)) for blur in blurs]
    return photo.shown(torch.stack([light, *results]))


def least_penalty(light: Tensor) -> float:
    """Of the quick deconvolution, which the network was trained with."""
    finest = light.diff(n=2, dim=-1).diff(n=2, dim=-2)
    noise = float(finest[..., ::2, ::2].abs().median()) / _MEDIAN_OF_FINEST
    return _LEAST_PENALTY + (noise / (_USUAL_STEP * float(light.std()) + 1e-4)) ** 2


def wiener_penalty(roughness: Tensor, least: float) -> Tensor:
    return least * (1 + 2 * roughness)


def _deconvolved(light: Tensor, valid: Tensor, grid: KernelGrid) -> Tensor:
    margin = grid.kernels.shape[-1] // 2 + 1
    window = Window([fast_size(side + 2 * margin, 2) for side in light.shape], light.shape, (margin, margin))
    A = grid.behind(window, *map(np.arange, light.shape))
    _, blur = A.factors()
    assert isinstance(blur, VaryingBlur)
    least = least_penalty(light)
    penalty = cache(lambda shape: wiener_penalty(Gradient(shape).normal_spectrum(light), least))
    misfit = valid * (light - A(window.first_guess(light)))
    return light + window(blur.wiener(window.adjoint(misfit), penalty))
