"""Paths are fitted to the strong edges of parts all over the frame, or to a kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.tasks.image.blind import kernels
from pnp.tasks.image.blind.adam import descended
from pnp.tasks.image.blind.edges import Equations, Frame
from pnp.tasks.image.blind.likelihood import evened
from pnp.tasks.image.blind.parts import spread_boxes
from pnp.tasks.image.blind.photograph import Photograph
from pnp.tasks.image.blind.pyramid import RATIO, Level
from pnp.tasks.image.blind.roll.path import bending, drawn, positions, random_paths, softened, traces, with_knots

_PARTS = 15
_PART_SHARE = 0.3  # of the frame's mean side
_PART_SIDES = (96, 160)
_GROWTH = 4  # pixels, on each side of a kernel in one stage
_SOFTNESS = 0.4  # pixels
_BEND_COST = 0.001
_STEPS = 8
_RATE = 0.25  # pixels a step
_TRACED_STARTS = 48


class Stage(NamedTuple):
    levels: int  # down from the copy in which the path is sought
    knots: int
    contrast: float  # the parts' usual slope; the lower it is, the fewer edges count, and the longer paths grow
    prices: tuple[float, float]  # of an edge, in the first round and the last
    rounds: int
    spread: float


class Parts:
    """Of a photograph. Their contrast is evened, so that each has edges to go by."""

    def __init__(self, photo: Photograph) -> None:
        side = int(np.clip(_PART_SHARE * photo.light.numel() ** 0.5, *_PART_SIDES))
        boxes = spread_boxes(photo.level(), min(side, *photo.shape), _PARTS)
        self.level = Level(*(torch.stack([image[box] for box in boxes]) for image in (photo.light, photo.valid)))
        middles = torch.tensor([[(span.start + span.stop - 1) / 2 for span in box] for box in boxes])
        self.places = positions(middles, photo.shape)

    def evened(self, levels: int) -> Tensor:
        level = self.level.smaller(levels)
        return torch.stack(list(map(evened, level.parts, level.valid)))

    def refined(self, path: Tensor, stage: Stage, check: Callable[[], None]) -> Tensor:
        zoom = RATIO**-stage.levels
        path = zoom * with_knots(path, stage.knots)
        parts = stage.contrast * self.evened(stage.levels)
        side = 2 * (int(traces(path, self.places).abs().max()) + _GROWTH) + 1
        frame = Frame(parts, self.level.smaller(stage.levels).valid, side)
        for price in np.geomspace(*stage.prices, stage.rounds):
            check()
            edges = frame.strong_edges(drawn(traces(path, self.places), side), price)
            path = self._fitted(path, frame.equations(edges, side, for_each_part=True), stage.spread)
        return path / zoom

    def _fitted(self, path: Tensor, equations: Equations, spread: float) -> Tensor:
        def cost(path: Tensor) -> Tensor:
            trial = softened(drawn(traces(path, self.places), equations.side), _SOFTNESS)
            return _BEND_COST * bending(path) - (equations.explained(trial, spread) + 1e-6).log().mean()

        return descended(cost, [path], [_RATE], _STEPS)[0]


def path_through(kernel: Tensor, knots: int) -> Tensor:
    """With no roll: the one that draws most nearly this kernel."""
    kernel = kernels.with_side(kernel, len(kernel) + 2 * _GROWTH)
    _, width = kernels.widths(kernel)
    paths = with_knots(random_paths(_TRACED_STARTS, 2 * width, 4 * width), knots)
    middle = torch.zeros(1, 2)
    for softness in (max(width / 2, 1), max(width / 4, 0.7), 0.5):
        target = softened(kernel, softness)

        def cost(paths: Tensor, target: Tensor = target, softness: float = softness) -> Tensor:
            trials = softened(drawn(traces(paths, middle), len(kernel))[:, 0], softness + _SOFTNESS)
            return (trials - target).square().sum((1, 2)) / target.square().sum() + _BEND_COST * bending(paths)

        (paths,) = descended(cost, [paths], [softness], 25)
        paths = paths[cost(paths).argsort()[: len(paths) // 3]]
    return paths[0] * torch.tensor([[1.0], [1.0], [0.0]])
