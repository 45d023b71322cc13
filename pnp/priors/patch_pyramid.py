"""An image with a hole at several scales, and what can be done at each: match its patches, and let them vote.

Images are (H, W, C) arrays in single precision, whose values span about 1. Two more channels hold the strength of the
finest detail, so that a coarse scale can still tell a lawn from a wall (Newson, Almansa, Gousseau and Pérez, 2017).
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from pnp.native.patches import RADIUS, SIDE, search, vote
from pnp.priors.harmonic import harmonic_fill

# The numbers here were chosen on training photographs, by the measures of the objects protocol and by eye.
COARSEST_DEPTH = 10  # pixels from the rim to the middle of the hole, at most, at the coarsest scale
_FEWEST_SOURCES = 50  # patches, for a coarser scale to be of use
_DETAIL_WEIGHT = 1.86  # against a colour
_DETAIL_WINDOW = 5
_KNOWN_WEIGHT = 32  # of a pixel, in the distance between patches
_GUESS_WEIGHT = 4
# A cost grows by these shares for each depth of the hole that a source lies above or below, and to the side.
# Scenes change faster with the height.
_TRAVEL = (0.15, 0.03)
_DECAY = 2.0  # of a patch's vote, for each pixel of the coarsest scale that it lies deeper in the hole
_USUAL_COST = 0.75  # the quantile of the costs that sets how fast a vote falls with its own
_HIGHEST_COST = 40  # usual ones; no vote may vanish
_STRIP = 64  # rows
_RIM = 2  # pixels around the hole that a collage covers too
_GRAIN = 1.5  # pixels; detail finer than this would be lost in a mean of several patches


class Field(NamedTuple):
    """The nearest-neighbour field: for each patch that touches the hole, its source and the weight of its vote."""

    matches: np.ndarray
    votes: np.ndarray


def whole_patches(pixels: np.ndarray) -> np.ndarray:
    """True at the centres of the patches that hold only these `pixels`."""
    return ndimage.minimum_filter(pixels, SIDE, mode="constant")


def has_whole_patch(pixels: np.ndarray) -> bool:
    """In strips, since the first of them usually settles it."""
    return any(whole_patches(pixels[top : top + _STRIP + SIDE]).any() for top in range(0, len(pixels), _STRIP))


def harmonic(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    planes = torch.from_numpy(image).movedim(2, 0)
    return harmonic_fill(planes, torch.from_numpy(known)[None].to(planes)).movedim(0, 2).numpy()


class Scale:
    """One level of the pyramid. Its `image` holds the present guess in the hole."""

    def __init__(
        self, image: np.ndarray, hole: np.ndarray, known: np.ndarray, usable: np.ndarray, depth: float
    ) -> None:
        """`known` and `usable` are the shares of each pixel that a fill has to fit, and that it may copy."""
        self.image = image
        self.hole = hole
        self.depth = depth
        self._shares = (known, usable)
        self.is_known = known > 0.5
        self.is_source = whole_patches(usable > 0.5)
        self.guessed = _places(hole & ~self.is_known)
        [self.box] = ndimage.find_objects(_dilated(hole, _RIM).view(np.uint8))

        is_target = np.zeros_like(hole)
        inside = np.s_[RADIUS:-RADIUS, RADIUS:-RADIUS]
        is_target[inside] = _dilated(hole, RADIUS)[inside]
        self.targets = _places(is_target)
        self._index = np.full(hole.shape, -1, np.int32)
        self._index[is_target] = np.arange(len(self.targets))

        self.depths = np.zeros(hole.shape, np.float32)
        self.depths[self.box] = ndimage.distance_transform_edt(hole[self.box])
        self._confidence = _DECAY ** (-self.depths[is_target] * min(COARSEST_DEPTH / depth, 1))
        weights = np.where(self.is_known, np.uint8(_KNOWN_WEIGHT), hole * np.uint8(_GUESS_WEIGHT))
        self._weights = weights[..., None].repeat(image.shape[2], 2)
        self._patch_weights = ndimage.uniform_filter(weights, SIDE, output=np.float32)[is_target]

    def halved(self) -> "Scale":
        """A pixel holds the mean of its known part."""
        known, usable = self._shares
        halved_known = _halved(known)
        image = _halved(self.image * known[..., None]) / np.maximum(halved_known, 1e-6)[..., None]
        return Scale(image, _halved(self.hole) > 0, halved_known, _halved(usable), self.depth / 2)

    def random_field(self, rng: np.random.Generator) -> Field:
        return Field(rng.choice(_places(self.is_source), len(self.targets)), self._confidence)

    def inherited_field(self, coarser: "Scale", field: Field) -> Field:
        """The offsets of the coarser scale, doubled. One that leads to no source gives way to the nearest that does."""
        parents = (self.targets // 2).clip(RADIUS, np.array(coarser.hole.shape) - RADIUS - 1)
        offsets = field.matches[coarser._index[*parents.T]] - parents
        matches = (self.targets + 2 * offsets).clip(0, np.array(self.hole.shape) - 1)
        is_lost = ~self.is_source[*matches.T]
        if is_lost.any():
            edge = _places(self.is_source & _dilated(~self.is_source, 1))
            matches[is_lost] = edge[KDTree(edge).query(matches[is_lost])[1]]
        return Field(matches, self._confidence)

    def matched(self, field: Field, rng: np.random.Generator) -> Field:
        """A better field for the image as it is, after one sweep in each direction."""
        matches = field.matches
        costs = np.empty(len(matches), np.float32)
        travel = tuple(share / max(self.depth, SIDE / 2) for share in _TRAVEL)
        seed = 2 * int(rng.integers(2**30))
        for direction in range(2):
            previous, matches = matches, np.empty_like(matches)
            arrays = (self.image, self._weights, self.is_source, self.targets, self._index, previous, matches, costs)
            search(*arrays, travel, seed + direction)
        costs /= self._patch_weights
        relative = costs / (np.quantile(costs, _USUAL_COST) + 1e-12)
        return Field(matches, self._confidence * np.exp(-np.minimum(relative, _HIGHEST_COST) / 2))

    def paint(self, field: Field) -> None:
        """Replace the guess by the mean of what the sources propose."""
        self.image[*self.guessed.T] = self._proposals(field, self.guessed)[0]

    def collage(self, field: Field, *, with_grain: bool) -> np.ndarray:
        """The `box` around the hole, filled as by `paint`, and with no step at the rim."""
        original, hole, is_known = self.image[self.box], self.hole[self.box], self.is_known[self.box]
        is_covered = _dilated(hole, _RIM)
        mean, winner = self._proposals(field, _places(is_covered) + [span.start for span in self.box])
        collage = original.copy()
        collage[is_covered] = mean
        if with_grain:
            lost = np.zeros_like(collage)
            lost[is_covered] = winner - mean
            collage += lost - ndimage.gaussian_filter(lost, _GRAIN, axes=(0, 1))
        # As in Poisson blending, what the sources miss the rim by is spread over the hole.
        collage += harmonic(original - collage, is_known & _dilated(hole & ~is_known, 1))
        return np.where((hole & ~is_known)[..., None], collage, original)

    def _proposals(self, field: Field, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, winner = np.empty((2, len(pixels), self.image.shape[2]), np.float32)
        vote(self.image, self._index, field.matches, field.votes.astype(np.float32), pixels, mean, winner)
        return mean, winner


def pyramid(image: np.ndarray, hole: np.ndarray, known: np.ndarray, usable: np.ndarray) -> list[Scale]:
    """From coarse to fine. The masks are (H, W), and only `known` pixels are read."""
    image = np.where(known[..., None], image, np.float32(0))
    image = np.ascontiguousarray(np.dstack([image, *_detail(image, known)]))
    [box] = ndimage.find_objects(_dilated(hole, 1).view(np.uint8))
    depth = float(ndimage.distance_transform_edt(hole[box]).max())
    scales = [Scale(image, hole, known, usable, depth)]
    while scales[0].depth > COARSEST_DEPTH and min(scales[0].hole.shape) >= 4 * SIDE:
        coarser = scales[0].halved()
        if coarser.is_source.sum() < _FEWEST_SOURCES:
            break
        scales.insert(0, coarser)
    return scales


def _detail(image: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    """The root of the local mean absolute slope, down and across. Without the root, flat sources fit too well."""
    grey = image.mean(2)
    weight = np.float32(_DETAIL_WEIGHT * image.shape[2] ** 0.5)
    planes = []
    for axis in range(2):
        is_pair = ndimage.minimum_filter1d(known, 2, axis)
        slopes = abs(ndimage.correlate1d(grey, [-1, 1], axis)) * is_pair
        share = ndimage.uniform_filter(is_pair, _DETAIL_WINDOW, output=np.float32)
        mean = ndimage.uniform_filter(slopes, _DETAIL_WINDOW) / np.maximum(share, 0.01)
        planes.append(weight * np.sqrt(mean.clip(0)))
    return planes


def _halved(x: np.ndarray) -> np.ndarray:
    """The means of 2×2 pixels. An odd side repeats its last."""
    x = np.pad(x, [(0, len(x) % 2), (0, x.shape[1] % 2)] + [(0, 0)] * (x.ndim - 2), "edge")
    return (x[::2, ::2].astype(np.float32) + x[1::2, ::2] + x[::2, 1::2] + x[1::2, 1::2]) / 4


def _dilated(mask: np.ndarray, pixels: int) -> np.ndarray:
    return ndimage.maximum_filter(mask, 2 * pixels + 1)


def _places(mask: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.argwhere(mask))
