"""A penalty for each band of a synthesis frame, for `csalsa`.

The sparsest coefficients are far larger in the coarse bands than in the fine, so no one penalty
suits them all.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import Scalar
from pnp.operators import Operator
from pnp.operators.spectral import fft, filtered
from pnp.priors.base import squared
from pnp.solvers.terms import Term

_THRESHOLD = 5.0  # times the band's root mean square: the few coefficients that stay are that large
_LEAST_SHARE = 1e-2  # of the largest band's size, so that an empty band can still fill
_LEAST_THRESHOLD = 1e-12  # for an image of zeros


def band_penalties(coefficients: Tensor) -> Tensor:
    """One over each band's threshold, for coefficients shaped (..., bands, H, W)."""
    size = squared(coefficients.detach()).mean((-2, -1), keepdim=True).sqrt()
    size = torch.maximum(size, _LEAST_SHARE * size.amax(-3, keepdim=True))
    return 1 / (_THRESHOLD * size + _LEAST_THRESHOLD)


class BandTerm(Term):
    """A norm's term, whose prox takes a step for each band."""

    def __init__(self, norm: Term) -> None:
        self.transform = norm.transform
        self.norm = norm

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        # A norm's prox scales with its threshold.
        return step * self.norm.prox(v / step, 1.0)

    def value(self, z: Tensor) -> Tensor:
        return self.norm.value(z)


class BandMetric(Operator):
    """Stands for a T with TᴴT = (W ρ⁻¹ Wᴴ)⁻¹: the cost of moving the image, if band b costs ρ_b."""

    circulant = True

    def __init__(self, W: Operator, rho: Tensor, like: Tensor) -> None:
        self.shape = self.out_shape = W.out_shape
        height, width = self.shape
        impulse = F.pad(like.new_ones(1, 1), (0, width - 1, 0, height - 1))
        impulse_response = W(W.adjoint(impulse) / rho)
        self.eigenvalues = 1 / fft(impulse_response, 2).real

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return self.eigenvalues

    def normal(self, x: Tensor) -> Tensor:
        return filtered(x, self.eigenvalues, 2)
