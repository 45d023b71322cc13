"""Telling that no point meets the constraints."""

import torch
from torch import Tensor

from pnp._tensors import dot, norm
from pnp.convex.solution import Map, identity
from pnp.errors import InputError


class InfeasibleError(InputError):
    """No point meets all the constraints.

    It is an `InputError`, and so a `ValueError`. Its message says by how much the best point
    misses, or how far around that point there is no feasible one.

    References
    ----------
    S. Boyd and L. Vandenberghe, "Convex Optimization", 2004, sections 5.8 and 11.4.

    Examples
    --------
    >>> from pnp.convex import basis_pursuit
    >>> try:
    ...     basis_pursuit([[1, 1], [1, 1]], [1, 2])
    ... except InfeasibleError as error:
    ...     print(error)
    The problem is infeasible: no x solves the equations (least relative misfit 3.2e-01).
    """


def raise_if_infeasible(
    x: Tensor,
    violation: Tensor,
    gradient: Tensor,
    projection: Map = identity,
) -> None:
    """Raise if a convex measure of violation is above 0 on all of a set, far around x.

    `violation` and `gradient` are its value and gradient at x, and `projection` maps onto the set.
    A convex function lies above its tangent, so the tangent is enough to prove it.
    """
    eps = torch.finfo(x.dtype).eps
    size = norm(x, 0) + violation.sqrt()
    if violation <= eps * size**2:
        return

    # Far means 8,000 sizes in double precision and 50 in single. By judgement.
    reach = size * eps**-0.25
    # Minimise the model ⟨gradient, move⟩ + ‖move‖²/(2·step) over the set. A feasible point within
    # `reach` of x would bring it down to −violation/2.
    step = reach**2 / violation
    move = projection(x - step * gradient) - x
    lowest = dot(gradient + move / (2 * step), move, 0)
    if lowest > -violation / 2:
        raise InfeasibleError(
            f"The problem is infeasible: no point within {reach:.1e} of the best one meets every constraint.",
        )
