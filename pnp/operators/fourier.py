"""Cartesian MRI: the unitary FFT into centred k-space, with or without coil maps."""

from typing import Any

import torch
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError
from pnp.operators.base import Operator
from pnp.operators.cache import derived_from
from pnp.operators.mask import Mask

_PLANE = (-2, -1)
_COILS = -3
_SETS = -4


class Fourier(Operator):
    """The k-space of an image where it was sampled, and zero elsewhere.

    Parameters
    ----------
    mask : array_like
        (..., H, W): true where k-space was sampled. Zero frequency is at index ``size // 2``.
    real : bool
        Restrict the image to real values.
    maps : array_like, optional
        The coils' complex sensitivities, (coils, H, W). The output then gains a coil axis.

    Notes
    -----
    Tensors given as `mask` and `maps` may be updated in place, and `maps` may require a gradient.

    References
    ----------
    Pruessmann, Weiger, Scheidegger and Boesiger, "SENSE: sensitivity encoding for fast MRI", 1999.

    Examples
    --------
    >>> Fourier(torch.ones(2, 2))(torch.ones(2, 2)).abs()
    tensor([[0., 0.],
            [0., 2.]])
    """

    exact_adjoint = True

    def __init__(self, mask: Any, real: bool = False, maps: Any = None) -> None:
        self._mask = Mask(mask)
        self.real = real
        self.sampled = self._mask.observed
        self.shape = self._mask.shape
        self.out_shape = self.shape
        self.circulant = maps is None
        self.maps: Tensor | None = None
        if maps is not None:
            self.maps = as_tensor(maps)
            if self.maps.shape[1:] != self.shape:
                raise InputError(f"The coil maps are {tuple(self.maps.shape)}; they must be (coils, *{self.shape}).")
            self.out_shape = tuple(self.maps.shape)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y)

    def normal(self, x: Tensor) -> Tensor:
        # A circulant commutes with the centring shifts, so they cancel.
        kspace = torch.fft.fft2(self._coil_images(x))
        return self._combined(torch.fft.ifft2(kspace * self._uncentred_mask(x)))

    def normal_spectrum(self, like: Tensor) -> Tensor:
        if self.maps is not None:
            return self._coil_power(like).amax()
        if like.is_complex():
            return self._uncentred_mask(like)
        return self._symmetric_mask(like)

    def _forward(self, x: Tensor) -> Tensor:
        return self._mask(to_kspace(self._coil_images(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._combined(from_kspace(self._mask(y)))

    def _factors(self) -> tuple[Operator, Operator]:
        if self.maps is None:
            return super()._factors()
        return self._mask, _FullySampled(torch.ones(self.shape, dtype=torch.bool), self.real, self.maps)

    def _coil_images(self, x: Tensor) -> Tensor:
        if self.real:
            x = x.real
        if self.maps is None:
            return x
        return x.unsqueeze(_COILS) * self._maps_like(x)

    def _combined(self, images: Tensor) -> Tensor:
        """The adjoint of `_coil_images`."""
        if self.maps is not None:
            images = (images * self._maps_like(images).conj()).sum(_COILS)
        if self.real:
            return images.real
        return images

    def _maps_like(self, like: Tensor) -> Tensor:
        assert self.maps is not None
        # Maps are large, so they are not copied and compared unless they have to be converted.
        if self.maps.device == like.device and self.maps.dtype == like.dtype.to_complex():
            return self.maps
        return self._converted_maps(like)

    @derived_from("maps")
    def _converted_maps(self, like: Tensor) -> Tensor:
        assert self.maps is not None
        return self.maps.to(like.device, like.dtype.to_complex())

    @derived_from("maps")
    def _coil_power(self, like: Tensor) -> Tensor:
        return (self._maps_like(like).abs() ** 2).sum(0)

    @property
    def _sampled(self) -> Tensor:
        return self._mask.observed

    @derived_from("_sampled")
    def _uncentred_mask(self, like: Tensor) -> Tensor:
        return torch.fft.ifftshift(self._mask.normal_diagonal(like), _PLANE)

    @derived_from("_sampled")
    def _symmetric_mask(self, like: Tensor) -> Tensor:
        """A real image's sample at k also gives the one at −k."""
        sampled = self._uncentred_mask(like)
        mirrored = sampled.flip(_PLANE).roll((1, 1), _PLANE)
        return ((sampled + mirrored) / 2).narrow(-1, 0, self.shape[1] // 2 + 1)


class _FullySampled(Fourier):
    """With all of k-space, the FFT cancels in AᴴA and leaves the coils' power at each pixel."""

    def normal(self, x: Tensor) -> Tensor:
        return x * self._coil_power(x)

    def normal_diagonal(self, like: Tensor) -> Tensor:
        return self._coil_power(like)


class SoftSense(Operator):
    """Cartesian k-space of an object that folds over, so that a pixel holds several of its parts.

    Each part is a channel of the image, with its own coil maps: (..., sets, H, W) gives (..., 1, coils, H, W).
    """

    exact_adjoint = True

    def __init__(self, mask: Tensor, maps: Tensor) -> None:
        self._sampling = Fourier(mask)
        self.maps = maps  # (sets, coils, H, W), and orthonormal at each pixel
        self.sampled = self._sampling.sampled
        self.shape = self._sampling.shape
        self.out_shape = tuple(maps.shape[1:])

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y)

    def normal(self, x: Tensor) -> Tensor:
        return self._parts(self._sampling.normal(self._coil_images(x)))

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return like.real.new_ones(())

    def _forward(self, x: Tensor) -> Tensor:
        return self._sampling(self._coil_images(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._parts(self._sampling.adjoint(y))

    def _coil_images(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(_COILS) * self.maps).sum(_SETS, keepdim=True)

    def _parts(self, images: Tensor) -> Tensor:
        return (images * self.maps.conj()).sum(_COILS)


def to_kspace(x: Tensor) -> Tensor:
    """The unitary FFT, with the origin of both the image and k-space at index ``size // 2``.

    Parameters
    ----------
    x : Tensor
        Images, (..., H, W).

    Returns
    -------
    Tensor
        Complex k-space of the same shape.
    """
    kspace = torch.fft.fft2(torch.fft.ifftshift(x, _PLANE), norm="ortho")
    return torch.fft.fftshift(kspace, _PLANE)


def from_kspace(k: Tensor) -> Tensor:
    """The inverse of `to_kspace`.

    Parameters
    ----------
    k : Tensor
        Centred k-space, (..., H, W).

    Returns
    -------
    Tensor
        Complex images of the same shape.
    """
    image = torch.fft.ifft2(torch.fft.ifftshift(k, _PLANE), norm="ortho")
    return torch.fft.fftshift(image, _PLANE)
