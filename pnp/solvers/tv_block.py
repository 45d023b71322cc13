"""A `Block` for TV that gives the same iterates without allocating: a fused loop overwrites its z and u."""

from dataclasses import dataclass, replace

from torch import Tensor

from pnp._tensors import Scalar
from pnp.priors import TV
from pnp.priors.fused_tv import FusedTV
from pnp.solvers.block import Block
from pnp.solvers.terms import PriorTerm, Term


@dataclass(frozen=True, eq=False)
class TVBlock(Block):
    """Its earlier states are lost, so the loop measures in passing what the stopping test needs.

    A step that the loop cannot make, such as one that needs a gradient, goes through `updated`. That gives a plain
    `Block`, so nothing that a backward pass may read is overwritten.
    """

    term: PriorTerm
    loop: FusedTV

    @staticmethod
    def first(term: Term, z: Tensor, rho: Scalar, alpha: float) -> "TVBlock | None":
        """The block at u = 0, which takes `z` for its own. None unless the term is TV and its loop can run."""
        if not (isinstance(term, PriorTerm) and isinstance(term.prior, TV)):
            return None
        loop = term.prior.fused_loop(z, z.new_zeros(z.shape), term.weight / rho, alpha)
        if loop is None:
            return None
        return TVBlock(term, loop.z, loop.u, rho, loop.pull, loop)

    def with_penalty(self, rho: Scalar) -> Block:
        if rho is self.rho:
            return self
        self.loop.rescale(self.rho / rho, self.term.weight / rho)
        return replace(self, rho=rho)

    def fused_update(self, x: Tensor, alpha: float) -> Block | None:
        if not self.loop.takes(x):
            return None
        self.loop.update(x)
        return self

    def squared_gap(self, before: Block, batch: int) -> Tensor:
        return self.loop.squared_gap(batch)

    def squared_size(self, batch: int) -> Tensor:
        return self.loop.squared_size(batch)
