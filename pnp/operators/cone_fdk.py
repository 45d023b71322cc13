"""The method of Feldkamp, Davis and Kress: each row is filtered as a fan beam's, and smeared along its rays."""

import math

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant, has_derivative
from pnp.operators.cone_geometry import ConeGeometry
from pnp.operators.cone_projector import Neighbours, from_lines, line_length, runs_natively
from pnp.operators.fbp import _margin, _ramp_filtered, _ray_weights
from pnp.operators.threads import share_threads

_CHUNK = 2**20  # filtered values at once: few enough to stay in the cache while the volume passes
_BANDS = 16
_SMALLEST_BAND = 2**17  # voxels; less would only cost launches


def feldkamp(y: Tensor, geometry: ConeGeometry) -> Tensor:
    """From real (views, rows, columns) to (slices, H, W).

    A voxel that projects above or below the detector reads the nearest row, as if the object went on unchanged.
    """
    fan = geometry.fan
    margin = _margin(fan)
    ray_weights = constant(_ray_weights(fan) / fan.pitch, y).unsqueeze(1)
    row_weights = constant(1 / geometry.obliquity.T, y)
    extra_rows = line_length(geometry.rows) - geometry.rows

    volume = y.new_zeros(*fan.shape, line_length(geometry.slices))
    at_once = max(1, _CHUNK // (geometry.rows * (fan.bins + 2 * margin)))
    for first in range(0, len(y), at_once):
        count = min(at_once, len(y) - first)
        weighted = y.narrow(0, first, count) * ray_weights.narrow(0, first, count) * row_weights
        filtered = _ramp_filtered(F.pad(weighted, (margin, margin)))
        views = F.pad(filtered.mT, (0, extra_rows), mode="replicate").contiguous()
        angles = fan.angles[first : first + count]
        if runs_natively(y) and not has_derivative(y):
            _smear_natively(volume, views, angles, geometry, fan.center + margin)
        else:
            for rows in _bands(volume):
                band = _smeared(views, angles, geometry, fan.center + margin, rows)
                volume.narrow(0, rows.start, len(rows)).add_(band)
    return from_lines(volume, 0, geometry.slices)


def _bands(volume: Tensor) -> list[range]:
    """Of the slices' rows. In plain torch, interpolation holds about twenty times what it fills."""
    height = len(volume)
    step = max(height // _BANDS, math.ceil(_SMALLEST_BAND / volume[0].numel()))
    return [range(first, min(first + step, height)) for first in range(0, height, step)]


def _smear_natively(volume: Tensor, views: Tensor, angles: np.ndarray, geometry: ConeGeometry, center: float) -> None:
    from pnp.native import cone  # Numba is slow to import, and most commands never need it

    share_threads()
    fan = geometry.fan
    angles = np.ascontiguousarray(angles)
    cone.smear(volume.numpy(), views.numpy(), angles, float(fan.source), float(fan.pitch), center, geometry.level)


def _smeared(views: Tensor, angles: np.ndarray, geometry: ConeGeometry, center: float, band: range) -> Tensor:
    """Each voxel in that `band` of the slices' rows interpolates each of the (views, columns, rows)."""
    fan = geometry.fan
    height, width = fan.shape
    _, columns, rows = views.shape
    up = constant((height - 1) / 2 - np.array(band), views).view(-1, 1)
    right = constant(np.arange(width) - (width - 1) / 2, views)
    heights = constant(np.arange(line_length(geometry.slices)) - geometry.level[0], views)

    volume = views.new_zeros(len(band) * width, len(heights))
    for view, angle in zip(views.unbind(), angles, strict=True):
        cos = math.cos(angle)
        sin = math.sin(angle)
        magnification = (fan.source / (fan.source + up * cos - right * sin)).view(-1, 1)
        stretch = magnification / fan.pitch
        column = center + stretch * (right * cos + up * sin).view(-1, 1)
        row = geometry.level[1] + stretch * heights

        sides = Neighbours.of(column.clamp(0, columns - 1), columns)
        before, after = (view.index_select(0, index.flatten()) * share for index, share in zip(*sides, strict=True))
        lines = (before + after) * magnification**2
        for index, share in zip(*Neighbours.of(row.clamp(0, rows - 1), rows), strict=True):
            volume = volume + lines.gather(1, index) * share
    return volume.view(len(band), width, -1)
