"""Fills one hole with patches from around it, from coarse to fine.

At each scale, PatchMatch finds a source for every patch that touches the hole, and the sources vote on its pixels
(Wexler, Shechtman and Irani, 2007). A single such run often copies a whole object into the hole. So the two coarsest
scales are run several times, each draft with a random part of the sources, and the finer ones start from the mean. As
in bagging, what is found all around the hole survives, and what is found once does not.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise

import numpy as np
import torch
from scipy import ndimage

from pnp import native
from pnp.priors.patch_pyramid import Field, Scale, harmonic, pyramid
from pnp.priors.patch_start import with_edges_joined

_DRAFTS = 8
_DRAFT_SHARE = 0.85  # of the sources
_DRAFT_BLOCK = 10  # sources are left out in squares of so many pixels of the coarsest scale
_ROUNDS = 5  # of search and vote, at each scale
_LAST_ROUNDS = 2  # at the finest, where the layout is settled
_MOST_SEARCHES = 100_000  # patches times rounds, at one scale. Where the hole has more patches, they are only copied
_SHADING = 0.2  # depths of the hole; at coarser scales than this, no one draft is as good a guess as their mean
_SPREADS = 2  # a harmonic fill that is so many of their deviations from their mean makes half of that shading


class Synthesis:
    """The fill of one hole. The arguments are those of `pyramid`, and `on_step` is called before each round."""

    def __init__(
        self, image: np.ndarray, hole: np.ndarray, known: np.ndarray, usable: np.ndarray, on_step: Callable[[], object]
    ) -> None:
        native.use_threads(torch.get_num_threads())
        self._on_step = on_step
        self._rng = np.random.default_rng(0)
        self._channels = image.shape[2]
        scales = pyramid(image, hole, known, usable)
        self._finest = scales[-1]

        drafted = scales[:2]
        middle = drafted[-1]
        coarsest = scales[0]
        start = with_edges_joined(harmonic(coarsest.image, coarsest.is_known), coarsest.is_known, coarsest.guessed)
        fields, drafts = zip(*(self._draft(drafted, start) for _ in range(_DRAFTS)), strict=True)
        consensus = np.mean(drafts, 0)
        most_typical = np.argmin([np.square(draft - consensus).sum() for draft in drafts])

        middle.image[middle.box] = consensus
        field = self._refined(middle, fields[most_typical], _ROUNDS)
        self._shading = self._shading_error(middle, np.stack(drafts), field, factor=2 ** (len(scales) - len(drafted)))
        self._field = self._descended(scales[len(drafted) - 1 :], field)

    def values(self) -> np.ndarray:
        """Of the hole's pixels, (N, C)."""
        return self._values(self._finest, self._field)

    def values_near(self, guess: np.ndarray) -> np.ndarray:
        """As `values`, after the patches have been matched once more, to this `guess` of them."""
        native.use_threads(torch.get_num_threads())
        scale = copy(self._finest)
        scale.image = scale.image.copy()
        scale.image[scale.hole, : self._channels] = guess - self._shading
        return self._values(scale, scale.matched(self._field, np.random.default_rng(0)))

    def _values(self, scale: Scale, field: Field) -> np.ndarray:
        return scale.collage(field, with_grain=True)[scale.hole[scale.box], : self._channels] + self._shading

    def _draft(self, scales: list[Scale], start: np.ndarray) -> tuple[Field, np.ndarray]:
        scales = _with_fewer_sources(scales, self._rng)
        coarsest = scales[0]
        coarsest.image = start.copy()
        field = coarsest.matched(coarsest.random_field(self._rng), self._rng)
        field = self._descended(scales, self._refined(coarsest, field, _ROUNDS))
        return field, scales[-1].collage(field, with_grain=False)

    def _descended(self, scales: list[Scale], field: Field) -> Field:
        """From the field of the first scale to that of the last."""
        for coarser, scale in pairwise(scales):
            field = scale.inherited_field(coarser, field)
            scale.paint(field)
            field = self._refined(scale, field, _LAST_ROUNDS if scale.hole is self._finest.hole else _ROUNDS)
        return field

    def _refined(self, scale: Scale, field: Field, rounds: int) -> Field:
        for _ in range(min(rounds, _MOST_SEARCHES // len(scale.targets))):
            self._on_step()
            field = scale.matched(field, self._rng)
            scale.paint(field)
        return field

    def _shading_error(self, scale: Scale, drafts: np.ndarray, field: Field, factor: int) -> np.ndarray:
        """What the `field`'s collage lacks of the expected shading, at the hole's pixels, `factor` times finer."""
        width = max(_SHADING * scale.depth, 1)
        expected = _expected(drafts[..., : self._channels], scale.is_known[scale.box], width)
        error = (expected - scale.collage(field, with_grain=False)[..., : self._channels]) * scale.hole[scale.box][
            ..., None
        ]
        error = ndimage.gaussian_filter(error, width, axes=(0, 1))

        pixels = self._finest.guessed
        places = ((pixels + 0.5) / factor - 0.5 - [span.start for span in scale.box]).T
        planes = [ndimage.map_coordinates(plane, places, order=1, mode="nearest") for plane in np.moveaxis(error, 2, 0)]
        fade = np.minimum(self._finest.depths[*pixels.T] / (factor * width), 1)  # the rim fits as it is
        return (fade * np.stack(planes)).T


def _expected(drafts: np.ndarray, is_known: np.ndarray, width: float) -> np.ndarray:
    """Their mean, drawn towards the harmonic fill as far as they leave that open. Across an edge, they do not."""
    mean = drafts.mean(0)
    step = harmonic(mean, is_known) - mean
    allowed = _SPREADS**2 * ndimage.gaussian_filter(drafts.var(0).sum(2), width)
    needed = ndimage.gaussian_filter(np.square(step).sum(2), width)
    share = allowed / (allowed + needed + 1e-12)
    return mean + share[..., None] * step


def _with_fewer_sources(scales: list[Scale], rng: np.random.Generator) -> list[Scale]:
    """Copies that lack the same parts of the image."""
    shifts = rng.integers(_DRAFT_BLOCK, size=2)
    is_kept = rng.random(np.array(scales[0].hole.shape) // _DRAFT_BLOCK + 2) < _DRAFT_SHARE
    copies = [copy(scale) for scale in scales]
    for level, scale in enumerate(copies):
        rows, columns = (np.arange(side) // 2**level for side in scale.hole.shape)
        kept = (
            scale.is_source & is_kept[np.ix_((rows + shifts[0]) // _DRAFT_BLOCK, (columns + shifts[1]) // _DRAFT_BLOCK)]
        )
        if kept.any():
            scale.is_source = kept
    return copies
