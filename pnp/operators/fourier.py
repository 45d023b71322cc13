"""Cartesian MRI: the unitary FFT into centred k-space, with or without coil maps."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError
from pnp.operators.base import Operator, cached_like
from pnp.operators.mask import Mask

_PLANE = (-2, -1)


def to_kspace(x: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(x, _PLANE), norm="ortho"), _PLANE)


def from_kspace(k: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(k, _PLANE), norm="ortho"), _PLANE)


class Fourier(Operator):
    """The k-space samples where `mask` is true, and zero elsewhere. Zero frequency is at index `size // 2`.

    `real=True` restricts the image to real values. With `maps` of shape (coils, H, W) the output gains a coil axis.
    """

    exact_adjoint = True

    def __init__(self, mask: Any, real: bool = False, maps: Any = None) -> None:
        self._mask, self.real = Mask(mask), real
        self.shape = self.out_shape = self._mask.shape
        self.maps = None if maps is None else as_tensor(maps)
        self.circulant = self.maps is None
        if self.maps is not None:
            if self.maps.shape[1:] != self.shape:
                raise InputError(f"The coil maps are {tuple(self.maps.shape)}; they must be (coils, *{self.shape}).")
            self.out_shape, self._learnable = tuple(self.maps.shape), self.maps.requires_grad

    @cached_like
    def _maps(self, like: Tensor) -> Tensor:
        assert self.maps is not None
        return self.maps.to(like.device, like.dtype.to_complex())

    def _spread(self, x: Tensor) -> Tensor:
        x = x.real if self.real else x
        return x if self.maps is None else x.unsqueeze(-3) * self._maps(x)

    def _gather(self, images: Tensor) -> Tensor:
        x = images if self.maps is None else (images * self._maps(images).conj()).sum(-3)
        return x.real if self.real else x

    def _forward(self, x: Tensor) -> Tensor:
        return self._mask(to_kspace(self._spread(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._gather(from_kspace(self._mask(y)))

    first_guess = _adjoint

    @cached_like
    def _uncentred(self, like: Tensor) -> Tensor:
        return torch.fft.ifftshift(self._mask.normal_diagonal(like), _PLANE)

    def normal(self, x: Tensor) -> Tensor:
        # A circulant commutes with the centring shifts, so they cancel.
        return self._gather(torch.fft.ifft2(torch.fft.fft2(self._spread(x)) * self._uncentred(x)))

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        sampled = self._uncentred(like)
        if self.maps is not None:
            return (self._maps(like).abs() ** 2).sum(0).amax()
        if like.is_complex():
            return sampled
        # A real image's sample at k also gives the one at −k.
        return ((sampled + sampled.flip(_PLANE).roll((1, 1), _PLANE)) / 2).narrow(-1, 0, self.shape[1] // 2 + 1)

    def _factors(self) -> tuple[Operator, Operator]:
        if self.maps is None:
            return super()._factors()
        return self._mask, _FullySampled(torch.ones(self.shape), self.real, self.maps)


class _FullySampled(Fourier):
    @cached_like
    def normal_diagonal(self, like: Tensor) -> Tensor:
        return (self._maps(like).abs() ** 2).sum(0)

    def normal(self, x: Tensor) -> Tensor:
        return x * self.normal_diagonal(x)
