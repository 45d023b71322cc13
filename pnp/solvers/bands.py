"""A penalty for each band of a synthesis frame."""

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.operators import Operator
from pnp.operators.inverse import fft, filtered
from pnp.priors.base import squared

_THRESHOLD, _FLOOR = 5.0, 1e-2  # times the band's root mean square; the least share of the largest band's


def band_penalties(coefficients: Tensor) -> Tensor:
    """The sparsest coefficients are far larger in the coarse bands than in the fine, so no one penalty suits all."""
    size = squared(coefficients.detach()).mean((-2, -1), keepdim=True).sqrt()
    return 1 / (_THRESHOLD * torch.maximum(size, _FLOOR * size.amax(-3, keepdim=True)) + 1e-12)


class BandMetric(Operator):
    """Stands for a T with TᴴT = (W ρ⁻¹ Wᴴ)⁻¹: what moving the image costs, if band b of its coefficients costs ρ_b."""

    circulant = True

    def __init__(self, W: Operator, rho: Tensor, like: Tensor) -> None:
        self.shape = self.out_shape = height, width = W.out_shape
        impulse = F.pad(like.new_ones(1, 1), (0, width - 1, 0, height - 1))
        self.response = 1 / fft(W(W.adjoint(impulse) / rho), 2).real

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return self.response

    def normal(self, x: Tensor) -> Tensor:
        return filtered(x, self.response, 2)
