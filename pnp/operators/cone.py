"""The X-ray transform of a circular cone beam, by Joseph's method."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import as_tensor
from pnp.errors import InputError
from pnp.operators.base import Operator
from pnp.operators.cache import cached_like
from pnp.operators.cone_fdk import feldkamp
from pnp.operators.cone_geometry import ConeGeometry
from pnp.operators.cone_projector import TorchProjector, as_lines, from_lines, line_length, projector_for
from pnp.operators.geometry import Geometry
from pnp.operators.spectral import frequencies


class ConeBeam(Operator):
    """Line integrals from a point source to a flat detector: (..., slices, H, W) -> (..., views, rows, columns).

    The volume turns about its middle, and the axis runs along the slices' and the rows' index. The source is level with
    the middle of both. In that plane the scan is `Radon`'s fan beam.

    Parameters
    ----------
    shape : sequence of int
        Of the volume, (slices, H, W) in cubic voxels.
    angles : array_like
        Of the views, in degrees. They are copied, and have no gradient.
    detector : sequence of int
        Its (rows, columns).
    center : float, optional
        The column to which the rotation axis projects. By default the middle one.
    source_distance, detector_distance : float
        From the source to the axis, and from the source to the detector, in voxels.
    bin_size : float
        The width and height of a detector bin, in voxels. At detector_distance / source_distance, a bin is as large as
        a voxel at the axis.

    Attributes
    ----------
    geometry : ConeGeometry
        The scan, with its angles in radians.

    References
    ----------
    Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE Trans. Medical Imaging, 1982.

    Examples
    --------
    >>> A = ConeBeam((4, 4, 4), [0, 90], (3, 3), source_distance=20, detector_distance=40, bin_size=2)
    >>> A(torch.ones(4, 4, 4))[:, 1, 1]
    tensor([4., 4.])
    """

    exact_adjoint = True

    def __init__(
        self,
        shape: Sequence[int],
        angles: Any,
        detector: Sequence[int],
        center: float | None = None,
        *,
        source_distance: float,
        detector_distance: float,
        bin_size: float = 1.0,
    ) -> None:
        if np.shape(shape) != (3,) or np.shape(detector) != (2,):
            raise InputError(
                f"A cone beam needs a volume (slices, H, W) and a detector (rows, columns), not {shape} and {detector}."
            )
        lengths = (source_distance, detector_distance, bin_size)
        if not all(length is not None and 0 < length < math.inf for length in lengths):
            raise InputError("The source distance, detector distance and bin size must be finite and above 0.")
        slices, height, width = map(int, shape)
        rows, columns = map(int, detector)
        if center is None:
            center = (columns - 1) / 2
        radians = np.deg2rad(as_tensor(angles).detach().cpu().double().numpy())
        pitch = float(bin_size * source_distance / detector_distance)
        fan = Geometry((height, width), radians, columns, float(center), pitch, float(source_distance))
        self._set_geometry(ConeGeometry(fan, slices, rows, level=((slices - 1) / 2, (rows - 1) / 2)))

    @classmethod
    def of(cls, geometry: ConeGeometry) -> "ConeBeam":
        """The operator of a geometry, such as that of a part of a scan.

        Parameters
        ----------
        geometry : ConeGeometry
            Made from another operator's.

        Returns
        -------
        ConeBeam

        Examples
        --------
        >>> A = ConeBeam((8, 4, 4), [0, 90], (8, 6), source_distance=20, detector_distance=20)
        >>> top = ConeBeam.of(A.geometry.part(slices=range(3), rows=range(2)))
        >>> top.shape, top.out_shape
        ((3, 4, 4), (2, 2, 6))
        """
        operator = cls.__new__(cls)  # the constructor's degrees and distances would only be converted back
        operator._set_geometry(geometry)
        return operator

    def fbp(self, y: Tensor) -> Tensor:
        """Filtered back-projection by FDK. Uneven angles and short scans are weighted to suit.

        It is exact in the plane of the source, and for objects that do not change along the axis.

        Parameters
        ----------
        y : Tensor
            Line integrals, (..., views, rows, columns), with lengths in voxels.

        Returns
        -------
        Tensor
            The volume, (..., slices, H, W).

        References
        ----------
        Feldkamp, Davis and Kress, "Practical cone-beam algorithm", J. Optical Society of America A, 1984.

        Examples
        --------
        >>> A = ConeBeam((8, 8, 8), range(0, 360, 8), (12, 16), source_distance=40, detector_distance=40)
        >>> round(A.fbp(A(torch.ones(8, 8, 8)))[4, 4, 4].item(), 1)
        1.0
        """
        return _for_each_real_item(partial(feldkamp, geometry=self.geometry), self.check_data(y), self.shape)

    def first_guess(self, y: Tensor) -> Tensor:
        return self.fbp(y)

    @cached_like
    def normal_spectrum(self, like: Tensor) -> Tensor:
        # As for `Radon`, in each slice; a voxel is met by 1/pitch² rays of each view.
        side = max(self.shape[1:])
        along, down, across = frequencies(self.shape, like)
        lowest_frequency = 1 / (math.pi * side)
        radius = (down**2 + across**2 + lowest_frequency**2).sqrt() + torch.zeros_like(along)
        views = self.out_shape[0]
        return (views / (math.pi * radius) + side / 2) / self.geometry.fan.pitch**2

    def _set_geometry(self, geometry: ConeGeometry) -> None:
        self.geometry = geometry
        self.shape = (geometry.slices, *geometry.fan.shape)
        self.out_shape = (len(geometry.fan.angles), geometry.rows, geometry.fan.bins)

    @cached_like
    def _projector(self, like: Tensor) -> TorchProjector:
        return projector_for(self.geometry, like)

    def _forward(self, x: Tensor) -> Tensor:
        return _Projection.apply(x, self, False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _Projection.apply(y, self, True)

    def _project(self, x: Tensor) -> Tensor:
        return self._projector(x).project_all(as_lines(x, 0))

    def _back_project(self, y: Tensor) -> Tensor:
        slices, height, width = self.shape
        volume = y.new_zeros(height, width, line_length(slices))
        self._projector(y).back_project_all(volume, y)
        return from_lines(volume, 0, slices)


class _Projection(torch.autograd.Function):
    """Each direction is the other's gradient, so nothing is saved for the backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, cone: ConeBeam, adjoint: bool) -> Tensor:
        ctx.cone = cone
        ctx.adjoint = adjoint
        if adjoint:
            return _for_each_real_item(cone._back_project, x.detach(), cone.shape)
        return _for_each_real_item(cone._project, x.detach(), cone.out_shape)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(gradients[0], ctx.cone, not ctx.adjoint), None, None


def _for_each_real_item(function: Callable[[Tensor], Tensor], x: Tensor, out_shape: tuple[int, ...]) -> Tensor:
    """Apply a linear map of real 3-D arrays to a batch, and to both parts of complex numbers."""
    if x.is_complex():
        real = _for_each_real_item(function, x.real, out_shape)
        imaginary = _for_each_real_item(function, x.imag, out_shape)
        return torch.complex(real, imaginary)
    if x.ndim == 3:
        return function(x)
    if len(x) == 0:
        return x.new_empty(x.shape[:-3] + out_shape)
    return torch.stack([_for_each_real_item(function, item, out_shape) for item in x.unbind()])
