"""The Radon transform by Joseph's method, for parallel and fan beams."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError
from pnp.operators.base import Operator
from pnp.operators.cache import cached_like
from pnp.operators.fbp import filtered_back_projection
from pnp.operators.fourier_slices import FourierSlices
from pnp.operators.geometry import Geometry, Rays
from pnp.operators.projector import TorchProjector, fastest_projector
from pnp.operators.spectral import frequencies


class Radon(Operator):
    """Line integrals through a slice, oriented as in ASTRA: (..., H, W) -> (..., views, bins).

    Parameters
    ----------
    shape : sequence of int
        Of the image, (H, W) in pixels. It turns about its middle.
    angles : array_like
        Of the views, in degrees. They are copied, and have no gradient.
    bins : int, optional
        How many the detector has. By default it covers the image's diagonal.
    center : float, optional
        The bin to which the rotation axis projects. By default the middle one.
    source_distance, detector_distance : float, optional
        For a fan beam on a flat detector: from the source to the axis, and from the source to the detector, in pixels.
    bin_size : float
        The width of a bin, in pixels.

    Attributes
    ----------
    geometry : Geometry
        The scan, with its angles in radians.

    References
    ----------
    Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE Trans. Medical Imaging, 1982.

    Examples
    --------
    >>> Radon((2, 2), [0, 90], bins=2)(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[4., 6.],
            [7., 3.]])
    """

    exact_adjoint = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Any,
        bins: int | None = None,
        center: float | None = None,
        *,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        bin_size: float = 1.0,
    ) -> None:
        if (source_distance is None) != (detector_distance is None):
            raise InputError("A fan beam needs both the source distance and the detector distance.")
        if not all(length is None or length > 0 for length in (source_distance, detector_distance, bin_size)):
            raise InputError("The source distance, detector distance and bin size must be above 0.")
        pitch = bin_size
        if source_distance and detector_distance:
            pitch = bin_size * (source_distance / detector_distance)
        if bins is None:
            bins = math.ceil(math.hypot(*shape) / pitch)
        if center is None:
            center = (bins - 1) / 2
        radians = np.deg2rad(as_tensor(angles).detach().cpu().double().numpy())
        self._set_geometry(Geometry(tuple(shape), radians, bins, float(center), pitch, source_distance or math.inf))

    def fbp(self, y: Tensor) -> Tensor:
        """Filtered back-projection with the ramp filter. Uneven angles and short fan scans are weighted to suit.

        Parameters
        ----------
        y : Tensor
            Line integrals, (..., views, bins), with lengths in pixels.

        Returns
        -------
        Tensor
            The image, (..., H, W).

        References
        ----------
        Kak and Slaney, "Principles of Computerized Tomographic Imaging", 1988, chapter 3.

        Examples
        --------
        >>> A = Radon((16, 16), range(0, 180, 4))
        >>> round(A.fbp(A(torch.ones(16, 16)))[8, 8].item(), 1)
        1.0
        """
        return filtered_back_projection(self.check_data(y), self.geometry)

    def coarser(self, factor: int) -> "Radon":
        """The same scan with wider pixels and bins.

        Parameters
        ----------
        factor : int
            How many times as wide. Bins left over at the detector's end are dropped.

        Returns
        -------
        Radon
            Its lengths are in the wider pixels, so its data are the binned data over `factor`.

        Examples
        --------
        >>> coarse = Radon((16, 16), [0, 90], bins=24).coarser(4)
        >>> coarse.shape, coarse.out_shape
        ((4, 4), (2, 6))
        """
        fine = self.geometry
        geometry = Geometry(
            shape=tuple(math.ceil(size / factor) for size in fine.shape),
            angles=fine.angles,
            bins=fine.bins // factor,
            center=(fine.center - (factor - 1) / 2) / factor,
            pitch=fine.pitch,
            source=fine.source / factor,
        )
        return radon_of(geometry, type(self))

    def first_guess(self, y: Tensor) -> Tensor:
        return self.fbp(y)

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        # The 1/|f| of dense views, plus what a single view puts on its own line of the Fourier plane.
        side = max(self.shape)
        down, across = frequencies(self.shape, like)
        lowest_frequency = 1 / (math.pi * side)  # the image's finite size keeps 1/|f| finite
        radius = (down**2 + across**2 + lowest_frequency**2).sqrt()
        views = self.out_shape[0]
        return (views / (math.pi * radius) + side / 2) / self.geometry.pitch

    def _set_geometry(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.shape = geometry.shape
        self.out_shape = (len(geometry.angles), geometry.bins)

    @cached_property
    def _rays(self) -> list[Rays]:
        return self.geometry.rays()

    @cached_like
    def _projector(self, like: Tensor) -> TorchProjector:
        return fastest_projector(like)(self._rays, self.shape, self.out_shape, like)

    def _forward(self, x: Tensor) -> Tensor:
        return _Projection.apply(x, self, False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _Projection.apply(y, self, True)


class FourierRadon(Radon):
    """A parallel beam's `Radon` by the Fourier slice theorem. It lacks only what Joseph's method aliases."""

    @cached_property
    def _slices(self) -> FourierSlices:
        geometry = self.geometry
        # Joseph's rays interpolate along rows or columns, so a pixel's shadow is a tent as wide as two of those steps.
        widths = np.maximum(abs(np.cos(geometry.angles)), abs(np.sin(geometry.angles))) / geometry.pitch
        return FourierSlices(geometry, widths)

    def _forward(self, x: Tensor) -> Tensor:
        return self._slices.forward(x) / self.geometry.pitch

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._slices.adjoint(y) / self.geometry.pitch


def radon_of(geometry: Geometry, kind: type[Radon] = Radon) -> Radon:
    """The constructor's degrees and distances would only be converted back."""
    A = kind.__new__(kind)
    A._set_geometry(geometry)
    return A


class _Projection(torch.autograd.Function):
    """Each direction is the other's gradient, so nothing is saved for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, radon: Radon, adjoint: bool) -> Tensor:
        ctx.radon = radon
        ctx.adjoint = adjoint
        projector = radon._projector(x.real)
        apply = projector.adjoint if adjoint else projector.forward
        if x.is_complex():
            return torch.complex(apply(x.real), apply(x.imag))
        return apply(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(gradients[0], ctx.radon, not ctx.adjoint), None, None
