"""An operator that counts its own use."""

from torch import Tensor

from pnp.operators.base import Operator, Penalties
from pnp.operators.inverse import Inverse


class Counted(Operator):
    """`A`, with `calls` raised by one for each product with A or Aᴴ and for each whole solve."""

    def __init__(self, A: Operator, owner: "Counted | None" = None) -> None:
        self.A, self.owner, self.calls = A, owner, 0
        self.shape, self.out_shape, self.circulant, self.exact_adjoint = (
            A.shape,
            A.out_shape,
            A.circulant,
            A.exact_adjoint,
        )

    def _count(self, result: Tensor, calls: int = 1) -> Tensor:
        (self.owner or self).calls += calls
        return result

    def norm(self, like: Tensor | None = None) -> float:
        return self.A.norm(like)

    def _forward(self, x: Tensor) -> Tensor:
        return self._count(self.A(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._count(self.A.adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        return self._count(self.A.normal(x), 2)

    def first_guess(self, y: Tensor) -> Tensor:
        return self._count(self.A.first_guess(y))

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        inverse = self.A.prepare_solve(penalties, like, steps)
        return lambda rhs, guess: self._count(inverse(rhs, guess))

    def normal_diagonal(self, like: Tensor) -> Tensor | None:
        return self.A.normal_diagonal(like)

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        return self.A.normal_spectrum(like)

    def _factors(self) -> tuple[Operator, Operator]:
        selection, rest = self.A.factors()
        return selection, Counted(rest, self.owner or self)
