"""Projection onto an intersection of convex sets, by consensus among them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pnp._tensors import dot
from pnp.convex.consensus import consensus
from pnp.convex.infeasible import raise_if_infeasible
from pnp.convex.inputs import check_tensor
from pnp.convex.solution import Map, Prox, Solution


def project(
    point: Tensor,
    projections: Sequence[Map],
    *,
    max_iter: int = 5000,
    tol: float = 1e-6,
) -> Solution:
    """Find the nearest point in an intersection of convex sets.

    Parameters
    ----------
    point : tensor
        The point to project. The method works in its precision and on its device.
    projections : sequence of callables
        Each gives the nearest point of one set.
    max_iter : int
        The most iterations.
    tol : float
        The relative primal and dual residuals at which to stop.

    Returns
    -------
    Solution
        `x`, and in `dual` a normal to each set there. The normals add up to x − point.

    Raises
    ------
    InfeasibleError
        If the sets have no point in common.

    References
    ----------
    S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein, "Distributed optimization and
    statistical learning via the alternating direction method of multipliers", 2011, section 5.1.

    Examples
    --------
    The simplex is where no entry is negative and all add up to 1:

    >>> import torch
    >>> simplex = [torch.relu, lambda x: x + (1 - x.sum()) / len(x)]
    >>> project(torch.tensor([1.0, 0.5, -1.0]), simplex).x.abs().round(decimals=3)
    tensor([0.7500, 0.2500, 0.0000])
    """
    check_tensor(point, "The point")

    def near_point(v: Tensor, step: float) -> Tensor:
        """The prox of ½‖x − point‖²."""
        return point + (v - point) / (1 + step)

    proxes = [_as_prox(projection) for projection in projections]
    result = consensus(proxes, point, prox=near_point, max_iter=max_iter, tol=tol)

    # Half the squared distance to a set is convex, and its gradient is the miss.
    misses = torch.stack([result.x - projection(result.x) for projection in projections])
    raise_if_infeasible(result.x, violation=dot(misses, misses, 0) / 2, gradient=misses.sum(0))
    return result


def _as_prox(projection: Map) -> Prox:
    return lambda v, step: projection(v)
