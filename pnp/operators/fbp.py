"""Filtered back-projection for parallel and fan beams, with any list of angles."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant
from pnp.operators.blur import fast_size
from pnp.operators.geometry import Geometry

_CHUNK = 2**19  # pixels × views at once: small enough for the cache


def filtered_back_projection(y: Tensor, geometry: Geometry) -> Tensor:
    if y.is_complex():
        return torch.complex(*(filtered_back_projection(part, geometry) for part in (y.real, y.imag)))
    # The image's corners can project past the detector, where the filtered views are not zero.
    reach = math.hypot(*geometry.shape) / 2
    reach /= geometry.pitch * math.sqrt(1 - (reach / geometry.source) ** 2)
    margin = min(
        2 * geometry.bins, max(1, math.ceil(reach - min(geometry.center, geometry.bins - 1 - geometry.center)))
    )
    weighted = y.reshape(-1, *y.shape[-2:]) * constant(_ray_weights(geometry), y)
    views = _ramp_filtered(F.pad(weighted, (margin, margin))) / geometry.pitch
    return _smeared(views, geometry, geometry.center + margin).reshape(y.shape[:-2] + geometry.shape)


def _ray_weights(geometry: Geometry) -> np.ndarray:
    """The angle that each ray stands for, shared among rays that measure the same line."""
    parallel = math.isinf(geometry.source)
    period = math.pi if parallel else 2 * math.pi
    distinct, group, copies = np.unique((geometry.angles % period).round(9), return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest, runner_up = int(gaps.argmax()), np.sort(gaps)[-2:][0]
    limited = gaps[widest] > 3 * runner_up
    if limited:  # the views at the ends of an arc do not stand for the missing wedge
        gaps[widest] = np.median(gaps)
    share = ((gaps + np.roll(gaps, 1)) / 2 / copies)[group, None]
    if parallel:
        return share
    fan = np.arctan(geometry.positions / geometry.source)
    if not limited:
        return share * np.cos(fan) / 2
    start, arc = distinct[(widest + 1) % len(distinct)] - gaps[widest] / 2, gaps.sum()

    def coverage(angle: np.ndarray) -> np.ndarray:
        along = (angle - start) % period
        return np.sin(np.pi / 2 * np.clip(np.minimum(along, arc - along) / 0.3, 0, 1)) ** 2

    own, opposite = coverage(geometry.angles[:, None]), coverage(geometry.angles[:, None] + np.pi - 2 * fan)
    return share * np.cos(fan) * own / np.maximum(own + opposite, 1e-30)


def _ramp_filtered(views: Tensor) -> Tensor:
    # The ramp is sampled in space (Kak and Slaney); sampling |f| instead would shift every grey level.
    size = fast_size(2 * views.shape[-1])
    lag = np.minimum(np.arange(size), size - np.arange(size))
    taps = np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * lag.clip(1)) ** 2)
    ramp = constant(np.fft.rfft(taps).real, views)
    return torch.fft.irfft(torch.fft.rfft(views, size) * ramp, size).narrow(-1, 0, views.shape[-1])


def _smeared(views: Tensor, geometry: Geometry, center: float) -> Tensor:
    """Each pixel interpolates each view. Joseph's adjoint would leave a moiré pattern here."""
    (height, width), bins = geometry.shape, views.shape[-1]
    up = constant((height - 1) / 2 - np.arange(height), views).view(-1, 1)
    right = constant(np.arange(width) - (width - 1) / 2, views)
    image = views.new_zeros(len(views), height * width)
    size = max(1, _CHUNK // image.numel())
    rises = views.diff(append=views.narrow(-1, bins - 1, 1))
    angles = constant(geometry.angles, views).view(-1, 1, 1)
    for angle, values, rise in zip(angles.split(size), views.split(size, 1), rises.split(size, 1), strict=True):
        cos, sin = angle.cos(), angle.sin()
        position = (right * cos / geometry.pitch + up * sin / geometry.pitch).flatten(1)
        if fan := math.isfinite(geometry.source):
            zoom = geometry.source / (geometry.source + up * cos - right * sin).flatten(1)
            position *= zoom
        left = position.add_(center).clamp_(0, bins - 1).long().expand(len(views), -1, -1)
        samples = values.gather(2, left).addcmul(rise.gather(2, left), position.frac_())
        image = image + (samples * zoom**2 if fan else samples).sum(1)
    return image
