"""Operators that adapt another one to what the rules and solvers expect."""

import math

from torch import Tensor

from pnp.operators import Linear, Operator
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse


class Weighted(Operator):
    """x -> weights·A(x), for real weights of about 1 or less."""

    def __init__(self, A: Operator, weights: Tensor) -> None:
        self.A = A
        self.weights = weights
        self.shape = A.shape
        self.out_shape = A.out_shape
        self.exact_adjoint = A.exact_adjoint

    def __call__(self, x: Tensor) -> Tensor:
        return self.A(x) * self.weights

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y * self.weights)

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        return self.A.normal_spectrum(like)  # no longer exact, but still a preconditioner


class Normalised(Operator):
    """A/gain, on one image of (channels, *A.shape), where `A` itself takes a tensor of `own_shape`.

    All leading axes become channels, since `A` may mix them, and solvers would take them for a batch.
    """

    exact_adjoint = True  # it is checked once, before any trial

    def __init__(self, A: Operator, gain: float, own_shape: tuple[int, ...]) -> None:
        self.A = A
        self.gain = gain
        self.own_shape = own_shape
        self.shape = A.shape
        self.out_shape = ()
        self.circulant = A.circulant
        self.image_shape = (math.prod(own_shape) // math.prod(A.shape), *A.shape)

    def __call__(self, x: Tensor) -> Tensor:
        return self.A(x.reshape(self.own_shape)) / self.gain

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y).reshape(self.image_shape) / self.gain

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.A.normal_spectrum(like.reshape(self.own_shape))
        if spectrum is None:
            return None
        if spectrum.ndim > len(self.image_shape):
            return spectrum.flatten(0, -len(self.image_shape)) / self.gain**2
        return spectrum / self.gain**2

    def prepare_solve(self, penalties: Penalties, like: Tensor, steps: int | None = None) -> Inverse:
        if type(self.A) is Linear:  # it has no solve to offer, and at unit gain no square can underflow
            return super().prepare_solve(penalties, like, steps)
        scaled = [(rho * self.gain**2, T) for rho, T in penalties]
        own_solve = self.A.prepare_solve(scaled, like.reshape(self.own_shape), steps)

        def solve(rhs: Tensor, guess: Tensor) -> Tensor:
            x = own_solve(rhs.reshape(self.own_shape) * self.gain**2, guess.reshape(self.own_shape))
            return x.reshape(self.image_shape)

        return solve
