"""Data terms f(v), where v = Ax is compared with the data y. Each gives its value and its prox."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, norm, per_item, ratio, total

__all__ = ["L1", "Ball", "Gaussian", "Poisson"]


class Gaussian:
    """½‖v − y‖²."""

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return dot(v - y, v - y, batch) / 2

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        return y + (v - y) / per_item(1 + step, v)


@dataclass
class Ball:
    """The constraint ‖v − y‖ ≤ epsilon. Its value is reported as 0."""

    epsilon: Scalar

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return v.real.new_zeros(v.shape[:batch])

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        distance = norm(v - y, batch)
        return y + (v - y) * per_item(ratio(distance.clamp_max(self.epsilon), distance), v)


class L1:
    """‖v − y‖₁, which ignores outliers."""

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return total((v - y).abs(), batch)

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        return y + (v - y).sgn() * ((v - y).abs() - per_item(step, v)).clamp_min(0)


class Poisson:
    """Σ v − y + y·log(y/v): the negative log-likelihood of the counts y, up to a constant."""

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        v = v.clamp_min(torch.finfo(v.dtype).tiny)
        return total(v - y + torch.xlogy(y, y) - torch.xlogy(y, v), batch)

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        # The positive root of z² − (v − step)·z − step·y, in the form that does not cancel.
        half, product = (v - per_item(step, v)) / 2, per_item(step, v) * y
        far = half.abs() + (half**2 + product + torch.finfo(v.dtype).tiny).sqrt()
        return torch.where(half > 0, far, product / far)


Fidelity = Gaussian | Ball | L1 | Poisson
