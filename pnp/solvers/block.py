"""A term's variables in a splitting method: the copy z of Hx, and its scaled multiplier u."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from pnp._tensors import Scalar, norm, per_item
from pnp.solvers.terms import PriorTerm, Term


@dataclass(frozen=True, eq=False)
class Block:
    term: Term
    z: Tensor
    u: Tensor  # the multiplier, over rho
    rho: Scalar
    pull: Tensor  # Hᴴ(z − u), which is all that the x update needs of z and u

    @staticmethod
    def of(term: Term, z: Tensor, u: Tensor, rho: Scalar) -> "Block":
        return Block(term, z, u, rho, pull=term.transform.adjoint(z - u))

    def updated(self, z: Tensor, u: Tensor) -> "Block":
        return Block.of(self.term, z, u, self.rho)

    def with_penalty(self, rho: Scalar) -> "Block":
        """The multiplier ρ·u stays as it is."""
        if rho is self.rho:
            return self
        u = self.u * per_item(self.rho / rho, self.u)
        return Block.of(self.term, self.z, u, rho)

    def relaxed(self, x: Tensor, alpha: float) -> Tensor:
        """α·Hx + (1 − α)·z."""
        transformed = self.term.transform(x)
        if alpha == 1:
            return transformed
        return self.z.lerp(transformed, alpha)

    def fused_update(self, x: Tensor, alpha: float) -> "Block | None":
        """ADMM's z and u updates by the prior's own fast loop, or None if it has none."""
        term = self.term
        if not isinstance(term, PriorTerm):
            return None
        fused = term.prior.fused_update(term.transform, x, self.z, self.u, term.weight / self.rho, alpha)
        if fused is None:
            return None
        z, u, pull = fused
        return Block(term, z, u, self.rho, pull)

    def squared_gap(self, before: "Block", batch: int) -> Tensor:
        """‖Hx − z‖², which is the change in u since the step `before`."""
        return norm(self.u - before.u, batch) ** 2

    def squared_size(self, batch: int) -> Tensor:
        return norm(self.z, batch) ** 2


def add_pulls(total: Tensor, blocks: Sequence[Block]) -> Tensor:
    """total + Σ ρⱼ·Hⱼᴴ(zⱼ − uⱼ), in one pass over memory for each block."""
    for block in blocks:
        rho = per_item(block.rho, block.pull)
        if isinstance(rho, Tensor):
            total = total.addcmul(block.pull, rho)
        else:
            total = total.add(block.pull, alpha=rho)
    return total


def sum_of_pulls(blocks: Sequence[Block]) -> Tensor:
    """Σ ρⱼ·Hⱼᴴ(zⱼ − uⱼ)."""
    first, *others = blocks
    return add_pulls(per_item(first.rho, first.pull) * first.pull, others)
