"""One problem: a task, a content and a noise, in some units, and perhaps with a few extreme values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage.transform import resize

import pnp
from lab.benchmark.sweep.contents import CONTENTS, log_uniform
from lab.benchmark.sweep.noises import NOISES
from pnp.solvers import Result

_TASKS = {"denoise": 0.55, "deblur": 0.2, "upscale": 0.125, "inpaint": 0.125}
_COMMONER = {"photograph": 2.0, "none": 2.0, "white": 2.0}  # than the other contents or noises
_EXTREMES = {"": 0.72, "hot pixels": 0.08, "speck": 0.08, "lamp": 0.06, "wide range": 0.06}
_MARGIN = 8  # pixels of the scene beyond the frame, for a blur
_UNSCORED_REACH = 4  # pixels around an extreme value, which may be a fault or a star
_LAMP_WIDTH = 2.5  # pixels


@dataclass(frozen=True)
class Problem:
    """All images are on about [0, 1]. The task is given `data` times `gain`, plus `offset`."""

    labels: dict[str, str]
    task: Callable[[np.ndarray], Result]
    data: np.ndarray
    truth: np.ndarray
    plain: np.ndarray  # the input as an answer: enlarged by a spline, or with each hole's nearest pixels in it
    scored: np.ndarray
    gain: float
    offset: float


def draw_problem(seed: int, index: int) -> Problem:
    rng = np.random.default_rng([seed, index])
    task = _choice(rng, _TASKS)
    content = _choice(rng, {name: _COMMONER.get(name, 1.0) for name in CONTENTS})
    noise = _choice(rng, {name: _COMMONER.get(name, 1.0) for name in NOISES})
    extreme = _choice(rng, _EXTREMES)
    side = 8 * int(rng.integers(12, 21))

    scene = CONTENTS[content](rng, side + 2 * _MARGIN)
    frame = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    is_lit = np.zeros(scene.shape[:2], bool)
    if extreme == "wide range":  # only the shadows are scored
        is_lit[:, : round(rng.uniform(0.2, 0.5) * side)] = True
        scene[is_lit] = log_uniform(rng, 10, 1000) * scene[is_lit]
    call, clean = _measured(rng, task, scene, frame)
    truth = scene[frame].copy()
    data = NOISES[noise](rng, clean, log_uniform(rng, 1, 50) / 255)
    is_extreme = _add_extremes(rng, extreme, data)
    is_rim = np.zeros((side, side), bool)
    if content == "masked":
        radius = rng.uniform(0.25, 0.5)
        data[_outside_disc(len(data), radius)] = 0
        truth[_outside_disc(side, radius)] = 0
        if task == "upscale":  # a mask that was drawn on the small pixels has no true outline on finer ones
            is_rim = _outside_disc(side, radius - 3 / side) & ~_outside_disc(side, radius + 3 / side)

    plain = data
    if task == "upscale":
        plain = resize(data, truth.shape, order=3, mode="symmetric", clip=False)
        is_extreme = is_extreme.repeat(2, 0).repeat(2, 1)
    if task == "inpaint":
        holes = _holes(rng, side)
        plain = data[*ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)]
        data[holes] = np.nan
    scored = ~ndimage.maximum_filter(is_extreme, 2 * _UNSCORED_REACH + 1)
    scored &= ~ndimage.maximum_filter(is_lit, 2 * _MARGIN + 1)[frame] & ~is_rim
    gain = float(rng.choice([1, 255, log_uniform(rng, 1e-3, 6e4)]))
    offset = gain * float(rng.choice([0, 0, rng.uniform(-1, 5)]))
    labels = {"task": task, "content": content, "noise": noise, "extreme": extreme}
    return Problem(labels, call, data, truth, plain, scored, gain, offset)


def _choice(rng: Generator, odds: dict[str, float]) -> str:
    weights = np.array(list(odds.values()))
    return str(rng.choice(list(odds), p=weights / weights.sum()))


def _measured(
    rng: Generator, task: str, scene: np.ndarray, frame: tuple[slice, slice]
) -> tuple[Callable[[np.ndarray], Result], np.ndarray]:
    """The call, and the data before their noise."""
    if task == "deblur":
        kernel = _kernel(rng)
        blurred = ndimage.convolve(scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)))
        return partial(pnp.deblur, kernel=kernel), blurred[frame]
    clean = scene[frame]
    if task == "upscale":
        cells = clean.reshape(len(clean) // 2, 2, len(clean) // 2, 2, *clean.shape[2:])
        return pnp.upscale, cells.mean((1, 3))
    return getattr(pnp, task), clean


def _kernel(rng: Generator) -> np.ndarray:
    """A Gaussian, a disk or a streak."""
    rows, columns = np.indices((2 * _MARGIN - 1,) * 2) - (_MARGIN - 1)
    radius = np.hypot(rows, columns)
    angle = rng.uniform(0, np.pi)
    across = rows * np.cos(angle) + columns * np.sin(angle)
    kernel = [
        np.exp(-((radius / rng.uniform(0.7, 2)) ** 2) / 2),
        (rng.uniform(1.5, 4) - radius).clip(0, 1),
        (1 - abs(across)).clip(0) * (radius < rng.uniform(2, 6)),
    ][rng.integers(3)]
    return kernel / kernel.sum()


def _add_extremes(rng: Generator, kind: str, data: np.ndarray) -> np.ndarray:
    """Changes `data`, and says where."""
    added = np.zeros(data.shape[:2])
    height = log_uniform(rng, 5, 300)
    row, column = rng.integers(4, len(data) - 4, 2)
    if kind == "hot pixels":
        added[*rng.integers(len(data), size=(2, 5))] = height
    elif kind == "speck":
        added[row : row + 3, column : column + 3] = height
    elif kind == "lamp":
        rows, columns = np.indices(added.shape)
        added = height * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * _LAMP_WIDTH**2))
        added[added < 1e-3] = 0
    data += added.reshape(added.shape + (1,) * (data.ndim - 2))
    return added > 0


def _outside_disc(side: int, radius: float) -> np.ndarray:
    return np.hypot(*((np.indices((side, side)) + 0.5) / side - 0.5)) > radius


def _holes(rng: Generator, side: int) -> np.ndarray:
    """Scattered pixels, or scratches."""
    if rng.random() < 0.5:
        return rng.random((side, side)) < rng.uniform(0.02, 0.6)
    rows, columns = np.indices((side, side)) - side / 2
    holes = np.zeros((side, side), bool)
    for angle in rng.uniform(0, np.pi, 4):
        distance = rows * np.cos(angle) + columns * np.sin(angle) - rng.uniform(-0.4, 0.4) * side
        holes |= abs(distance) < rng.uniform(0.5, 2)
    return holes
