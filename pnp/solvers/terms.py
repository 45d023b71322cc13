"""One term g(Hx) of an objective, with its half of an ADMM iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pnp._tensors import Scalar, total
from pnp.fidelity import Fidelity
from pnp.operators import Identity, Operator
from pnp.priors.base import Prior


class Block(NamedTuple):
    z: Tensor  # the copy of Hx
    u: Tensor  # its multiplier, over rho
    pull: Tensor  # Hᴴ(z − u)
    rho: Scalar


@dataclass(eq=False)
class Term:
    transform: Operator
    prox: Callable[[Tensor, Scalar], Tensor]  # (v, step) -> argmin step·g(z) + ½‖z − v‖²
    value: Callable[[Tensor], Tensor]  # z -> g(z)

    def start(self, z: Tensor, rho: Scalar) -> Block:
        return Block(z, torch.zeros_like(z), self.transform.adjoint(z), rho)

    def split(self, target: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        """z = prox(target + u), and u + target − z."""
        v = target + block.u
        z = self.prox(v, 1 / block.rho)
        return z, v - z

    def advance(self, x: Tensor, block: Block, relaxation: float) -> Block:
        image = self.transform(x)
        z, u = self.split(image if relaxation == 1 else block.z.lerp(image, relaxation), block)
        return Block(z, u, self.transform.adjoint(z - u), block.rho)


class PriorTerm(Term):
    """weight·prior(x)."""

    def __init__(self, prior: Prior, weight: Scalar, shape: tuple[int, ...], batch: int) -> None:
        super().__init__(prior.transform(shape), self._shrink, lambda z: weight * total(prior.costs(z), batch))
        self.prior, self.weight = prior, weight
        self.faults: Tensor | int = 0  # how often a sane input came back as NaN

    def _shrink(self, v: Tensor, step: Scalar) -> Tensor:
        z = self.prior.shrink(v, self.weight * step)
        if not self.prior.convex:  # noted on the device, and read only after a failure
            self.faults = self.faults + (v.abs().amax() < 1e15) * z.sum().isfinite().logical_not()
        return z

    def advance(self, x: Tensor, block: Block, relaxation: float) -> Block:
        fused = self.prior.fused_update(self.transform, x, block.z, block.u, self.weight / block.rho, relaxation)
        return Block._make((*fused, block.rho)) if fused else super().advance(x, block, relaxation)


class DataTerm(Term):
    """fidelity(S B x), split at Bx. The entries that the selection S drops are left free."""

    def __init__(self, fidelity: Fidelity, y: Tensor, selection: Operator, B: Operator, batch: int) -> None:
        def prox(v: Tensor, step: Scalar) -> Tensor:
            seen = selection(v)
            moved = fidelity.prox(seen, y, step, batch)
            return moved if isinstance(selection, Identity) else v + selection.adjoint(moved - seen)

        super().__init__(B, prox, lambda z: fidelity.value(selection(z), y, batch))
        self.fidelity, self.y, self.selection = fidelity, y, selection
