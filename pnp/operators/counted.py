"""An operator that counts its own use."""

from torch import Tensor

from pnp.operators.base import Operator, Penalties
from pnp.operators.inverse import Inverse


class Counted(Operator):
    """`A`, with `calls` raised by one for each product with A or Aᴴ and for each whole solve."""

    def __init__(self, A: Operator, owner: "Counted | None" = None) -> None:
        self.A, self.owner, self.calls = A, owner, 0
        self.shape, self.out_shape, self._circulant, self._trusted = A.shape, A.out_shape, A._circulant, A._trusted

    def _count(self, result: Tensor, calls: int = 1) -> Tensor:
        (self.owner or self).calls += calls
        return result

    def norm(self, like: Tensor | None = None) -> float:
        return self.A.norm(like)

    def _forward(self, x: Tensor) -> Tensor:
        return self._count(self.A._forward(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._count(self.A._adjoint(y))

    def _normal(self, x: Tensor) -> Tensor:
        return self._count(self.A._normal(x), 2)

    def _initial(self, y: Tensor) -> Tensor:
        return self._count(self.A._initial(y))

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        inverse = self.A._inverse(penalties, like, steps)
        return lambda rhs, guess: self._count(inverse(rhs, guess))

    def _diagonal(self, like: Tensor) -> Tensor | None:
        return self.A._diagonal(like)

    def _spectrum(self, like: Tensor) -> Tensor | None:
        return self.A._spectrum(like)

    def _factors(self) -> tuple[Operator, Operator]:
        selection, rest = self.A._factors()
        return selection, Counted(rest, self.owner or self)
