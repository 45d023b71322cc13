"""Coil maps from the centre of k-space, which is (coils, H, W) with zero frequency at ``size // 2``."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pnp._devices import for_exact_work, in_precision
from pnp.errors import InputError
from pnp.operators.fourier import from_kspace


class Cuts(NamedTuple):
    singular_value: float  # below this share of the largest, a kernel is left out of the subspace
    eigenvalue: float  # it is near 1 where there is signal; below this, the maps are zero


# ESPIRiT's usual settings, as in the defaults of SigPy, but for a low eigenvalue, which keeps the faint rim.
KERNEL_SIDE = 6  # samples
USUAL_CUTS = Cuts(singular_value=0.02, eigenvalue=0.8)

# The rest are judgements.
MOST_CALIBRATION = 32  # lines; maps are smooth, so more would add only time
LEAST_CALIBRATION = 6  # lines; fewer leave too few patches
POWER_STEPS = 10  # few do, since the low-resolution images are a close start
MATRICES_AT_ONCE = 2**14  # cuSOLVER is reported to fail from about twice as many
ENTRIES_AT_ONCE = 2**22  # of the pixels' matrices; it bounds the memory
NOISE_MARGIN = 1.2  # over the largest singular value of a random matrix, since patches overlap
NOISE_QUANTILE = 0.3  # of the singular values; with a few coils, those below it hold no signal
LEAST_COILS_FOR_NOISE = 4
LEAST_PATCHES_FOR_NOISE = 200
COARSE_SIDE = 24  # pixels, on which to look for a second eigenvalue
FOLDED_EIGENVALUE = 0.9
FOLDED_SHARE = 0.02  # of the pixels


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


def has_centre(sampled: Tensor) -> bool:
    """Whether the least block from which maps can be found is whole about zero frequency."""
    half = LEAST_CALIBRATION // 2
    return bool(sampled[tuple(slice(max(0, side // 2 - half), side // 2 + half) for side in sampled.shape)].all())


class Calibration:
    """The fully sampled centre of k-space, and what it tells about an image of `shape`.

    Its patches lie in a subspace. Projecting onto that is a convolution across the coils, and so one
    small matrix at each pixel. The maps are its eigenvectors of eigenvalue 1 (ESPIRiT; Uecker et al. 2014).
    """

    def __init__(self, kspace: Tensor, sampled: Tensor, shape: tuple[int, ...] | None = None) -> None:
        rows, columns = calibration_region(sampled)
        self.block = kspace.detach()[:, rows, columns]
        self.shape = shape or tuple(sampled.shape)
        # Where the block lies in the image's own k-space.
        self._top = rows.start - sampled.shape[0] // 2 + self.shape[0] // 2
        self._left = columns.start - sampled.shape[1] // 2 + self.shape[1] // 2
        self.side = min(self.block.shape[1:])
        # A small region gets a smaller kernel, so that it still holds enough patches.
        self._kernel_side = min(KERNEL_SIDE, self.side // 3 + 1)

    @cached_property
    def images(self) -> Tensor:
        """Of the coils, at low resolution, and tapered against ringing."""
        coils, height, width = self.block.shape
        kspace = self.block.new_zeros(coils, *self.shape)
        kspace[:, self._top : self._top + height, self._left : self._left + width] = self.block * self._window
        return from_kspace(kspace)

    def noise(self) -> float | None:
        """σ of a sample's parts, from what lies outside the subspace. None if too little does."""
        patches, entries = self._patches.shape
        if len(self.block) < LEAST_COILS_FOR_NOISE or patches < LEAST_PATCHES_FOR_NOISE:
            return None
        values, _ = self._decomposition
        rank = round((1 - NOISE_QUANTILE) * len(values))
        return float(values[rank]) / _noise_singular_value(patches, entries, NOISE_QUANTILE)

    def map_sets(self, sigma: float = 0.0, cuts: Cuts = USUAL_CUTS, may_fold: bool = False) -> Tensor:
        """(sets, coils, H, W): of unit norm inside the object, and zero outside it.

        Their phase is arbitrary. What noise of `sigma` can explain is left out of the subspace.
        With `may_fold` there is a second set, if the object folds over.
        """
        if self.side < LEAST_CALIBRATION:
            raise InputError(
                f"The fully sampled centre of k-space is {tuple(self.block.shape[1:])}, too small to "
                "find coil maps; check that k-space is centred, or give the maps.",
            )
        taps = self._projection_taps(sigma, cuts.singular_value)
        folds = may_fold and _folds_over(taps)

        coils = len(self.block)
        height, width = self.shape
        by_column = _along_width(taps, width)
        row_waves = _waves(height, taps.shape[-1], like=taps)
        starts = self.images.permute(1, 2, 0)
        band_height = max(1, ENTRIES_AT_ONCE // (width * coils**2))
        bands = []
        for waves, start in zip(row_waves.split(band_height), starts.split(band_height), strict=True):
            matrices = torch.tensordot(waves, by_column, dims=1)
            if folds:
                bands.append(_two_sets(matrices, cuts.eigenvalue))
            else:
                bands.append(_one_set(matrices, start, cuts.eigenvalue))
        return torch.cat(bands, dim=1).permute(0, 3, 1, 2).contiguous()

    def phase(self, maps: Tensor) -> Tensor:
        """The smooth phase of each set's image, as factors: (sets, H, W).

        With it moved into the maps, the image is nearly real, and the prior has less to explain.
        """
        smooth = (self.images * maps.detach().conj()).sum(-3)
        return torch.exp(1j * smooth.angle())

    def unexplained_share(self, maps: Tensor, sigma: float) -> float:
        """Of the power of the coil images, less their noise: what no image times these maps can give."""
        maps = maps.detach()
        powers = maps.abs().square().sum(-3)
        explained = (self.images * maps.conj()).sum(-3).abs().square() / powers.clamp_min(
            torch.finfo(powers.dtype).tiny
        )
        total = float(self.images.abs().square().sum())
        noise = 2 * sigma**2 * len(self.block) * float(self._window.square().sum())
        return (total - float(explained.sum()) - noise) / (total or 1.0)

    @property
    def _window(self) -> Tensor:
        _, height, width = self.block.shape
        down = _taper(height, middle=self.shape[0] // 2 - self._top)
        across = _taper(width, middle=self.shape[1] // 2 - self._left)
        return torch.outer(down, across).to(self.block.real)

    @cached_property
    def _patches(self) -> Tensor:
        patches = self.block.unfold(1, self._kernel_side, 1).unfold(2, self._kernel_side, 1)
        return patches.permute(1, 2, 0, 3, 4).reshape(-1, len(self.block) * self._kernel_side**2)

    @cached_property
    def _decomposition(self) -> tuple[Tensor, Tensor]:
        _, values, vectors = torch.linalg.svd(for_exact_work(self._patches), full_matrices=False)
        return values, vectors.to(self.block.device)

    def _projection_taps(self, sigma: float, kept: float) -> Tensor:
        """The convolution that projects onto the patches' subspace: (coils, coils, lags, lags)."""
        values, vectors = self._decomposition
        patches, entries = self._patches.shape
        from_noise = NOISE_MARGIN * math.sqrt(2) * sigma * (math.sqrt(patches) + math.sqrt(entries))
        count = max(1, int((values > max(from_noise, kept * float(values[0]))).sum()))
        kernels = vectors[:count].reshape(count, -1, self._kernel_side, self._kernel_side)

        lags = 2 * self._kernel_side - 1
        spectra = torch.fft.fft2(kernels, (lags, lags))
        cross_spectra = torch.einsum("nauv,nbuv->abuv", spectra, spectra.conj())
        return torch.fft.ifft2(cross_spectra) / self._kernel_side**2


def coil_modes(values: Tensor) -> Tensor:
    """The principal components of (coils, ...), as columns, strongest first. Each is real at its strongest coil."""
    rows = in_precision(values.flatten(1), torch.complex128)
    modes = torch.linalg.eigh(rows @ rows.mH).eigenvectors.flip(1).to(values)
    strongest = modes.gather(0, modes.abs().argmax(0, keepdim=True))
    return modes * strongest.sgn().conj()


def _taper(lines: int, middle: int) -> Tensor:
    """A Hann window without the zeros at its ends. It lies evenly about `middle`, or edges would gain a phase."""
    before = min(middle, lines - middle)
    after = min(lines - middle - 1, middle + 1)
    window = torch.zeros(lines)
    window[middle - before : middle + after + 1] = torch.hann_window(before + after + 3, periodic=False)[1:-1]
    return window


def _noise_singular_value(rows: int, columns: int, quantile: float) -> float:
    """That quantile of a complex matrix's singular values, if its entries' parts have σ = 1 (Marchenko and Pastur)."""
    ratio = min(rows, columns) / max(rows, columns)
    lowest = 1 - math.sqrt(ratio)
    highest = 1 + math.sqrt(ratio)
    values = torch.linspace(lowest, highest, 500)[1:-1]
    density = ((highest**2 - values**2) * (values**2 - lowest**2)).sqrt() / values
    index = torch.searchsorted(density.cumsum(0), quantile * density.sum())
    return float(values[index]) * math.sqrt(2 * max(rows, columns))


def _waves(pixels: int, lags: int, like: Tensor) -> Tensor:
    """The Fourier matrix from lags, in FFT order, to centred pixels: (pixels, lags)."""
    positions = torch.arange(pixels) - pixels // 2
    shifts = torch.fft.fftfreq(lags, 1 / lags)
    return torch.exp(2j * math.pi * torch.outer(positions, shifts) / pixels).to(like)


def _along_width(taps: Tensor, width: int) -> Tensor:
    """The pixels' matrices are the Fourier transform of the taps. This is its first half: (lags, W, coils, coils)."""
    return torch.einsum("abuv,wv->uwab", taps, _waves(width, taps.shape[-1], like=taps))


def _folds_over(taps: Tensor) -> bool:
    """Where two parts of the object meet, each has an eigenvector of its own."""
    if len(taps) < 2:
        return False
    row_waves = _waves(COARSE_SIDE, taps.shape[-1], like=taps)
    matrices = torch.tensordot(row_waves, _along_width(taps, COARSE_SIDE), dims=1)
    second = torch.linalg.eigvalsh(for_exact_work(matrices))[..., -2]
    return float((second > FOLDED_EIGENVALUE).float().mean()) > FOLDED_SHARE


def _one_set(matrices: Tensor, vectors: Tensor, cut: float) -> Tensor:
    """By power iteration from `vectors`, at every pixel at once: (1, ..., coils)."""
    for _ in range(POWER_STEPS):
        vectors = (matrices * vectors.unsqueeze(-2)).sum(-1)
        eigenvalues = torch.view_as_real(vectors).square().sum((-1, -2)).sqrt().unsqueeze(-1)
        vectors = vectors / eigenvalues.clamp_min(1e-30)  # a vector may be exactly 0
    return (vectors * (eigenvalues > cut))[None]


def _two_sets(matrices: Tensor, cut: float) -> Tensor:
    """Power iteration cannot part two eigenvalues that are both near 1: (2, ..., coils)."""
    parts = []
    for batch in for_exact_work(matrices).flatten(0, -3).split(MATRICES_AT_ONCE):
        eigenvalues, vectors = torch.linalg.eigh(batch)
        parts.append(vectors * (eigenvalues > cut).unsqueeze(-2))
    inside = torch.cat(parts).view(matrices.shape)
    return torch.stack([inside[..., -1], inside[..., -2]]).to(matrices.device)
