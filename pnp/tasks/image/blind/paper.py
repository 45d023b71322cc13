"""The last rounds for the kernel of a page, with the unrolled network in the place of strong edges.

Strokes are a pixel or two wide, so strong edges draw them badly, and the kernel takes up the difference. The network
draws them well. It would also explain a kernel's errors by faint ghosts, but nothing is brighter than the paper.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp.noise.white import noise_level
from pnp.operators import Blur
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.solvers import unrolled
from pnp.tasks.image.blind.edges import equations_of, gradient_of
from pnp.tasks.image.blind.kernels import centred, point, reach, tidied, with_side
from pnp.tasks.image.blind.pyramid import Level

# These numbers were chosen on simulated pages.
_ROUNDS = 10
_FIRST_FACTOR, _LAST_FACTOR = 5, 1.5  # of the noise; a network that is told of more leaves more to the kernel
_LEAST_NOISE = 1 / 255
_CONTRAST = 0.12  # the standard deviation that the network is shown
_PAPER = 0.85  # and the level of the paper
_OVERSHOOT = 0.6  # of each round's change, since the page follows the kernel and hides most of its error
_GROWTH = 3  # pixels, on each side of the support
_SHADING_WIDTH = 24  # pixels, like the next
_GRAIN = 1.5
_FAINT_INK = 0.25  # of the restored page's standard deviation
_LEAST_CLEAN = 2 / 3  # of the pixels
_LEAST_CLEANED = 0.1  # of them; other scenes, and sharp pages, gain less
_LEAST_LEAD = 0.05  # over no blur, in the likelihood's cost
_GRID = 8  # the network's


class Cleaning(NamedTuple):
    kernel: Tensor
    is_proven: bool  # or else the page is smudged, but perhaps by another blur


def cleaning_of(page: Level, kernel: Tensor, check: Callable[[], None]) -> Cleaning | None:
    """None unless the kernel turns smudges into clean paper. The page is one part, as `ink_of` gives it."""
    light = _PAPER + page.parts[0] * (_CONTRAST / page.parts.std())
    noise = max(noise_level(light[None].numpy()), _LEAST_NOISE)
    margin = reach(kernel) + _GROWTH
    shape = [fast_size(side + 2 * margin + _GRID, _GRID) for side in light.shape]
    window = Window(shape, light.shape, (margin, margin))
    is_seen = window.adjoint(page.valid[0].float()) > 0

    def restored(kernel: Tensor, factor: float) -> Tensor:
        check()
        return unrolled(window @ Blur(kernel, shape), light, factor * noise).image

    kernel = with_side(kernel, 2 * margin + 1)
    scene = restored(kernel, _FIRST_FACTOR)
    if not _is_cleaned(light, window(scene), least_share=0):
        return None
    for factor in np.geomspace(_FIRST_FACTOR, _LAST_FACTOR, _ROUNDS + 1)[1:]:
        data = torch.where(is_seen, window.adjoint(light), Blur(kernel, shape)(scene))
        equations = equations_of(gradient_of(scene.clamp_max(_PAPER)[None]), data[None], len(kernel))
        solution = equations.solution(kernel, spread=0.003, smoothness=0.002)
        ahead = kernel.lerp(solution / solution.sum(), 1 + _OVERSHOOT).clamp_min(0)
        kernel = tidied(ahead, faintest=0.03, haze=0.035)
        scene = restored(kernel, factor)
    # These rounds make even a wrong kernel leave clean paper, so it has to be likely too.
    lead = page.likelihood.cost(point()) - page.likelihood.cost(kernel)
    return Cleaning(centred(kernel), _is_cleaned(light, window(scene), _LEAST_CLEAN) and lead > _LEAST_LEAD)


def ink_of(light: Tensor) -> Tensor:
    """0 on the paper, however that is lit, and negative in the ink, whether that is dark or bright."""
    values = light.numpy()
    if np.median(values - ndimage.gaussian_filter(values, _SHADING_WIDTH)) < 0:
        values = -values
    brightest = ndimage.maximum_filter(ndimage.gaussian_filter(values, _GRAIN), _SHADING_WIDTH)
    return torch.from_numpy(values - ndimage.gaussian_filter(brightest, _SHADING_WIDTH))


def _is_cleaned(light: Tensor, scene: Tensor, least_share: float) -> bool:
    least = _PAPER - _FAINT_INK * scene.std()
    before, after = (float((image > least).float().mean()) for image in (light, scene))
    return after > max(before + _LEAST_CLEANED, least_share)
