"""Gradients of a user's function, and a projected gradient method that needs nothing else."""

import math
from collections import deque

import torch
from torch import Tensor

from pnp.convex.solution import Map
from pnp.errors import InputError

# Both as in Birgin, Martínez and Raydan 2000.
MEMORY = 10  # a step must improve on the worst of this many past values, not on the last
SUFFICIENT_DECREASE = 1e-4  # the share of the tangent's decrease that it must reach

# The rest are judgements.
FIRST_MOVE = 1e-3  # of ‖x‖: short, since it only has to measure the curvature
MOST_STEPS = 1000  # the caller resumes from wherever they end
BACKTRACK = 4  # a refused move is divided by this
MOST_BACKTRACKS = 25  # 4⁻²⁵ is about the rounding error of float64
VALUE_ROUNDING = 1e-14  # a relative rise this small may be a decrease that rounding hides


@torch.enable_grad()
def value_and_gradient(f: Map, x: Tensor) -> tuple[float, Tensor]:
    x = x.detach().requires_grad_()
    value = f(x)
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
        raise InputError("The objective must give one number, computed from x with torch operations.")
    (gradient,) = torch.autograd.grad(value, x)
    return float(value.detach()), gradient


def descend(f: Map, x: Tensor, projection: Map, tol: float) -> tuple[Tensor, float]:
    """Minimise f over a set, by spectral projected gradient (Birgin, Martínez and Raydan 2000).

    Returns x and the norm of its projected gradient, which is what `tol` is on.
    """
    value, gradient = value_and_gradient(f, x)
    recent_values = deque([value], maxlen=MEMORY)
    length = FIRST_MOVE * (float(x.norm()) or 1) / (float(gradient.norm()) or 1)
    slope = math.inf
    for _ in range(MOST_STEPS):
        move = projection(x - length * gradient) - x
        slope = float(move.norm()) / length
        if slope <= tol:
            break
        accepted = _backtrack(f, x, gradient, move, recent_values)
        if accepted is None:
            break
        move, value, new_gradient = accepted

        # Barzilai and Borwein's length: the inverse of the curvature along the last move.
        bend = float(((new_gradient - gradient) * move).sum())
        if bend > 0:
            length = float(move.square().sum()) / bend
        else:
            length *= 2
        x = x + move
        gradient = new_gradient
        recent_values.append(value)
    return x, slope


def _backtrack(
    f: Map,
    x: Tensor,
    gradient: Tensor,
    move: Tensor,
    recent_values: deque[float],
) -> tuple[Tensor, float, Tensor] | None:
    """As much of `move` as lowers f enough, with the value and gradient there; or None."""
    rounding = VALUE_ROUNDING * abs(recent_values[-1])
    for _ in range(MOST_BACKTRACKS):
        value, new_gradient = value_and_gradient(f, x + move)
        tangent_change = float((gradient * move).sum())
        if value <= max(recent_values) + SUFFICIENT_DECREASE * tangent_change + rounding:
            return move, value, new_gradient
        move = move / BACKTRACK
    return None
