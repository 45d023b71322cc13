"""A strictly feasible start for the interior-point methods (Boyd and Vandenberghe 2004, 11.4)."""

import torch
from torch import Tensor
from torch.autograd.functional import jacobian

from pnp.convex.central_path import PRIMAL_DUAL, follow_central_path
from pnp.convex.infeasible import InfeasibleError
from pnp.convex.inputs import nonzero
from pnp.convex.solution import Map, Solution
from pnp.errors import InputError

# All are judgements.
SEARCH_RADII = (10, 1e3, 1e6)  # in sizes of the problem; a ball keeps each search bounded
MOST_STEPS = 200  # of one search
TOLERANCE = 1e-8
CLEAR_VIOLATION = 1e-9  # in sizes of the problem; with less, the set may only lack an interior


def strictly_feasible_point(c: Map, x0: Tensor) -> Tensor:
    """A point with c(x) < 0: x0, or one from minimising s subject to c(x) ≤ s around it."""
    values = c(x0)
    if len(values) == 0 or not values.isfinite().all():
        raise InputError("Give one inequality or more, and an x0 at which they are finite.")
    if values.max() < 0:
        return x0

    # Divided by its steepness, each inequality is about a distance, so that one s suits all.
    steepness = nonzero(jacobian(c, x0, vectorize=True).norm(dim=1))
    worst_distance = float((values / steepness).max())
    size = (worst_distance + float(x0.norm())) or 1.0

    def search(radius: float) -> Solution:
        """The unknowns are s and then x, in one vector."""

        def inequalities(unknowns: Tensor) -> Tensor:
            s = unknowns[:1]
            x = unknowns[1:]
            in_ball = ((x - x0) / radius).square().sum() - 1
            bounded_below = -s - size
            return torch.cat([c(x) / steepness - s, in_ball[None], bounded_below])

        return follow_central_path(
            lambda unknowns: unknowns[0],
            inequalities,
            torch.cat([x0.new_tensor([worst_distance + size]), x0]),
            PRIMAL_DUAL,
            MOST_STEPS,
            TOLERANCE,
            good_enough=lambda unknowns: bool(unknowns[0] < 0),
        )

    for radius in SEARCH_RADII:
        found = search(radius * size)
        x = found.x[1:]
        violation = c(x).max()
        if violation < 0:
            return x

    least_possible_s = found.x[0] - found.gap
    if least_possible_s > CLEAR_VIOLATION * size:
        raise InfeasibleError(
            f"The problem is infeasible: the best point still exceeds an inequality by {violation:.3g}.",
        )
    raise InfeasibleError(
        "No point meets the inequalities strictly; give any that can only be tight as Ax = b.",
    )
