"""The parts of a large photograph that show its blur best."""

import math
from itertools import pairwise, product

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.tasks.image.blind.pyramid import Level
from pnp.tasks.image.kernel_grid import Box

_MOST_PIXELS = 900 * 900  # of a photograph that is taken whole
_SIDE = 640  # of a part: room for a blur of over 100 pixels
_PARTS = 2
_COARSENESS = 8  # pixels; edges that show at this scale have survived the blur
_STRONG_EDGE = 0.95  # a quantile of the gradient; stronger edges count for no more


def telling_parts(photo: Level) -> Level:
    """Those with most edges across the direction in which they have fewest. They do not overlap."""
    image = photo.parts[0]
    if image.numel() <= _MOST_PIXELS:
        return photo
    height, width = (min(_SIDE, side) for side in image.shape)
    rows = height // _COARSENESS - 1
    columns = width // _COARSENESS - 1
    scores = _edge_scores(photo, rows, columns)

    windows: list[tuple[slice, slice]] = []
    while len(windows) < _PARTS and scores.max() >= 0:
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        scores[max(0, row - rows) : row + rows, max(0, column - columns) : column + columns] = -1
        top = min(_COARSENESS * row, image.shape[0] - height)
        left = min(_COARSENESS * column, image.shape[1] - width)
        windows.append((slice(top, top + height), slice(left, left + width)))
    return Level(
        torch.stack([image[window] for window in windows]),
        torch.stack([photo.valid[0][window] for window in windows]),
    )


def spread_boxes(photo: Level, side: int, count: int) -> list[Box]:
    """The frame is divided into about `count` regions, and each gives its box with most edges. Boxes may overlap."""
    shape = photo.parts.shape[1:]
    height, width = (min(side, length) for length in shape)
    scores = _edge_scores(photo, height // _COARSENESS - 1, width // _COARSENESS - 1)
    rows = min(max(round(math.sqrt(count * shape[0] / shape[1])), 1), count)
    boxes = []
    for tops, lefts in product(*map(_starts, shape, (height, width), (rows, round(count / rows)))):
        region = scores[tops[:, None] // _COARSENESS, lefts // _COARSENESS]
        row, column = divmod(int(region.argmax()), len(lefts))
        top, left = int(tops[row]), int(lefts[column])
        boxes.append((slice(top, top + height), slice(left, left + width)))
    return boxes


def _starts(length: int, side: int, regions: int) -> list[Tensor]:
    """For each region along one axis, where its box may begin."""
    regions = min(regions, math.ceil(2 * length / side) - 1)
    if regions * side >= length:  # there is no room to choose
        return list(torch.linspace(0, length - side, regions).long()[:, None])
    bounds = [length * index // regions for index in range(regions + 1)]
    return [torch.arange(start, end - side + 1, _COARSENESS) for start, end in pairwise(bounds)]


def _edge_scores(photo: Level, rows: int, columns: int) -> Tensor:
    """The smaller eigenvalue of the structure tensor, for each place of a window."""
    coarse = F.avg_pool2d(photo.parts, _COARSENESS, ceil_mode=True)
    is_valid = F.avg_pool2d(photo.valid.float(), _COARSENESS, ceil_mode=True) == 1
    gradients = torch.cat([coarse.diff(dim=1)[..., :-1], coarse.diff(dim=2)[:, :-1]]) * is_valid[:, :-1, :-1]
    sizes = gradients.square().sum(0).sqrt()
    strong = sizes.flatten().sort().values[int(_STRONG_EDGE * sizes.numel())]
    down, across = gradients / sizes.clamp_min(strong + 1e-12)
    products = torch.stack([down * down, across * across, down * across])
    first, second, mixed = F.avg_pool2d(F.avg_pool2d(products, (rows, 1), 1), (1, columns), 1)
    return ((first + second) / 2 - ((first - second) / 2).hypot(mixed)).clamp_min(0)
