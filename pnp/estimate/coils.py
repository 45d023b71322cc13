"""Coil maps, image phase and noise from Cartesian k-space, which is (coils, H, W) and centred."""

import math

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators.fourier import from_kspace

# ESPIRiT's usual settings, as in the defaults of SigPy.
KERNEL_SIDE = 6  # samples
KEPT_SINGULAR_VALUES = 0.02  # of the largest

# The rest are judgements.
MOST_CALIBRATION = 32  # lines; maps are smooth, so more would add only time
LEAST_CALIBRATION = 6  # lines; fewer leave too few patches
OBJECT_EIGENVALUE = 0.8  # it is near 1 where there is signal; a low cut keeps the faint rim
POWER_STEPS = 10  # few do, since the low-resolution images are a close start
ENTRIES_AT_ONCE = 2**22  # of the pixels' matrices; it bounds the memory
NOISE_RINGS = 5  # of equally many samples; the noise is measured in the outer two
LEAST_NOISE_SHARE = 1 / 25  # of the outer ring's power, in case the signal seems to explain it all

# The power of an image with sharp, curved edges falls as frequency⁻³ (Porod's law in a plane).
SIGNAL_FALL = 3


def calibration_region(sampled: Tensor) -> tuple[slice, slice]:
    """The fully sampled rectangle about the centre, grown a line at a time on each side."""
    sampled = sampled.cpu()
    height, width = sampled.shape
    top = height // 2
    left = width // 2
    bottom = top + 1
    right = left + 1
    for _ in range(MOST_CALIBRATION // 2):
        if top > 0 and sampled[top - 1 : bottom, left:right].all():
            top -= 1
        if left > 0 and sampled[top:bottom, left - 1 : right].all():
            left -= 1
        if bottom < height and sampled[top : bottom + 1, left:right].all():
            bottom += 1
        if right < width and sampled[top:bottom, left : right + 1].all():
            right += 1
    return slice(top, bottom), slice(left, right)


def low_resolution(kspace: Tensor, sampled: Tensor) -> Tensor:
    """The coil images that the calibration region alone gives, tapered against ringing."""
    rows, columns = calibration_region(sampled)
    window = torch.zeros_like(kspace[0].real)
    window[rows, columns] = torch.outer(_taper(rows), _taper(columns)).to(window)
    return from_kspace(kspace * window)


def _taper(lines: slice) -> Tensor:
    """A Hann window without the zeros at its ends, so that every line counts."""
    return torch.hann_window(lines.stop - lines.start + 2, periodic=False)[1:-1]


def espirit(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Maps of unit norm inside the object and zero outside it (Uecker et al. 2014).

    The patches of k-space lie in a subspace. Projecting onto it is a convolution across the coils,
    and so one small matrix at each pixel. The maps are its eigenvector of eigenvalue 1.
    """
    rows, columns = calibration_region(sampled)
    calibration = kspace[:, rows, columns]
    if min(calibration.shape[1:]) < LEAST_CALIBRATION:
        raise InputError(
            f"The fully sampled centre of k-space is {tuple(calibration.shape[1:])}, too small to "
            "find coil maps; check that k-space is centred, or give the maps.",
        )
    taps = _projection_taps(calibration)

    # The matrices are the Fourier transform of the taps: along the width at once, and then along
    # the height for a band of rows at a time.
    coils, height, width = kspace.shape
    lags = taps.shape[-1]
    taps = torch.einsum("abuv,wv->uwab", taps, _waves(width, lags, like=taps))
    row_waves = _waves(height, lags, like=taps)
    starts = low_resolution(kspace, sampled).permute(1, 2, 0)
    band_height = max(1, ENTRIES_AT_ONCE // (width * coils**2))
    bands = []
    for waves, start in zip(row_waves.split(band_height), starts.split(band_height), strict=True):
        matrices = torch.tensordot(waves, taps, dims=1)
        vectors, eigenvalues = _largest_eigenpairs(matrices, start)
        bands.append(vectors * (eigenvalues > OBJECT_EIGENVALUE))

    maps = _with_smooth_phase(torch.cat(bands), calibration)
    return maps.permute(2, 0, 1).contiguous()


def _projection_taps(calibration: Tensor) -> Tensor:
    """The convolution that projects onto the patches' subspace: (coils, coils, lags, lags)."""
    coils = len(calibration)
    # A small region gets a smaller kernel, so that it still holds enough patches.
    side = min(KERNEL_SIDE, min(calibration.shape[1:]) // 3 + 1)
    patches = calibration.unfold(1, side, 1).unfold(2, side, 1)
    patch_rows = patches.permute(1, 2, 0, 3, 4).reshape(-1, coils * side**2)
    _, values, vectors = torch.linalg.svd(patch_rows, full_matrices=False)
    kernels = vectors[values > KEPT_SINGULAR_VALUES * values[0]].reshape(-1, coils, side, side)

    lags = 2 * side - 1
    spectra = torch.fft.fft2(kernels, (lags, lags))
    cross_spectra = torch.einsum("nauv,nbuv->abuv", spectra, spectra.conj())
    return torch.fft.ifft2(cross_spectra) / side**2


def _waves(pixels: int, lags: int, like: Tensor) -> Tensor:
    """The Fourier matrix from lags, in FFT order, to centred pixels: (pixels, lags)."""
    positions = torch.arange(pixels) - pixels // 2
    shifts = torch.fft.fftfreq(lags, 1 / lags)
    return torch.exp(2j * math.pi * torch.outer(positions, shifts) / pixels).to(like)


def _largest_eigenpairs(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """By power iteration from `vectors`, at every pixel at once."""
    for _ in range(POWER_STEPS):
        vectors = (matrices * vectors.unsqueeze(-2)).sum(-1)
        eigenvalues = torch.view_as_real(vectors).square().sum((-1, -2)).sqrt().unsqueeze(-1)
        vectors = vectors / eigenvalues.clamp_min(1e-30)  # a vector may be exactly 0
    return vectors, eigenvalues


def _with_smooth_phase(maps: Tensor, calibration: Tensor) -> Tensor:
    """Phase is only relative: take it against the coils' strongest common mode, which is smooth."""
    common = torch.linalg.svd(calibration.flatten(1), full_matrices=False).U[:, 0]
    strongest_coil = common.abs().argmax()
    common = common * common[strongest_coil].sgn().conj()
    phase = (maps @ common.conj()).sgn()
    return maps * phase.conj().unsqueeze(-1)


def kspace_noise(kspace: Tensor, sampled: Tensor) -> float:
    """σ of the real or imaginary part: what is left when the signal's fall is taken out."""
    height, width = sampled.shape
    down = (torch.arange(height) - height // 2) / height
    across = (torch.arange(width) - width // 2) / width
    radius, order = torch.hypot(down[:, None], across)[sampled.cpu()].sort()
    power = kspace[:, sampled].abs().square().mean(0).cpu()[order] / 2

    count = max(1, len(radius) // NOISE_RINGS)
    inner = slice(-2 * count, -count)
    outer = slice(-count, None)
    inner_radius = float(radius[inner].mean())
    outer_radius = float(radius[outer].mean())
    inner_power = float(power[inner].mean())
    outer_power = float(power[outer].mean())

    # Solve inner = signal + σ² and outer = fall·signal + σ².
    variance = outer_power
    if outer_radius > inner_radius:
        fall = (inner_radius / outer_radius) ** SIGNAL_FALL
        variance = (outer_power - fall * inner_power) / (1 - fall)
    variance = max(variance, LEAST_NOISE_SHARE * outer_power)
    return math.sqrt(min(outer_power, variance))
