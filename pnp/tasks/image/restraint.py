"""A result is drawn back towards its input, as far as the referee expects its changes to be for the worse."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp import _openmp
from pnp.automatic.arrays import with_image
from pnp.networks.referee import Evidence, bundled_referee
from pnp.solvers import Result
from pnp.tasks.image.referee_evidence import Comparison, evidence_of
from pnp.tasks.image.removed import NOT_NOISE, NOTHING_LEFT

Task = Any  # an `ImageTask`, whose module imports this one

_MOST_SQUARES = 16  # as the referee was trained
_NEARLY = 0.2  # a share this near to all or nothing is taken as that; on simulations, the rounding costs nothing


def restrain(result: Result, x: Tensor, task: Task, estimates: Any) -> None:
    """`x` is the data. Doubts of an image that is given up go with it."""
    share = share_to_keep(result.image, x, task, estimates) if task.share is None else task.share
    if share == 1:
        return
    with_image(result, task.as_answer(x).to(result.image).lerp(result.image, share))
    result.settings["share_kept"] = round(share, 2)
    outdated = {NOT_NOISE.code, NOTHING_LEFT.code} if share == 0 else set()
    if task.guesses_model:  # or else the user should still hear that theirs does not fit
        outdated.add("misfit")
    result.diagnostics = [each for each in result.diagnostics if each.code not in outdated]


def share_to_keep(image: Tensor, x: Tensor, task: Task, estimates: Any) -> float:
    if not task.squares(x, estimates).exist:
        return 1.0
    with _openmp.alone():  # the squares are too small to share out
        return float(rounded(bundled_referee()(evidence_for(image, x, task, estimates))))


def rounded(shares: Tensor) -> Tensor:
    return torch.where((shares - shares.round()).abs() < _NEARLY, shares.round(), shares)


def some_of(squares: np.ndarray) -> np.ndarray:
    return squares[:: math.ceil(len(squares) / _MOST_SQUARES)]


def evidence_for(image: Tensor, x: Tensor, task: Task, estimates: Any) -> Evidence:
    """Of the result `image` for the data `x`."""
    squares = task.squares(x, estimates)
    data, fit = squares.data_and_fit(x, image, task.measuring(estimates))
    plain = squares.of(x, lambda part, *_: task.as_answer(part))
    comparison = Comparison(*map(some_of, (data, fit, plain, squares.of(image))))
    return evidence_of(comparison, estimates.noise, is_blurred=squares.reach > 0 and image.shape == x.shape)
