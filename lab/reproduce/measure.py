"""Running one solver on one scene, and scoring it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

import pnp
from lab.reproduce.scenes import Scene
from pnp.operators import Identity
from pnp.operators.counted import Counted
from pnp.priors.base import Prior
from pnp.solvers import Result
from pnp.solvers.loop import Progress


class Point(NamedTuple):
    calls: float
    seconds: float
    objective: float
    isnr: float


@dataclass
class Row:
    solver: str
    calls: float
    iterations: float
    seconds: float
    mse: float
    isnr: float
    objective: float | None  # None where the solver was given another problem
    misfit: float  # ‖Bx − y‖/ε
    finished: bool  # by its stopping rule, not at the cap on iterations
    image: Tensor
    curve: list[Point] = field(default_factory=list)


def scored(scene: Scene, solver: str, result: Result, seconds: float, objective: float | None) -> Row:
    image = result.image
    quality = scene.mse(image), scene.isnr(image), objective, scene.misfit(image) / scene.epsilon
    return Row(solver, result.calls, result.iterations, seconds, *quality, result.converged, image)


def network(scene: Scene) -> Row:
    """The task with the bundled network and its own defaults."""
    task, start = getattr(pnp, scene.task), time.perf_counter()
    result = task(scene.y.numpy(), prior="cnn", **scene.keywords)
    seconds, image = time.perf_counter() - start, torch.from_numpy(result.image)
    result.image, result.converged = image.abs() if image.is_complex() else image, True  # it runs a fixed schedule
    return scored(scene, "pnp", result, seconds, None)


class Contest:
    """One convex problem: ½‖Bx − y‖² + weight·prior(x), or without a weight prior(x) subject to ‖Bx − y‖ ≤ ε."""

    def __init__(self, scene: Scene, prior: Prior, weight: float | None = None) -> None:
        self.scene, self.prior, self.weight = scene, prior, weight
        self.synthesis, self.cost = prior.synthesis_form(scene.A.shape) or (Identity(scene.A.shape), prior)

    def objective(self, x: Tensor, B: Callable[[Tensor], Tensor]) -> float:
        costs = self.cost.costs(x if self.cost is not self.prior else self.prior.transform(self.scene.A.shape)(x))
        value = math.fsum(costs.sum(-1).flatten().tolist())  # a single-precision total would blur the stopping rules
        if self.weight is None:
            return value
        return float((B(self.synthesis(x)) - self.scene.y).abs().double().square().sum()) / 2 + self.weight * value

    def run(
        self, name: str, solver: Callable[..., Result], *, until: float = -math.inf, flat: float = 0.0, **options: Any
    ) -> Row:
        """Stop early once the objective is down to `until`, or changes by less than the share `flat`.

        Every product goes through one counter, including those made here to follow the objective.
        """
        scene, counted, curve = self.scene, Counted(self.scene.A), list[Point]()
        needed, start = until > -math.inf or flat > 0, time.perf_counter()

        def watch(progress: Progress) -> bool:
            nonlocal start
            if not needed and progress.iteration > 10 and progress.iteration % 5:
                return False
            paused = time.perf_counter()
            value, last = self.objective(progress.x, counted), curve[-1].objective if curve else math.inf
            paused = time.perf_counter() if needed else paused  # the clock stops for what only the plots need
            curve.append(Point(counted.calls, paused - start, value, scene.isnr(self.synthesis(progress.x))))
            start += time.perf_counter() - paused
            return value <= until or abs(value - last) < flat * value

        level = scene.epsilon if self.weight is None else self.weight
        result = solver(counted, scene.y, self.prior, level, callback=watch, **options)
        seconds, result.calls = time.perf_counter() - start, counted.calls
        result.converged |= result.stop_reason == "cancelled"  # `watch` ends a run only at its goal
        row = scored(scene, name, result, seconds, objective := self.objective(result.x, scene.A))
        row.curve = [*curve, Point(result.calls, seconds, objective, row.isnr)]
        return row
