"""What every linear operator offers, and the product of two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, dot, first_item, has_values, per_item, ratio
from pnp.errors import InputError
from pnp.operators.inverse import Inverse, largest_eigenvalue, normal_inverse

Penalties = Sequence[tuple[Scalar, "Operator"]]  # pairs (ρ, T) that stand for Σ ρ·TᴴT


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

    A subclass gives `_forward` and `_adjoint`. The other private methods describe structure that makes solves fast.
    """

    shape: tuple[int, ...]
    out_shape: tuple[int, ...]
    _circulant = False  # `_spectrum` is exact
    _coisometry = False  # A Aᴴ = I
    _trusted = False  # the adjoint is known to be exact, so solvers need not test it
    _learnable = False  # holds a tensor that requires a gradient
    _norm: float | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(self._checked(x, self.shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(self._checked(y, self.out_shape))

    def __matmul__(self, inner: Operator) -> Operator:
        return Product(self, inner)

    def norm(self, like: Tensor | None = None) -> float:
        """The largest singular value. Where it has to be found by iteration, that runs on the device of `like`."""
        if self._norm is None:
            like = torch.zeros(self.shape) if like is None else like
            self._norm = (
                largest_eigenvalue(self._normal, first_item(like, batch_axes(like, self.shape)), 200, 1e-5) ** 0.5
            )
        return self._norm

    def solve(self, rhs: Tensor, rho: Scalar, T: Operator | None = None, x0: Tensor | None = None) -> Tensor:
        """(AᴴA + ρ·TᴴT)⁻¹ rhs, in closed form or by conjugate gradients from `x0`. T defaults to the identity."""
        rhs = self._checked(rhs, self.shape)
        inverse = self._inverse([(rho, T or Identity(self.shape))], rhs, None)
        return inverse(rhs, torch.zeros_like(rhs) if x0 is None else x0)

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _normal(self, x: Tensor) -> Tensor:
        return self._adjoint(self._forward(x))

    def _diagonal(self, like: Tensor) -> Tensor | None:
        """AᴴA, if that is a diagonal matrix."""
        return None

    def _spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of AᴴA, or of a circulant that resembles it, laid out as the FFT of `like`."""
        return None

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        """(rhs, guess) -> (AᴴA + Σ ρ·TᴴT)⁻¹ rhs. Without a closed form: `steps` of CG, or enough if None."""
        return normal_inverse([(1.0, self), *penalties], like, steps)

    def _inverse_behind(self, S: Operator, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse | None:
        """`_inverse` for S A, where S drops entries, if there is a better way than CG on the image."""
        return None

    def _factors(self) -> tuple[Operator, Operator]:
        """(S, B) with A = S B, where S only drops entries and B is the easier one to invert."""
        return Identity(self.out_shape), self

    def _initial(self, y: Tensor) -> Tensor:
        """A first guess at the image behind `y`: the multiple of Aᴴy that fits best."""
        back = self._adjoint(y)
        again, batch = self._forward(back), batch_axes(back, self.shape)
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

    _circulant = _trusted = True
    _norm = 1.0

    def _normal(self, x: Tensor) -> Tensor:
        return x

    def _diagonal(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())

    _spectrum = _diagonal

    def _initial(self, y: Tensor) -> Tensor:
        return self._adjoint(y)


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
        self._trusted = outer._trusted and inner._trusted

    def norm(self, like: Tensor | None = None) -> float:
        if not self.inner._coisometry:
            return super().norm(like)
        return self.outer.norm(None if like is None else self.inner(like))

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer._forward(self.inner._forward(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner._adjoint(self.outer._adjoint(y))

    def _normal(self, x: Tensor) -> Tensor:
        return self.inner._adjoint(self.outer._normal(self.inner._forward(x)))

    def _spectrum(self, like: Tensor) -> Tensor | None:
        if self.inner.shape != self.outer.shape:
            return None
        outer, inner = self.outer._spectrum(like), self.inner._spectrum(like)
        return None if outer is None or inner is None else outer * inner

    def _factors(self) -> tuple[Operator, Operator]:
        selection, rest = self.outer._factors()
        if not isinstance(rest, Identity):
            return selection, rest @ self.inner
        inner_selection, rest = self.inner._factors()
        return selection if isinstance(inner_selection, Identity) else selection @ inner_selection, rest

    def _initial(self, y: Tensor) -> Tensor:
        return self.inner._initial(self.outer._initial(y))

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        if not (self.inner._coisometry and all(isinstance(T, Identity) for _, T in penalties)):
            selection, rest = self._factors()
            return rest._inverse_behind(selection, penalties, like, steps) or super()._inverse(penalties, like, steps)
        # Matrix inversion lemma, for W Wᴴ = I: (WᴴGW + ρ)⁻¹ = Wᴴ(G + ρ)⁻¹W + (I − WᴴW)/ρ.
        W, rho = self.inner, sum(rho for rho, _ in penalties)
        small = self.outer._inverse([(rho, Identity(self.outer.shape))], W(like), steps)

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            image = W(rhs)
            return W.adjoint(small(image, W(guess)) - image / per_item(rho, image)) + rhs / per_item(rho, rhs)

        return inverse
