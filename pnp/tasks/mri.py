"""Cartesian MRI, with one coil or many."""

import warnings
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp.automatic.arrays import as_given, numbers, with_image, working
from pnp.automatic.batches import each_item
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.automatic.reconstruct import reconstruct
from pnp.automatic.rules.mri import coil_gain, describe
from pnp.automatic.units import Units
from pnp.errors import InputError, InputWarning
from pnp.estimate.coils import espirit, low_resolution
from pnp.operators import Fourier
from pnp.solvers import Result

_MOST_USUAL_COILS = 64
_OFF_CENTRE_SHARE = 0.4  # of the side; an asymmetric echo peaks nearer to the middle than this
_OFF_CENTRE_SAMPLES = 2  # nearer than this is the middle, however small k-space is


@with_shared_keywords
def mri(kspace: Any, mask: Any = None, *, maps: Any = None, **options: Unpack[Options]) -> Result:
    """Reconstruct a complex image from centred Cartesian k-space.

    Parameters
    ----------
    kspace : array or tensor
        (H, W), (coils, H, W) or (slices, coils, H, W), with zero frequency at index ``size // 2``.
        Any units. `sigma` is that of its real part, and of its imaginary part.
    mask : array or tensor, optional
        True where k-space was sampled. By default, where it is not zero.
    maps : array or tensor, optional
        The coils' sensitivities, shaped as `kspace`. By default ESPIRiT finds them.
    **options

    Returns
    -------
    Result
        Its `image` is complex, (H, W) or (slices, H, W), in the units that a unitary FFT gives.

    References
    ----------
    Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI", 2014.
    Ahmad et al., "Plug-and-play methods for magnetic resonance imaging", 2020.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> disc = np.hypot(*np.mgrid[-16:16, -16:16]) < 10
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(disc), norm="ortho"))
    >>> kspace[[1, 4, 7, 9, 22, 26, 27, 30]] = 0
    >>> bool(abs(pnp.mri(kspace, prior="tv").image - disc).mean() < 0.02)
    True
    """
    choices = Choices(**options)
    data = _with_coil_axis(numbers(kspace, "k-space", is_complex=True))
    if mask is None:
        sampled = (data != 0).any(-3)
    else:
        sampled = _matched(numbers(mask, "mask") != 0, data[..., 0, :, :], "mask")
    if maps is not None:
        maps = _matched(numbers(maps, "array of coil maps", is_complex=True), data, "maps")

    def restore(item: Tensor, index: tuple[int, ...]) -> Result:
        y = working(item, kspace, choices.device)
        own_maps = None if maps is None else maps[index].to(y)
        result = _restore(y, sampled[index].to(y.device), own_maps, choices)
        return with_image(result, result.image.to(item.dtype))

    return as_given(each_item(data, 3, restore, kspace), kspace)


def _with_coil_axis(data: Tensor) -> Tensor:
    if data.ndim < 2:
        raise InputError(f"k-space is (H, W) or (coils, H, W), not {tuple(data.shape)}.")
    if data.ndim == 2:
        return data[None]
    coils, height, width = data.shape[-3:]
    if coils > _MOST_USUAL_COILS and 2 * width <= min(coils, height):
        raise InputError(f"k-space is (coils, H, W), but this is {tuple(data.shape)}; move the coils to the front.")
    return data


def _matched(array: Tensor, data: Tensor, name: str) -> Tensor:
    try:
        return array.expand(data.shape)
    except RuntimeError:
        raise InputError(
            f"The shape of the {name}, {tuple(array.shape)}, must be k-space's, {tuple(data.shape)}."
        ) from None


def _restore(y: Tensor, sampled: Tensor, maps: Tensor | None, choices: Choices) -> Result:
    """One slice, of (coils, H, W)."""
    y = y * sampled
    if not y.any():
        return Result.direct(y[0])
    _warn_if_off_centre(y)
    peak = float(y.detach().abs().max())  # scanners' units can be small enough for their squares to underflow
    y = y / peak
    if maps is None and len(y) == 1:
        return _solve(Fourier(sampled), y, sampled, choices, peak)

    if maps is None:
        maps = espirit(y.detach(), sampled)
    gain = coil_gain(maps) or 1.0
    # With its smooth phase moved into the maps, the image is nearly real, and the prior has less to explain.
    smooth = (low_resolution(y.detach(), sampled) * maps.detach().conj()).sum(0)
    phase = torch.exp(1j * smooth.angle())
    A = Fourier(sampled, maps=maps * phase / gain)
    result = _solve(A, y[None] / gain, sampled, choices, peak, gain)
    seen_by_a_coil = (maps != 0).any(0)
    return with_image(result, result.image * phase * seen_by_a_coil)


def _solve(A: Fourier, y: Tensor, sampled: Tensor, choices: Choices, peak: float, gain: float = 1.0) -> Result:
    """`y` is the user's k-space over `peak` and over `gain`, and `A` the user's operator over `gain`."""
    scale = Units.of(A.adjoint(y).abs(), keep_zero=True)
    units = Units(offset=0.0, scale=scale.scale * peak, flat=scale.flat)
    sigma = choices.working_sigma(units.scale * gain)
    result = reconstruct(describe(A, scale.inward(y), sampled, sigma), **choices.options())
    result = units.outward(result, y.dtype, gain)
    return with_image(result, result.image[0])


def _warn_if_off_centre(y: Tensor) -> None:
    peak = torch.unravel_index(y.detach().abs().sum(0).argmax(), y.shape[1:])
    for index, side in zip(peak, y.shape[1:], strict=True):
        if abs(int(index) - side // 2) > max(_OFF_CENTRE_SAMPLES, _OFF_CENTRE_SHARE * side):
            message = "k-space peaks at its edge, but must have zero frequency in the middle; apply fftshift to it."
            warnings.warn(message, InputWarning, stacklevel=2)
            return
