"""CT over a limited arc.

TV alone smears matter along the directions that no ray saw. A concave cost, log(ε + x), makes gathered matter cheaper
than spread matter. It is minimised as a series of linear costs, on a coarse grid where the missing wedge fills quickly.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import Scalar
from pnp.operators import Radon
from pnp.priors import TV, Box
from pnp.solvers import ncs

_COARSE_SIDE, _ROUNDS, _STEPS = 128, 6, 70
_COST_LENGTH = 1200  # the cost of the first matter in a pixel, in TV weights, times the image's side


class Tolled(Box):
    """x ≥ 0, at a cost of ⟨toll, x⟩."""

    def __init__(self, toll: Tensor) -> None:
        super().__init__()
        self.toll = toll

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return super().shrink(z - threshold * self.toll, threshold)


def missing_share(degrees: np.ndarray) -> float:
    """0 for views all round, however sparse, rising to 1 when two thirds of the directions are missing in one wedge."""
    gaps = np.sort(np.diff(turned := np.sort(degrees % 180), append=turned[0] + 180))
    return float(np.clip((gaps[-1] - 20) / 100, 0, 1)) if len(gaps) > 1 and gaps[-1] > 3 * gaps[-2] else 0.0


@torch.no_grad()
def gathered(A: Radon, y: Tensor, weight: float, share: float) -> tuple[Tensor, Tolled]:
    """A first image, and the linear cost that holds it together."""
    side, factor = A.shape[0], max(1, min(round(A.shape[0] / _COARSE_SIDE), y.shape[-1] // 8))
    coarse, data = A.coarser(factor), F.avg_pool1d(y, factor) / factor
    # The floor covers the coarse grid's own error.
    weight = max(weight / factor**2, 0.02 * y.shape[-2] * (coarse.shape[0] / _COARSE_SIDE) ** 2)
    x = coarse.fbp(data)
    toll = torch.zeros_like(x)
    for _ in range(_ROUNDS):
        x = ncs(coarse, data, [TV(periodic=False), Tolled(toll)], weight, x0=x, max_iter=_STEPS, tol=0).x.clamp_min(0)
        knee = 0.3 * x.square().sum() / x.sum().clamp_min(1e-12) + 1e-12
        toll = share * _COST_LENGTH / coarse.shape[0] * knee / (knee + x)
    start = (factor * coarse.shape[0] - side) // 2
    fine = F.interpolate(torch.stack([x, toll / factor]), scale_factor=factor, mode="bilinear")
    image, toll = fine[..., start : start + side, start : start + side]
    return image, Tolled(toll)
