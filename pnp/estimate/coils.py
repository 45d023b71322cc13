"""Coil maps, image phase and noise from Cartesian k-space, which is (coils, H, W) and centred."""

import math

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.fourier import from_kspace

_MOST_CALIBRATION, _LEAST_CALIBRATION = 32, 6
_KEPT_SINGULAR_VALUES = 0.02  # of the largest
_OBJECT_EIGENVALUE = 0.8
_CHUNK = 2**22  # matrix entries at once


def calibration_region(sampled: Tensor) -> tuple[slice, slice]:
    """The fully sampled rectangle about the centre, grown a line at a time on each side."""
    sampled = sampled.cpu()
    box = [[n // 2, n // 2 + 1] for n in sampled.shape]
    for _ in range(_MOST_CALIBRATION // 2):
        for axis, end, step in ((0, 0, -1), (1, 0, -1), (0, 1, 1), (1, 1, 1)):
            box[axis][end] += step
            inside = 0 <= box[axis][end] <= sampled.shape[axis]
            if not (inside and sampled[slice(*box[0]), slice(*box[1])].all()):
                box[axis][end] -= step
    return slice(*box[0]), slice(*box[1])


def low_resolution(kspace: Tensor, sampled: Tensor) -> Tensor:
    """The coil images that the calibration region alone gives, tapered against ringing."""
    region, window = calibration_region(sampled), torch.zeros_like(kspace[0].real)
    rows, columns = (torch.hann_window(s.stop - s.start + 2, periodic=False)[1:-1] for s in region)
    window[region] = torch.outer(rows, columns).to(window)
    return from_kspace(kspace * window)


def espirit(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Maps of unit norm inside the object and zero outside it (Uecker et al. 2014)."""
    calibration = kspace[(slice(None), *calibration_region(sampled))]
    coils, (height, width) = len(kspace), sampled.shape
    if min(calibration.shape[1:]) < _LEAST_CALIBRATION:
        raise InputError(
            f"The fully sampled centre of k-space is {tuple(calibration.shape[1:])}, too small to find coil maps; "
            "check that k-space is centred, or give the maps."
        )
    side = min(6, min(calibration.shape[1:]) // 3 + 1)
    patches = calibration.unfold(1, side, 1).unfold(2, side, 1).permute(1, 2, 0, 3, 4).flatten(0, 1).flatten(1)
    _, values, vectors = torch.linalg.svd(patches, full_matrices=False)
    kernels = vectors[values > _KEPT_SINGULAR_VALUES * values[0]].reshape(-1, coils, side, side)
    # The projection onto these kernels is a convolution across coils, and so one small matrix at each pixel.
    spectra = torch.fft.fft2(kernels, (2 * side - 1,) * 2)
    taps = torch.fft.ifft2(torch.einsum("nauv,nbuv->abuv", spectra, spectra.conj())) / side**2
    lags = torch.fft.fftfreq(2 * side - 1, 1 / (2 * side - 1))
    down, across = (
        torch.exp(2j * math.pi * torch.outer(torch.arange(n) - n // 2, lags) / n).to(taps) for n in (height, width)
    )
    taps = torch.einsum("abuv,wv->uwab", taps, across)
    start, parts = low_resolution(kspace, sampled).permute(1, 2, 0), []
    rows = max(1, _CHUNK // (width * coils**2))
    for waves, vector in zip(down.split(rows), start.split(rows), strict=True):
        matrices = torch.tensordot(waves, taps, 1)
        for _ in range(10):
            vector = (matrices * vector.unsqueeze(-2)).sum(-1)
            eigenvalue = torch.view_as_real(vector).square().sum((-1, -2)).sqrt().unsqueeze(-1)
            vector = vector / eigenvalue.clamp_min(1e-30)
        parts.append(vector * (eigenvalue > _OBJECT_EIGENVALUE))
    maps = torch.cat(parts)
    # Phase is only relative: take it against the coils' strongest common mode, which is smooth.
    common = torch.linalg.svd(calibration.flatten(1), full_matrices=False)[0][:, 0]
    common = common * common[common.abs().argmax()].sgn().conj()
    return (maps * (maps @ common.conj()).sgn().conj().unsqueeze(-1)).permute(2, 0, 1).contiguous()


def kspace_noise(kspace: Tensor, sampled: Tensor) -> float:
    """σ of the real or imaginary part: the level that is left when the signal's fall with frequency is taken out."""
    rows, columns = ((torch.arange(n) - n // 2) / n for n in sampled.shape)
    radius, order = torch.hypot(rows[:, None], columns)[sampled.cpu()].sort()
    power = kspace[:, sampled].abs().square().mean(0).cpu()[order] / 2
    count = max(1, len(radius) // 5)
    (near, near_radius), (far, far_radius) = (
        (float(power[s].mean()), float(radius[s].mean())) for s in (slice(-2 * count, -count), slice(-count, None))
    )
    fall = (near_radius / far_radius) ** 3 if far_radius > near_radius else 0.0
    floor = (far - fall * near) / (1 - fall) if fall else far
    return math.sqrt(min(far, max(floor, far / 25)))
