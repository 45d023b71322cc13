"""Large images are restored in overlapping tiles, so that time and memory grow only as the pixels do."""

import math
from collections.abc import Callable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp import _heap
from pnp._devices import halving_tiles, roomy_tile
from pnp.automatic.arrays import with_image
from pnp.automatic.batches import merged
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.solvers import Result

TILE = 1280  # on a CPU
GRID = 8  # tiles begin on multiples of this, which keeps a network's pooling where it is for the whole image

_BYTES_A_PIXEL = 1024  # a generous guess, for a solver's variables in colour
_SAMPLE_SIDE = 384
_MOST_SAMPLES_A_SIDE = 3
_SAMPLED_FROM_SIDE = 1.5 * _SAMPLE_SIDE  # a smaller image is measured whole


class _Span(NamedTuple):
    """One tile along one axis."""

    read: slice | Tensor  # the part of the image that the tile is made from, margins included; indices if it wraps
    kept: slice  # the part of the tile's result that is kept
    written: slice  # where that goes in the whole result


def tile_for(image: Tensor, given: int | None) -> int:
    return roomy_tile(TILE, image, _BYTES_A_PIXEL) if given is None else given


def tiled(
    restore: Callable[..., Result],
    images: list[Tensor],
    tile: int,
    margin: int,
    *,
    wrap: bool = False,
    enlargement: int = 1,
) -> Result:
    """Call `restore(*parts)` on matching parts of `images`, and join the results.

    Each part is `margin` pixels wider on every side than what is kept of it. With `wrap`, a margin
    beyond the frame comes from the opposite edge. A result is `enlargement` times its part's size.
    An image that needs no cutting is passed on as the very tensor that it is.
    """

    def attempt(tile: int) -> Result:
        return _in_tiles(restore, images, tile, margin, wrap, enlargement)

    return within_memory(attempt, tile, max(images[0].shape[-2:]), _least_tile(margin))


def within_memory(attempt: Callable[[int], Result], tile: int, side: int, least: int) -> Result:
    """``attempt(tile)`` on an image whose longest side is `side`, with smaller tiles if the GPU needs them."""
    if tile < 1:
        raise InputError(f"The tile size must be 1 pixel or more, not {tile}.")
    first = min(tile, side)
    result, used = halving_tiles(lambda tile: (attempt(tile), tile), first, least)
    if used < first:
        message = f"The GPU ran out of memory, so the image was restored in smaller tiles, of {used} of its pixels."
        note("smaller-tiles", message)
    return result


def _least_tile(margin: int) -> int:
    """A smaller one would be mostly margin."""
    return max(2 * margin, GRID)


def _in_tiles(
    restore: Callable[..., Result], images: list[Tensor], tile: int, margin: int, wrap: bool, enlargement: int
) -> Result:
    *leading, height, width = images[0].shape
    if max(height, width) <= tile:
        return restore(*images)

    tile = max(tile, _least_tile(margin))
    margin = on_grid(margin)
    row_spans = _spans(height, tile, margin, wrap, enlargement)
    column_spans = _spans(width, tile, margin, wrap, enlargement)

    whole = images[0].new_empty(*leading, enlargement * height, enlargement * width)
    results = []
    for rows, columns in product(row_spans, column_spans):
        parts = [image[..., rows.read, :][..., columns.read].contiguous() for image in images]
        result = restore(*parts)
        whole[..., rows.written, columns.written] = result.image[..., rows.kept, columns.kept]
        results.append(with_image(result, None))  # frees the tile
        _heap.trim()
    result = merged(results, whole)
    result.settings["tiles"] = len(results)
    return result


def on_grid(length: int) -> int:
    """Rounded up."""
    return GRID * math.ceil(length / GRID)


def _spans(side: int, tile: int, margin: int, wrap: bool, enlargement: int) -> list[_Span]:
    count = math.ceil(side / tile)
    starts = [side * k // count // GRID * GRID for k in range(count)]
    spans = []
    for start, end in pairwise([*starts, side]):
        first = start - margin
        last = end + margin
        if not wrap:
            first = max(first, 0)
            last = min(last, side)
        read = torch.arange(first, last) % side if wrap else slice(first, last)
        kept = slice(enlargement * (start - first), enlargement * (end - first))
        written = slice(enlargement * start, enlargement * end)
        spans.append(_Span(read, kept, written))
    return spans


def samples(x: Tensor) -> np.ndarray:
    """Up to nine crops spread over (C, ..., H, W), joined along C: enough to measure the whole."""
    height, width = x.shape[-2:]
    if max(height, width) > _SAMPLED_FROM_SIDE:
        corners = product(_sample_starts(height), _sample_starts(width))
        x = torch.cat([x[..., top : top + _SAMPLE_SIDE, left : left + _SAMPLE_SIDE] for top, left in corners])
    return x.detach().cpu().numpy()


def middle(x: Tensor, side: int) -> Tensor:
    """A crop of (..., H, W), for a trial."""
    rows, columns = (slice(max(length - side, 0) // 2, (length + side) // 2) for length in x.shape[-2:])
    return x.detach()[..., rows, columns]


def _sample_starts(side: int) -> np.ndarray:
    count = np.clip(round(side / _SAMPLE_SIDE), 1, _MOST_SAMPLES_A_SIDE)
    return np.linspace(0, max(0, side - _SAMPLE_SIDE), count).astype(int)
