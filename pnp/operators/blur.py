"""Convolution with a known kernel."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import as_tensor, batch_axes, constant, has_values
from pnp.errors import InputError
from pnp.operators.base import Identity, Operator, Penalties, cached_like
from pnp.operators.inverse import Inverse, conjugate_gradients, fft, filtered, ifft, reciprocal
from pnp.operators.mask import Window


def fast_size(size: int) -> int:
    """The next multiple of 8 that has no prime factor above 7; FFTs and networks both like these."""
    size = -(-size // 8) * 8
    while 210**12 % size:
        size += 8
    return size


class Blur(Operator):
    """True convolution of a 2-D or 3-D scene of `shape`, with the kernel's centre at index `size // 2`.

    "periodic" wraps around. "open" assumes nothing beyond the scene, so it gives only the pixels that the scene
    determines: `shape - kernel.shape + 1` of them.
    """

    exact_adjoint = True

    def __init__(self, kernel: Any, shape: Sequence[int], boundary: str = "periodic") -> None:
        self.kernel, self.shape = as_tensor(kernel), tuple(shape)
        if self.kernel.ndim != len(self.shape) or self.kernel.is_complex() or not self.kernel.numel():
            raise InputError(
                f"The kernel must be real, with one axis for each of {self.shape}; it is {tuple(self.kernel.shape)}."
            )
        if has_values(self.kernel) and not (self.kernel.isfinite().all() and self.kernel.any()):
            raise InputError("The kernel is all zero, or holds NaN or infinity; give the blur's point spread function.")
        if boundary not in ("periodic", "open"):
            raise InputError(f"The boundary must be 'periodic' or 'open', not {boundary!r}.")
        self._learnable, self.circulant = self.kernel.requires_grad, boundary == "periodic"
        self._window: Operator = Identity(self.shape)
        if boundary == "open":
            valid = [n - k + 1 for n, k in zip(self.shape, self.kernel.shape, strict=True)]
            if min(valid) < 1:
                raise InputError(f"A scene of {self.shape} is too small for a kernel of {tuple(self.kernel.shape)}.")
            self._window = Window(self.shape, valid, [(k - 1) // 2 for k in self.kernel.shape])
        self.out_shape = self._window.out_shape

    @cached_like
    def _transfer(self, like: Tensor) -> Tensor:
        spread = constant(self.kernel, like)
        for axis, (k, n) in enumerate(zip(self.kernel.shape, self.shape, strict=True)):
            wrapped = spread.new_zeros(spread.shape[:axis] + (n,) + spread.shape[axis + 1 :])
            spread = wrapped.index_add(axis, (torch.arange(k, device=like.device) - k // 2) % n, spread)
        return fft(spread.to(like.dtype), len(self.shape))

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        transfer = self._transfer(like)
        return transfer.real**2 + transfer.imag**2

    def _forward(self, x: Tensor) -> Tensor:
        return self._window._forward(filtered(x, self._transfer(x), len(self.shape)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return filtered(self._window._adjoint(y), self._transfer(y).conj(), len(self.shape))

    def normal(self, x: Tensor) -> Tensor:
        return filtered(x, self.normal_spectrum(x), len(self.shape)) if self.circulant else super().normal(x)

    def norm(self, like: Tensor | None = None) -> float:
        if self.circulant and self._norm is None and has_values(self.kernel):
            self._norm = float(self.normal_spectrum(torch.zeros((), dtype=torch.float64)).detach().max()) ** 0.5
        return super().norm(like)

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        unseen = None if self.circulant else self._inverse_behind(self._window, penalties, like, steps)
        return unseen or super()._inverse(penalties, like, steps)

    def _inverse_behind(self, S: Operator, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse | None:
        """Solve for the unseen data s, which make the problem periodic again (Reeves 2005).

        With P = (BᴴB + Σ ρ·TᴴT)⁻¹ and U = I − SᴴS: U(I − BPBᴴ)s = UBP·rhs, and x = P(rhs + Bᴴs). A step of CG on
        this takes one FFT pair, where a preconditioned step on the image takes three.
        """
        seen, ndim = S.normal_diagonal(like), len(self.shape)
        if seen is None or not all(T.circulant for _, T in penalties):
            return None
        transfer, gain, unseen = self._transfer(like), self.normal_spectrum(like), 1 - seen
        P = reciprocal([(1.0, gain), *((rho, T.normal_spectrum(like)) for rho, T in penalties)], like)  # type: ignore[list-item]
        left, P = (1 - gain * P).to(transfer.dtype), P.to(transfer.dtype)
        batch, count = batch_axes(like, self.shape), steps and 2 * steps

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            periodic = P * fft(rhs, ndim)
            target, start = unseen * ifft(transfer * periodic, rhs, ndim), unseen * filtered(guess, transfer, ndim)
            s = conjugate_gradients(
                lambda v: unseen * filtered(v, left, ndim), target, start, lambda r: r, batch, count
            )
            return ifft(periodic + P * transfer.conj() * fft(s, ndim), rhs, ndim)

        return inverse

    def _factors(self) -> tuple[Operator, Operator]:
        periodic = copy.copy(self)  # shares the cached transfer function
        periodic._window, periodic.circulant, periodic._norm = Identity(self.shape), True, None
        periodic.out_shape = self.shape
        return self._window, periodic

    def first_guess(self, y: Tensor) -> Tensor:
        kernel = constant(self.kernel, y)
        return self._window.first_guess(y) * (kernel.sum() / kernel.abs().sum() ** 2)
