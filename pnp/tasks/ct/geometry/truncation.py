"""Objects that reach past the detector: at one end, beside an offset axis, or at both."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant
from pnp.diagnostics import Diagnostic, doubt
from pnp.operators import Radon
from pnp.operators.geometry import Geometry
from pnp.operators.radon import radon_of
from pnp.tasks.ct.geometry.turn import is_full_turn
from pnp.tasks.ct.preprocess.sinogram import cut_ends

# All the numbers here are judgements.
_NEAR_THE_END = 0.3  # of the detector; an axis nearer to its end was put there to widen the view
_LEAST_OFFSET = 2  # bins by which one side must be longer, to show what the other misses
_WIDEST_BLEND = 32  # bins, over which a side hands over to the other
# The object's radius, over the detector's reach. Its views hardly show a larger one.
_LEAST_RADIUS = 1.15
_MOST_RADIUS = 2.2
_EDGE_BINS = 3
_COARSE_SIDE = 96  # pixels, for what lies outside the image
WIDEST_IN_A_FAN = 1.4  # times the source's distance; a wider square would reach the source

_MOSTLY_UNSEEN = doubt(
    "level-unknown",
    "The object grows no thinner towards the detector's ends, so much of it is never seen, and the image's overall "
    "level and shading are a guess; its edges still hold. Scan with a wider field, or with the axis near one end.",
)


class Extent(NamedTuple):
    """How the object and the detector meet. Lengths are in bins from the axis."""

    is_offset: bool  # the shorter side is truncated, and the longer one shows its rays half a turn later
    reach: float  # of the detector, at its longer side
    radius: float | None  # of an object that no view shows whole; a guess

    @property
    def is_truncated(self) -> bool:
        return self.is_offset or self.radius is not None

    @property
    def doubts(self) -> tuple[Diagnostic, ...]:
        if self.radius is None or self.radius < _MOST_RADIUS * self.reach:
            return ()
        return (_MOSTLY_UNSEEN,)


def width_seen(degrees: np.ndarray, center: float, bins: int) -> int:
    """In bins. A full turn about an axis near the detector's end sees twice its longer side."""
    shorter, longer = sorted([center + 0.5, bins - 0.5 - center])
    if 0 < shorter < _NEAR_THE_END * bins and is_full_turn(degrees):
        return 2 * math.ceil(longer)
    return bins


def extent_of(geometry: Geometry, sinogram: np.ndarray) -> Extent:
    sides = np.array([geometry.center + 0.5, geometry.bins - 0.5 - geometry.center])
    longer = int(sides.argmax())
    is_cut = cut_ends(sinogram)
    has_two_sides = sides.min() > 0 and np.ptp(sides) > _LEAST_OFFSET
    is_offset = bool(is_cut[1 - longer] and has_two_sides and is_full_turn(np.rad2deg(geometry.angles)))
    radius = None
    if is_cut[longer] or (is_cut.any() and not is_offset):
        radius = _radius(sinogram.mean(0), geometry.center, sides.max())
    return Extent(is_offset, float(sides.max()), radius)


def back_projection(A: Radon, y: Tensor) -> Tensor:
    """Filtered, of one (..., views, bins) slice, and with no bright rim where the object is truncated."""
    extent = extent_of(A.geometry, _as_array(y))
    if not extent.is_truncated:
        return A.fbp(y)
    continued, center = _continued(A.geometry, y, extent)
    return _like(A.geometry, A.shape, continued.shape[-1], center, pixel=1).fbp(continued)


