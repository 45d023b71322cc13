"""Priors of the form ‖Tx‖: the soft threshold, plain or in the Haar frame, and their prox by dual iteration."""

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, dot, has_values, per_item, total
from pnp.operators import Haar, Identity, Operator
from pnp.operators.haar import Synthesis
from pnp.priors.base import Prior, soft_threshold

_PROX_ROUNDS, _PROX_STEPS, _PROX_GAP = 20, 50, 1e-5


class SoftThreshold(Prior):
    """‖x‖₁, and the base of the other norms."""

    name = "soft threshold"

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        T, threshold = self.transform(tuple(x.shape[-self.spatial_axes :])), sigma**2
        if isinstance(T, Identity):
            return self.shrink(x, threshold)
        batch, dual, out = batch_axes(x, T.shape), torch.zeros_like(T(x)), x
        unsolved = torch.ones(x.shape[:batch], dtype=torch.bool, device=x.device)
        for _ in range(_PROX_ROUNDS):
            better, dual = dual_prox(self, T, x, threshold, dual, _PROX_STEPS)
            out = torch.where(per_item(unsolved, x), better, out)
            z = T(out)
            cost = total(self.costs(z), batch) * per_item(threshold, unsolved)
            unsolved = unsolved.logical_and(cost - dot(z, dual, batch) > _PROX_GAP * cost)
            if not (has_values(x) and unsolved.any()):
                break
        return out

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return soft_threshold(z, threshold)

    def costs(self, z: Tensor) -> Tensor:
        return z.abs()


def dual_prox(
    prior: Prior, T: Operator, v: Tensor, threshold: Scalar, dual: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """argmin ½‖x − v‖² + threshold·h(Tx), by accelerated projection on the dual (Beck and Teboulle 2009)."""
    ahead, lipschitz = dual, max(T.norm() ** 2, 1e-12)
    for k in range(steps):
        moved = ahead + T((v - T.adjoint(ahead)) / lipschitz)
        dual, previous = moved - prior.shrink(moved, threshold), dual
        ahead = previous.lerp(dual, 1 + k / (k + 3))
    return v - T.adjoint(dual), dual


class Wavelet(SoftThreshold):
    """‖Px‖₁ in the undecimated Haar frame P; with `synthesis`, the least ‖c‖₁ of any c with x = Pᴴc.

    `average=False` leaves the coarsest average unpenalised, so that the image is not darkened.
    """

    name = "wavelet"

    def __init__(self, levels: int = 3, synthesis: bool = False, average: bool = True) -> None:
        self.levels, self.synthesis, self.average = levels, synthesis, average

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        if not self.synthesis:
            return super().__call__(x, sigma)
        frame = Haar(x.shape[-2:], self.levels)
        ahead = coefficients = frame(x)
        for k in range(4 * _PROX_STEPS):
            previous, coefficients = coefficients, self.shrink(ahead + frame(x - frame.adjoint(ahead)), sigma**2)
            ahead = previous.lerp(coefficients, 1 + k / (k + 3))
        return frame.adjoint(coefficients)

    def transform(self, shape: tuple[int, ...]) -> Operator:
        return Haar(shape, self.levels)

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        if self.average:
            return soft_threshold(z, threshold)
        details, average = z.split([3 * self.levels, 1], -3)
        return torch.cat([soft_threshold(details, threshold), average], -3)

    def costs(self, z: Tensor) -> Tensor:
        return (z if self.average else z.narrow(-3, 0, 3 * self.levels)).abs()

    def synthesis_form(self, shape: tuple[int, ...]) -> tuple[Operator, Prior] | None:
        return (Synthesis(Haar(shape, self.levels)), _Coefficients(self)) if self.synthesis else None


class _Coefficients(SoftThreshold):
    def __init__(self, wavelet: Wavelet) -> None:
        self.wavelet = wavelet

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return self.wavelet.shrink(z, threshold)

    def costs(self, z: Tensor) -> Tensor:
        return self.wavelet.costs(z)
