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
from pnp.operators.base import Operator, cached_like
from pnp.operators.fbp import filtered_back_projection
from pnp.operators.geometry import Geometry
from pnp.operators.projector import NativeProjector, TorchProjector
from pnp.operators.spectral import frequencies


class Radon(Operator):
    """(..., H, W) -> (..., views, bins): line integrals at `angles` in degrees, oriented as in ASTRA.

    The image turns about its middle, which projects to bin `center`. For a fan beam on a flat detector, give the
    distances from the source to the axis and from the source to the detector. Lengths are in pixel widths.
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
        pitch = bin_size * (source_distance / detector_distance if source_distance and detector_distance else 1)
        bins = math.ceil(math.hypot(*shape) / pitch) if bins is None else bins
        radians = np.deg2rad(as_tensor(angles).detach().cpu().double().numpy())
        center = (bins - 1) / 2 if center is None else float(center)
        self.geometry = Geometry(tuple(shape), radians, bins, center, pitch, source_distance or math.inf)
        self.shape, self.out_shape = tuple(shape), (len(radians), bins)

    def fbp(self, y: Tensor) -> Tensor:
        """Filtered back-projection with the ramp filter."""
        return filtered_back_projection(self.check_data(y), self.geometry)

    first_guess = fbp

    def coarser(self, factor: int) -> "Radon":
        """The same scan with pixels and bins `factor` times as wide."""
        fine, coarse = self.geometry, Radon.__new__(Radon)
        coarse.shape = tuple(-(-n // factor) for n in self.shape)
        coarse.out_shape = (self.out_shape[0], fine.bins // factor)
        center = (fine.center - (factor - 1) / 2) / factor
        coarse.geometry = Geometry(
            coarse.shape, fine.angles, coarse.out_shape[1], center, fine.pitch, fine.source / factor
        )
        return coarse

    @cached_property
    def _rays(self) -> list:
        return self.geometry.rays()

    @cached_like
    def _projector(self, like: Tensor) -> TorchProjector:
        native = like.device.type == "cpu" and like.dtype in (torch.float32, torch.float64)
        return (NativeProjector if native else TorchProjector)(self._rays, self.shape, self.out_shape, like)

    def _forward(self, x: Tensor) -> Tensor:
        return _Projection.apply(x, self, False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _Projection.apply(y, self, True)

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        """The 1/|f| of dense views, plus what a single view puts on its own line of the Fourier plane."""
        side, (rows, columns) = max(self.shape), frequencies(self.shape, like)
        radius = (rows**2 + columns**2 + (1 / (math.pi * side)) ** 2).sqrt()
        return (self.out_shape[0] / (math.pi * radius) + side / 2) / self.geometry.pitch


class _Projection(torch.autograd.Function):
    """Each direction is the other's gradient, so nothing is saved for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, radon: Radon, adjoint: bool) -> Tensor:
        ctx.radon, ctx.adjoint = radon, adjoint
        projector = radon._projector(x.real)
        apply = projector.adjoint if adjoint else projector.forward
        return torch.complex(apply(x.real), apply(x.imag)) if x.is_complex() else apply(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(gradients[0], ctx.radon, not ctx.adjoint), None, None
