"""The prox of h(Tx), which has no closed form, by iteration on its dual (Beck and Teboulle 2009)."""

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, dot, has_values, per_item, total
from pnp.operators import Operator
from pnp.priors.base import Prior

_RELATIVE_GAP = 1e-5  # of the duality gap to the cost: as tight as the solvers' default tolerance
_STEPS_PER_ROUND = 50  # between looks at the gap, each of which waits for the device
_MOST_ROUNDS = 20  # a large threshold converges slowly, and a call must still end
_LEAST_CURVATURE = 1e-12  # the gradient of a one-pixel image has norm 0


def with_momentum(previous: Tensor, current: Tensor, done: int) -> Tensor:
    """Nesterov's extrapolation, `done` steps into a run: past `current` by done/(done + 3) steps."""
    return previous.lerp(current, 1 + done / (done + 3))


def dual_steps(
    prior: Prior, T: Operator, v: Tensor, threshold: Scalar, dual: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Some steps from `dual` towards argmin ½‖x − v‖² + threshold·h(Tx). Gives x and the new dual."""
    curvature = max(T.norm() ** 2, _LEAST_CURVATURE)
    ahead = dual
    for done in range(steps):
        moved = ahead + T((v - T.adjoint(ahead)) / curvature)
        previous = dual
        # For a norm, what shrinkage removes is the projection onto the dual ball.
        dual = moved - prior.shrink(moved, threshold)
        ahead = with_momentum(previous, dual, done)
    return v - T.adjoint(dual), dual


def accurate_prox(prior: Prior, T: Operator, v: Tensor, threshold: Scalar) -> Tensor:
    """The same minimiser, from nothing. Each item of a batch stops when its own gap is small."""
    batch = batch_axes(v, T.shape)
    unsolved = torch.ones(v.shape[:batch], dtype=torch.bool, device=v.device)
    dual = torch.zeros_like(T(v))
    x = v
    for _ in range(_MOST_ROUNDS):
        better, dual = dual_steps(prior, T, v, threshold, dual, _STEPS_PER_ROUND)
        x = torch.where(per_item(unsolved, v), better, x)
        z = T(x)
        cost = total(prior.costs(z), batch) * per_item(threshold, unsolved)
        gap = cost - dot(z, dual, batch)
        unsolved = unsolved.logical_and(gap > _RELATIVE_GAP * cost)
        if not (has_values(v) and unsolved.any()):
            break
    return x
