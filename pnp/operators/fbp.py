"""Filtered back-projection for parallel and fan beams, with any list of angles."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant, has_derivative
from pnp.operators.blur import fast_size
from pnp.operators.cone_projector import line_length, runs_natively
from pnp.operators.fourier_slices import FourierSlices, suits_fourier_slices
from pnp.operators.geometry import Geometry
from pnp.operators.threads import share_threads

_CHUNK = 2**19  # pixels × views at once: small enough for the cache
_ANGLE_DECIMALS = 9  # angles that agree to so many places of a radian are repeats of one view
_WEDGE_RATIO = 3  # a gap so many times wider than any other is a missing wedge, not uneven sampling
_TAPER = 0.3  # radians over which the ends of a short fan scan fade; a sudden end would leave streaks
_WIDEST_MARGIN = 2  # detector widths: the filter's tail is negligible beyond, and a close source could ask for any


def filtered_back_projection(y: Tensor, geometry: Geometry) -> Tensor:
    """Invert a scan by the ramp filter.

    Parameters
    ----------
    y : Tensor
        Line integrals, (..., views, bins), with lengths in pixels.
    geometry : Geometry
        The scan.

    Returns
    -------
    Tensor
        The image, (..., H, W).

    References
    ----------
    Kak and Slaney, "Principles of Computerized Tomographic Imaging", 1988, chapter 3.
    """
    if y.is_complex():
        real = filtered_back_projection(y.real, geometry)
        imaginary = filtered_back_projection(y.imag, geometry)
        return torch.complex(real, imaginary)
    margin = _margin(geometry)
    sinograms = y.reshape(-1, *y.shape[-2:])
    weighted = sinograms * constant(_ray_weights(geometry), y)
    views = _ramp_filtered(F.pad(weighted, (margin, margin))) / geometry.pitch
    images = _back_projected(views, replace(geometry, bins=views.shape[-1], center=geometry.center + margin))
    return images.reshape(y.shape[:-2] + geometry.shape)


def _margin(geometry: Geometry) -> int:
    """How many bins the image's corners project past the detector. The filtered views are not zero there."""
    radius = math.hypot(*geometry.shape) / 2
    shadow = radius / (geometry.pitch * math.sqrt(1 - (radius / geometry.source) ** 2))
    shorter_side = min(geometry.center, geometry.bins - 1 - geometry.center)
    margin = max(1, math.ceil(shadow - shorter_side))
    return min(margin, _WIDEST_MARGIN * geometry.bins)


def _ray_weights(geometry: Geometry) -> np.ndarray:
    """The angle that each ray stands for, shared among rays that measure the same line."""
    if math.isinf(geometry.source):
        view_weights, _ = _view_weights(geometry.angles, period=math.pi)
        return view_weights

    view_weights, arc = _view_weights(geometry.angles, period=2 * math.pi)
    fan_angles = np.arctan(geometry.positions / geometry.source)
    weights = view_weights * np.cos(fan_angles)
    if arc is None:  # a full turn measures every line twice
        return weights / 2
    angles = geometry.angles[:, None]
    own = _coverage(angles, *arc)
    opposite = _coverage(angles + np.pi - 2 * fan_angles, *arc)
    return weights * own / np.maximum(own + opposite, np.finfo(float).tiny)


def _view_weights(angles: np.ndarray, period: float) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The angle that each view stands for, as a column; and the start and length of the arc, if it is limited."""
    wrapped = (angles % period).round(_ANGLE_DECIMALS)
    distinct, group, copies = np.unique(wrapped, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest = int(gaps.argmax())
    runner_up = np.sort(gaps)[-2:][0]

    arc = None
    if gaps[widest] > _WEDGE_RATIO * runner_up:
        gaps[widest] = np.median(gaps)  # the views at the ends of an arc do not stand for the missing wedge
        first_view = distinct[(widest + 1) % len(distinct)]
        arc = (first_view - gaps[widest] / 2, gaps.sum())
    weights = (gaps + np.roll(gaps, 1)) / 2 / copies
    return weights[group, None], arc


def _coverage(angles: np.ndarray, start: float, length: float) -> np.ndarray:
    """1 well inside the arc, and falling smoothly to 0 at its ends."""
    along = (angles - start) % (2 * math.pi)
    to_nearer_end = np.minimum(along, length - along)
    return np.sin(np.pi / 2 * np.clip(to_nearer_end / _TAPER, 0, 1)) ** 2


def _ramp_filtered(views: Tensor) -> Tensor:
    bins = views.shape[-1]
    size = fast_size(2 * bins)  # so that nothing wraps around
    # The ramp is sampled in space; sampling |f| instead would shift every grey level.
    lag = np.minimum(np.arange(size), size - np.arange(size))
    odd = lag % 2 == 1
    taps = np.zeros(size)
    taps[0] = 1 / 4
    taps[odd] = -1 / (np.pi * lag[odd]) ** 2
    ramp = constant(np.fft.rfft(taps).real, views)
    return torch.fft.irfft(torch.fft.rfft(views, size) * ramp, size).narrow(-1, 0, bins)


def _back_projected(views: Tensor, geometry: Geometry) -> Tensor:
    """Each pixel interpolates each view. Joseph's adjoint would leave a moiré pattern here."""
    if suits_fourier_slices(geometry):
        return FourierSlices(geometry, widths=np.ones(len(geometry.angles))).adjoint(views)
    if runs_natively(views) and not has_derivative(views):
        return _smeared_natively(views, geometry)
    return _smeared(views, geometry)


def _smeared_natively(views: Tensor, geometry: Geometry) -> Tensor:
    from pnp.native import fbp, lanes  # Numba is slow to import, and most commands never need it

    share_threads()
    height, width = geometry.shape
    angles = np.ascontiguousarray(geometry.angles)
    lengths = (1 / geometry.source, float(geometry.pitch), float(geometry.center))
    images = views.new_zeros(len(views), height, line_length(width))
    for image, scan in zip(images.numpy(), F.pad(views, (1, lanes.OVERREAD)).contiguous().numpy(), strict=True):
        fbp.smear(image, width, scan, geometry.bins, angles, *lengths)
    return images.narrow(2, 0, width)


def _smeared(views: Tensor, geometry: Geometry) -> Tensor:
    height, width = geometry.shape
    slices, _, bins = views.shape
    fan_beam = math.isfinite(geometry.source)
    up = constant((height - 1) / 2 - np.arange(height), views).view(-1, 1)
    right = constant(np.arange(width) - (width - 1) / 2, views)
    angles = constant(geometry.angles, views).view(-1, 1, 1)
    rises = views.diff(append=views.narrow(-1, bins - 1, 1))

    image = views.new_zeros(slices, height * width)
    count = max(1, _CHUNK // image.numel())
    chunks = zip(angles.split(count), views.split(count, 1), rises.split(count, 1), strict=True)
    for angle, values, rise in chunks:
        cos = angle.cos()
        sin = angle.sin()
        position = (right * cos / geometry.pitch + up * sin / geometry.pitch).flatten(1)
        if fan_beam:
            distance_from_source = (geometry.source + up * cos - right * sin).flatten(1)
            magnification = geometry.source / distance_from_source
            position *= magnification
        position.add_(geometry.center).clamp_(0, bins - 1)
        left = position.long().expand(slices, -1, -1)
        samples = values.gather(2, left).addcmul(rise.gather(2, left), position.frac_())
        if fan_beam:
            samples = samples * magnification**2
        image = image + samples.sum(1)
    return image