def outside(A: Radon, y: Tensor, extent: Extent) -> Tensor:
    """About what the matter outside the image adds to each ray. The image's rim takes up what is wrong with it."""
    geometry = A.geometry
    side = A.shape[0]
    width = min(2 * (extent.radius or 0) * geometry.pitch, WIDEST_IN_A_FAN * geometry.source)
    if width <= side:
        return torch.zeros_like(y)
    pixel = width / _COARSE_SIDE
    shape = (_COARSE_SIDE, _COARSE_SIDE)
    continued, center = _continued(geometry, y.detach(), extent)
    window = 2 * round(pixel / geometry.pitch) + 1
    smooth = F.avg_pool1d(continued, window, 1, window // 2)
    coarse = _like(geometry, shape, smooth.shape[-1], center, pixel).fbp(smooth).clamp_min(0)

    places = abs(np.arange(_COARSE_SIDE) - (_COARSE_SIDE - 1) / 2) * pixel
    inside = np.clip((side / 2 - places) / pixel + 0.5, 0, 1)  # the share of each coarse pixel
    is_outside = (1 - np.outer(inside, inside)) * (np.hypot(places[:, None], places) < width / 2)
    return _like(geometry, shape, geometry.bins, geometry.center, pixel)(coarse * constant(is_outside, y))


def _as_array(y: Tensor) -> np.ndarray:
    return y.detach().cpu().numpy().reshape(y.shape[-2:])


def _radius(mean_view: np.ndarray, center: float, reach: float) -> float:
    """Of the uniform disc that fits best, whose line integrals p have p² ∝ radius² − s²."""
    squares = (np.arange(len(mean_view)) - center) ** 2
    is_outer = squares >= np.median(squares)  # what lies in the middle says nothing of the width
    design = np.stack([np.ones_like(squares), -squares], axis=1)
    height, fall = np.linalg.lstsq(design[is_outer], mean_view[is_outer].astype(float) ** 2)[0]
    radius = math.inf
    if fall > 0:
        radius = math.sqrt(max(height, 0) / fall)
    return float(np.clip(radius, _LEAST_RADIUS * reach, _MOST_RADIUS * reach))


def _continued(geometry: Geometry, y: Tensor, extent: Extent) -> tuple[Tensor, float]:
    """Each view continued as a disc's would be, and weighted to count each line alike; and the axis in those."""
    added = 0
    if extent.radius is not None:
        added = math.ceil(extent.radius)
        shorter = min(geometry.center, geometry.bins - 1 - geometry.center)
        added = max(1, added - math.floor(max(shorter, 0)))
        chords = np.sqrt(np.maximum(extent.radius**2 - _positions(geometry, added) ** 2, 0))
        before = chords[:added] / max(chords[added], 1)
        after = chords[-added:] / max(chords[-added - 1], 1)
        first = y[..., :_EDGE_BINS].mean(-1, keepdim=True)
        last = y[..., -_EDGE_BINS:].mean(-1, keepdim=True)
        y = torch.cat([first * constant(before, y), y, last * constant(after, y)], -1)
    if extent.is_offset:
        y = y * constant(_shares(geometry, _positions(geometry, added)), y)
    return y, geometry.center + added


def _positions(geometry: Geometry, added: int) -> np.ndarray:
    return np.arange(-added, geometry.bins + added) - geometry.center


def _shares(geometry: Geometry, positions: np.ndarray) -> np.ndarray:
    """A ray's and its opposite's add up to 2, and they fall smoothly to 0 at the end of the shorter side."""
    overlap = min(geometry.center + 0.5, geometry.bins - 0.5 - geometry.center)
    towards_longer = np.sign((geometry.bins - 1) / 2 - geometry.center)
    blend = min(overlap, _WIDEST_BLEND)
    along = np.clip((abs(positions) - (overlap - blend)) / blend, 0, 1)
    return 1 + towards_longer * np.sign(positions) * np.sin(np.pi / 2 * along) ** 2


def _like(geometry: Geometry, shape: tuple[int, ...], bins: int, center: float, pixel: float) -> Radon:
    """The same views, of pixels that are `pixel` times as wide. Its image is the attenuation across one of those."""
    return radon_of(Geometry(shape, geometry.angles, bins, center, geometry.pitch / pixel, geometry.source / pixel))
