"""What solvers ask of a prior, and the adapter that lets any denoiser be one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, per_item, total
from pnp.errors import SolverError
from pnp.operators import Identity, Operator


class Prior:
    """g(x) = h(Tx). `prior(x, sigma)` is the prox of σ²·g, and `shrink(z, t)` is the prox of t·h.

    Solvers split on z = Tx, so they need no inner loop. A denoiser has T = I and no known g.
    """

    name = "prior"  # as `settings` reports it; a subclass that sets none gets its class name
    convex = True  # False for a denoiser
    spatial_axes = 2

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        return self.shrink(x, sigma**2)

    def transform(self, shape: tuple[int, ...]) -> Operator:
        return Identity(shape)

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        raise NotImplementedError

    def value(self, x: Tensor) -> Tensor:
        """g(x), for each item of a batch."""
        shape = tuple(x.shape[-self.spatial_axes :])
        return total(self.costs(self.transform(shape)(x)), batch_axes(x, shape))

    def costs(self, z: Tensor) -> Tensor:
        """Terms that sum to h(z)."""
        return torch.zeros_like(z.real)

    def synthesis_form(self, shape: tuple[int, ...]) -> "tuple[Operator, Prior] | None":
        """(W, prior on c), if the image is to be found as x = Wc."""
        return None

    def fused_update(self, T: Operator, x: Tensor, z: Tensor, u: Tensor, threshold: Scalar, relaxation: float) -> Any:
        """`Term.advance` in fewer passes over memory, or None where there is no such loop."""
        return None


class Denoiser(Prior):
    """Any callable (x, sigma) -> x as a prior. It always sees a real (N, C, H, W) tensor.

    The parts of a complex image, and the slices of a volume, go through as separate images.
    """

    convex = False

    def __init__(self, function: Callable[[Tensor, Any], Tensor], ndim: int = 2) -> None:
        self.name = "cnn"
        self._function, self.spatial_axes = function, ndim

    def __call__(self, x: Tensor, sigma: Scalar) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real, sigma), self(x.imag, sigma))
        channels = x.shape[-3] if x.ndim > 2 and self.spatial_axes == 2 else 1
        images = x.reshape(-1, channels, *x.shape[-2:])
        if isinstance(sigma, Tensor) and sigma.ndim:
            sigma = sigma.flatten().repeat_interleave(len(images) // sigma.numel()).view(-1, 1, 1, 1)
        denoised = self._function(images, sigma)
        if not isinstance(denoised, Tensor) or denoised.shape != images.shape:
            found = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised).__name__
            raise SolverError(f"The denoiser must return a tensor shaped {tuple(images.shape)}, not {found}.")
        return denoised.to(x.dtype).reshape(x.shape)

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return self(z, threshold**0.5)


class Box(Prior):
    """The constraint lower ≤ x ≤ upper, on a real image."""

    name = "box"

    def __init__(self, lower: float = 0.0, upper: float = float("inf")) -> None:
        self.lower, self.upper = lower, upper

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return z.clamp(self.lower, self.upper)


def squared(z: Tensor) -> Tensor:
    return z.real**2 + z.imag**2 if z.is_complex() else z * z


def soft_threshold(z: Tensor, threshold: Scalar, squares: Tensor | None = None) -> Tensor:
    """Move `z` towards zero by `threshold`; with `squares`, by groups that have these squared lengths."""
    t = per_item(threshold, z)
    if squares is None and not z.is_complex():
        return z - z.clamp(-t, t)  # type: ignore[arg-type]
    least = t * t + torch.finfo(z.dtype).tiny
    return z * (1 - t * (squared(z) if squares is None else squares).clamp_min(least).rsqrt())
