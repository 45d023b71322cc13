"""The camera's path, and the kernel that it draws at any place in the frame.

Paths are (..., 3, knots) tensors, through which a cubic spline runs at even steps of time. The three are the shift
down, the shift across, and how far the roll moves a corner, all in pixels. A path is thin and unbroken, so it cannot
shrink to a point and a haze, as a kernel of free shape does.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy  # which loads its slower parts only when they are used
import torch
from torch import Tensor

from pnp.tasks.image.blind.kernels import offsets, trimmed

_POSES = 40
_MOST_STEP = 3.5  # softnesses, by which the roll may part neighbouring kernels of a grid
_GRID_SIDES = (2, 13)


def random_paths(count: int, shortest: float, longest: float) -> Tensor:
    """Always the same ones. Their roll moves a corner up to as far as they are long."""
    generator = torch.Generator().manual_seed(0)
    drift = torch.randn(count, 3, 1, generator=generator)
    paths = (drift + torch.randn(count, 3, 5, generator=generator)).cumsum(-1)
    extents = paths.amax(-1) - paths.amin(-1)
    lengths = torch.linspace(shortest, longest, count)[torch.randperm(count, generator=generator)]
    shift = lengths / extents[:, :2].amax(1)
    roll = lengths * torch.rand(count, generator=generator) / extents[:, 2]
    return paths * torch.stack([shift, shift, roll], 1)[..., None]


def with_knots(paths: Tensor, knots: int) -> Tensor:
    return _poses(paths) @ torch.linalg.pinv(_spline(knots, _POSES))


def bending(paths: Tensor) -> Tensor:
    return paths.diff(n=2).square().sum((-2, -1)) / (paths.diff().square().sum((-2, -1)) + 1)


def roll_of(path: Tensor) -> float:
    """From end to end."""
    return float(np.ptp(_poses(path)[2].numpy()))


def positions(pixels: Tensor, frame: Sequence[int]) -> Tensor:
    """Of (N, 2) pixels, from the frame's middle, and with its corners at a distance of 1."""
    return (2 * pixels + 1 - torch.tensor(frame)) / math.hypot(*frame)


def traces(paths: Tensor, places: Tensor, poses: int = _POSES) -> Tensor:
    """Where the light of each of the (N, 2) `positions` falls: (..., N, 2, poses)."""
    shifts, rolls = _poses(paths, poses)[..., None, :, :].split([2, 1], -2)
    return shifts + torch.stack([-places[:, 1], places[:, 0]], 1)[..., None] * rolls


def drawn(points: Tensor, side: int) -> Tensor:
    """The kernels of `traces`."""
    down, across = (1 - (points[..., None] - offsets(side)).abs()).clamp_min(0).unbind(-3)
    return down.mT @ across / points.shape[-1]


def softened(kernels: Tensor, softness: float | Tensor) -> Tensor:
    places = offsets(kernels.shape[-1])
    bell = (-((places[:, None] - places) ** 2) / (2 * softness**2)).clamp_min(-30).softmax(0)
    return bell @ kernels @ bell.T


def as_grid(path: Tensor, frame: Sequence[int], softness: float) -> Tensor:
    """(rows, columns, side, side), of as many kernels as the roll needs."""
    # A long blur was found in a smaller copy, so it is softer, and needs no finer grid than it had there.
    steps_a_pixel = float(_poses(path)[2].abs().max()) / (_MOST_STEP * softness) * 2 / math.hypot(*frame)
    counts = [int(np.clip(math.ceil(steps_a_pixel * side) + 1, *_GRID_SIDES)) for side in frame]
    nodes = [torch.linspace(0, side - 1, count) for side, count in zip(frame, counts, strict=True)]
    places = positions(torch.cartesian_prod(*nodes), frame)
    reach = math.ceil(float(traces(path, places).abs().max()))
    side = 2 * (reach + math.ceil(3 * softness) + 1) + 1
    kernels = softened(drawn(traces(path, places, poses=_POSES + 6 * reach), side), softness)
    kernels = trimmed(kernels * (kernels > 1e-3 * kernels.amax((1, 2), keepdim=True)))
    return (kernels / kernels.sum((1, 2), keepdim=True)).unflatten(0, counts)


def _poses(paths: Tensor, count: int = _POSES) -> Tensor:
    """About their mean, so that the result is neither moved nor turned."""
    poses = paths @ _spline(paths.shape[-1], count)
    return poses - poses.mean(-1, keepdim=True)


@cache
def _spline(knots: int, poses: int) -> Tensor:
    curves = scipy.interpolate.CubicSpline(np.linspace(0, 1, knots), np.eye(knots), bc_type="natural")
    return torch.from_numpy(curves((np.arange(poses) + 0.5) / poses).T).float()
