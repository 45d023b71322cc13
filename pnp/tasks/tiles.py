"""Large images are restored in overlapping tiles, so that time and memory grow only as the pixels do."""

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.solvers import Result
from pnp.tasks.arrays import finished, merged

TILE = 1280


def tiled(restore: Callable[..., Result], images: list[Tensor], tile: int, margin: int, wrap: bool = False) -> Result:
    """`restore(*parts)` on matching parts of `images`, each `margin` pixels wider on every side than what is kept."""
    if tile < 1:
        raise InputError(f"The tile size must be 1 pixel or more, not {tile}.")
    sides = images[0].shape[-2:]
    if max(sides) <= tile:
        return restore(*images)
    # Edges on multiples of 8 keep a network's pooling grid where it is for the whole image.
    margin, tile = -(-margin // 8) * 8, max(tile, 2 * margin, 8)
    edges = [
        [side * k // count // 8 * 8 for k in range(count)] + [side] for side in sides for count in [-(-side // tile)]
    ]
    image, results = torch.empty_like(images[0]), []
    for spans in product(*map(pairwise, edges)):
        ranges = [
            np.arange(start - margin, end + margin)
            if wrap
            else np.arange(max(0, start - margin), min(side, end + margin))
            for (start, end), side in zip(spans, sides, strict=True)
        ]
        rows, columns = (torch.from_numpy(each % side) for each, side in zip(ranges, sides, strict=True))
        result = restore(*(whole[..., rows, :][..., columns] for whole in images))
        kept = (slice(start - each[0], end - each[0]) for (start, end), each in zip(spans, ranges, strict=True))
        image[..., slice(*spans[0]), slice(*spans[1])] = result.image[..., next(kept), next(kept)]
        results.append(finished(result, None))
    result = merged(results, image)
    result.settings["tiles"] = len(results)
    return result


def samples(x: Tensor, side: int) -> Tensor:
    """Up to nine crops spread over (C, ..., H, W), joined along C: enough to measure the whole."""
    if max(x.shape[-2:]) <= 1.5 * side:
        return x
    starts = [np.linspace(0, max(0, n - side), min(3, max(1, round(n / side)))).astype(int) for n in x.shape[-2:]]
    return torch.cat([x[..., top : top + side, left : left + side] for top, left in product(*starts)])
