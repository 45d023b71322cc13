"""Linear equations that may repeat or contradict each other."""

import torch
from torch import Tensor

from pnp.convex.infeasible import InfeasibleError
from pnp.convex.inputs import nonzero

# Rounding each entry of A moves a singular value by eps·‖A‖_F at most. This margin is a judgement.
RANK_MARGIN = 4


def orthonormal_equations(A: Tensor, b: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Ax = b rewritten with orthonormal rows, for data that were rounded to `eps`."""
    row_lengths = nonzero(A.norm(dim=1))
    A = A / row_lengths[:, None]
    b = b / row_lengths

    left, singular_values, right = torch.linalg.svd(A, full_matrices=False)
    rank = int((singular_values > RANK_MARGIN * eps * singular_values.norm()).sum())
    reachable = left[:, :rank]
    coordinates = b @ reachable

    misfit = (b - reachable @ coordinates).norm() / nonzero(b.norm())
    if misfit > eps**0.5:  # half the digits is more than rounding explains
        raise InfeasibleError(
            f"The problem is infeasible: no x solves the equations (least relative misfit {misfit:.1e}).",
        )
    return right[:rank], coordinates / singular_values[:rank]
