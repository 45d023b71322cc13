"""What every linear operator offers, and the product of two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, dot, first_item, has_values, per_item, ratio
from pnp.errors import InputError
from pnp.operators.inverse import Inverse, largest_eigenvalue, normal_inverse

Penalties = Sequence[tuple[Scalar, "Operator"]]  # pairs (ρ, T) that stand for Σ ρ·TᴴT

# The operator whose own `solve` a solver is now calling, and that solver's number of CG steps. A `solve` that hands
# a case back to `super().solve` then costs no more than it would without the override.
_solver_request: ContextVar[tuple[Operator | None, int | None]] = ContextVar("request", default=(None, None))


def cached_like(method: Callable[[Any, Tensor], Any]) -> Callable[[Any, Tensor], Any]:
    """Keep an operator's constant once for each device and precision."""

    @wraps(method)
    def cached(self: Any, like: Tensor) -> Any:
        store, key = self.__dict__.setdefault("_constants", {}), (method, like.device, like.dtype)
        if key in store:
            return store[key]
        value = method(self, like)
        # A value on an autograd graph, or made in inference mode, would be unusable in a later backward pass.
        if has_values(like) and not (self._learnable or torch.is_inference_mode_enabled()):
            store[key] = value
        return value

    return cached


class Operator:
    """A linear map from (..., *shape) to (..., *out_shape).

    A subclass sets `shape` and `out_shape`, and overrides `__call__` and `adjoint`. It may override `solve`, `norm`,
    `first_guess`, `normal`, `normal_diagonal`, `normal_spectrum` and `factors` to make solvers faster.
    """

    shape: tuple[int, ...]
    out_shape: tuple[int, ...]
    circulant = False  # `normal_spectrum` is exact
    _coisometry = False  # A Aᴴ = I
    exact_adjoint = False  # the adjoint is known to be exact, so solvers need not test it
    _learnable = False  # holds a tensor that requires a gradient
    _norm: float | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(self.check_image(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(self.check_data(y))

    def __matmul__(self, inner: Operator) -> Operator:
        return Product(self, inner)

    def norm(self, like: Tensor | None = None) -> float:
        """The largest singular value. Where it has to be found by iteration, that runs on the device of `like`."""
        if self._norm is None:
            like = torch.zeros(self.shape) if like is None else like
            self._norm = (
                largest_eigenvalue(self.normal, first_item(like, batch_axes(like, self.shape)), 200, 1e-5) ** 0.5
            )
        return self._norm

    def solve(self, rhs: Tensor, rho: Scalar, T: Operator | None = None, x0: Tensor | None = None) -> Tensor:
        """(AᴴA + ρ·TᴴT)⁻¹ rhs, in closed form or by conjugate gradients from `x0`. T defaults to the identity."""
        self.check_image(rhs)
        penalties = [(rho, T or Identity(self.shape))]
        guess = torch.zeros_like(rhs) if x0 is None else x0
        if not self._has_own_solve():
            return self.prepare_solve(penalties, rhs)(rhs, guess)
        asked, steps = _solver_request.get()
        return self._inverse(penalties, rhs, steps if asked is self else None)(rhs, guess)

    def prepare_solve(self, penalties: Penalties, like: Tensor, steps: int | None = None) -> Inverse:
        """(rhs, guess) -> (AᴴA + Σ ρ·TᴴT)⁻¹ rhs. Solvers call this, and it calls a subclass's own `solve`."""
        single = _single_penalty(penalties, like) if self._has_own_solve() else None
        if single is None:
            return self._inverse(penalties, like, steps)
        rho, T = single

        def own_solve(rhs: Tensor, guess: Tensor) -> Tensor:
            token = _solver_request.set((self, steps))
            try:
                return self.solve(rhs, rho, T, guess)
            finally:
                _solver_request.reset(token)

        return own_solve

    def factors(self) -> tuple[Operator, Operator]:
        """(S, B) with A = S B, where S only drops entries and B is the easier one to invert."""
        if self._has_own_solve():  # which is for the whole of A
            return Identity(self.out_shape), self
        return self._factors()

    def check_image(self, x: Tensor) -> Tensor:
        """`x`, if it is a floating-point tensor whose shape ends in `shape`."""
        return self._checked(x, self.shape)

    def check_data(self, y: Tensor) -> Tensor:
        """`y`, if it is a floating-point tensor whose shape ends in `out_shape`."""
        return self._checked(y, self.out_shape)

    def _has_own_solve(self) -> bool:
        return getattr(self.solve, "__func__", None) is not Operator.solve

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def normal(self, x: Tensor) -> Tensor:
        return self.adjoint(self(x))

    def normal_diagonal(self, like: Tensor) -> Tensor | None:
        """AᴴA, if that is a diagonal matrix."""
        return None

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of AᴴA, or of a circulant that resembles it, laid out as the FFT of `like`."""
        return None

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        """(rhs, guess) -> (AᴴA + Σ ρ·TᴴT)⁻¹ rhs. Without a closed form: `steps` of CG, or enough if None."""
        return normal_inverse([(1.0, self), *penalties], like, steps)

    def _inverse_behind(self, S: Operator, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse | None:
        """`_inverse` for S A, where S drops entries, if there is a better way than CG on the image."""
        return None

    def _factors(self) -> tuple[Operator, Operator]:
        return Identity(self.out_shape), self

    def first_guess(self, y: Tensor) -> Tensor:
        """A first guess at the image behind `y`: the multiple of Aᴴy that fits best."""
        back = self.adjoint(y)
        again, batch = self(back), batch_axes(back, self.shape)
        return back * per_item(ratio(dot(back, back, batch), dot(again, again, batch)), back)

    def _checked(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        name = type(self).__name__
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"{name} takes a floating-point tensor, not {found}; convert it first.")
        if x.shape[x.ndim - len(shape) :] != shape:
            raise InputError(f"{name} expects a tensor whose shape ends in {shape}, not {tuple(x.shape)}.")
        return x


class Isometry(Operator):
    """An operator with AᴴA = I."""

    circulant = exact_adjoint = True
    _norm = 1.0

    def normal(self, x: Tensor) -> Tensor:
        return x

    def normal_diagonal(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())

    normal_spectrum = normal_diagonal

    def first_guess(self, y: Tensor) -> Tensor:
        return self._adjoint(y)


def _single_penalty(penalties: Penalties, like: Tensor) -> tuple[Scalar, Operator | None] | None:
    """The penalties as the one pair (ρ, T) that `solve` takes, or None if they cannot be merged."""
    if penalties and all(isinstance(T, Isometry) for _, T in penalties):
        return sum(per_item(rho, like) for rho, _ in penalties), None
    if len(penalties) == 1:
        rho, T = penalties[0]
        return per_item(rho, like), T
    return None


class Identity(Isometry):
    _coisometry = True

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = self.out_shape = tuple(shape)

    def _forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y


class Product(Operator):
    """x -> outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        shared = min(len(outer.shape), len(inner.out_shape))
        if outer.shape[-shared:] != inner.out_shape[-shared:]:
            raise InputError(f"Cannot multiply: one operator gives {inner.out_shape}, the next takes {outer.shape}.")
        self.outer, self.inner = outer, inner
        self.shape = outer.shape[:-shared] + inner.shape
        self.out_shape = inner.out_shape[:-shared] + outer.out_shape
        self.exact_adjoint = outer.exact_adjoint and inner.exact_adjoint

    def norm(self, like: Tensor | None = None) -> float:
        if not self.inner._coisometry:
            return super().norm(like)
        return self.outer.norm(None if like is None else self.inner(like))

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.normal(self.inner(x)))

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        if self.inner.shape != self.outer.shape:
            return None
        outer, inner = self.outer.normal_spectrum(like), self.inner.normal_spectrum(like)
        return None if outer is None or inner is None else outer * inner

    def _factors(self) -> tuple[Operator, Operator]:
        selection, rest = self.outer.factors()
        if not isinstance(rest, Identity):
            return selection, rest @ self.inner
        inner_selection, rest = self.inner.factors()
        return selection if isinstance(inner_selection, Identity) else selection @ inner_selection, rest

    def first_guess(self, y: Tensor) -> Tensor:
        return self.inner.first_guess(self.outer.first_guess(y))

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        if not (self.inner._coisometry and all(isinstance(T, Identity) for _, T in penalties)):
            selection, rest = self._factors()
            return rest._inverse_behind(selection, penalties, like, steps) or super()._inverse(penalties, like, steps)
        # Matrix inversion lemma, for W Wᴴ = I: (WᴴGW + ρ)⁻¹ = Wᴴ(G + ρ)⁻¹W + (I − WᴴW)/ρ.
        W, rho = self.inner, sum(rho for rho, _ in penalties)
        small = self.outer.prepare_solve([(rho, Identity(self.outer.shape))], W(like), steps)

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            image = W(rhs)
            return W.adjoint(small(image, W(guess)) - image / per_item(rho, image)) + rhs / per_item(rho, rhs)

        return inverse
