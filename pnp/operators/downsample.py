"""Blur followed by decimation: the operator of super-resolution.

Decimation by f folds f² frequencies of the scene, its aliases, onto each frequency of the small image. So AᴴA is not
circulant, but it has rank one on each group of aliases, and that gives its solves a closed form.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant, has_values, per_item, ratio
from pnp.errors import InputError
from pnp.operators.base import Isometry, Operator, Penalties
from pnp.operators.blur import checked_kernel
from pnp.operators.cache import cached_like, derived_from
from pnp.operators.gradient import Gradient
from pnp.operators.inverse import Inverse, unseen_data, weighted_spectra
from pnp.operators.spectral import fft, frequencies, transfer_function

_CUBIC_REACH = 2  # pixels of the small image
# The cubic at ±1/2 and ±3/2. It moves a kernel by half a pixel, and changes neither its sum nor its variance.
_HALF_PIXEL_SHIFT = (-1 / 16, 9 / 16, 9 / 16, -1 / 16)


class Downsample(Operator):
    """A periodic blur, of which every `factor`-th pixel is kept: (..., H, W) -> (..., H / factor, W / factor).

    Parameters
    ----------
    shape : sequence of int
        Of the large scene, (H, W) in pixels. Both must be multiples of `factor`.
    factor : int
        How many pixels of the scene make one of the small image, along each axis.
    kernel : array_like, optional
        The blur, sampled on the scene's pixels and applied as a true convolution. It is the whole blur, so it includes
        the area of a small pixel. A tensor may require a gradient, and may be updated in place. By default it is the
        antialiased bicubic kernel, and the result equals Pillow's reduction away from the frame.
    align : {"centre", "corner"}
        Where a small pixel lies in its block of `factor` × `factor` pixels of the scene.

        "centre" puts the middle of the kernel on the middle of the block, as Pillow, OpenCV and cameras do, so a
        symmetric kernel of any size shifts nothing. Where the kernel's size and the factor differ in parity, the kernel
        is moved the remaining half pixel by cubic interpolation.

        "corner" puts the kernel's entry ``size // 2`` on the block's first pixel. This is exactly
        ``Blur(kernel, shape)(x)[..., ::factor, ::factor]``, the convention of USRNet, DPIR and their `kernels_12.mat`.

    Attributes
    ----------
    margin : int
        At most this many small pixels at each edge see the scene wrap around. For an open boundary, make the scene
        that much larger on each side, and put a `Window` after this operator.

    References
    ----------
    Zhao, Wei, Basarab, Dobigeon, Kouamé and Tourneret, "Fast single image super-resolution using a new analytical
    solution for ℓ2–ℓ2 problems", IEEE Trans. Image Processing, 2016.

    Examples
    --------
    >>> binning = Downsample((2, 4), 2, kernel=torch.ones(2, 2) / 4)
    >>> binning(torch.tensor([[1.0, 3.0, 5.0, 7.0], [1.0, 3.0, 5.0, 7.0]]))
    tensor([[2., 6.]])
    """

    exact_adjoint = True

    def __init__(self, shape: Sequence[int], factor: int, kernel: Any = None, *, align: str = "centre") -> None:
        self.shape = tuple(shape)
        if not isinstance(factor, int | np.integer) or factor < 1:
            raise InputError(f"The factor must be a whole number, 1 or more, not {factor!r}.")
        if len(self.shape) != 2 or any(size < 1 or size % factor for size in self.shape):
            raise InputError(f"The scene must be (H, W), both multiples of {factor}, not {self.shape}; crop or pad it.")
        if align not in ("centre", "corner"):
            raise InputError(f"align must be 'centre' or 'corner', not {align!r}.")
        self.factor = int(factor)
        self.align = align
        self.out_shape = tuple(size // self.factor for size in self.shape)
        if kernel is None:
            kernel = self._bicubic_kernel()
        self.kernel = checked_kernel(kernel, self.shape)

    @property
    def margin(self) -> int:
        """How many small pixels at each edge can see the scene wrap around."""
        taps, origin = self._aligned(self.kernel.detach().cpu().double())
        overhangs = [0]
        for size, index in zip(taps.shape, origin, strict=True):
            overhangs.append(size - 1 - index)  # before the block
            overhangs.append(index - (self.factor - 1))  # after it
        return math.ceil(max(overhangs) / self.factor)

    def norm(self, like: Tensor | None = None) -> float:
        if not has_values(self.kernel):
            return super().norm(like)
        real = torch.zeros((), dtype=torch.float64)
        with torch.no_grad():
            eigenvalues = self._fold(self._transfer(real).abs() ** 2, real)  # of AAᴴ, which is circulant
        return float(eigenvalues.max()) ** 0.5

    def first_guess(self, y: Tensor) -> Tensor:
        # Bicubic interpolation, with the kernel's gain undone unless that is nearly zero.
        kernel = constant(self.kernel, y)
        gain = kernel.sum()
        least_gain = kernel.abs().sum() / 2
        inverse_gain = gain / torch.maximum(gain.abs(), least_gain) ** 2
        return self._enlarged(self.check_data(y) * inverse_gain, self._interpolator(y))

    def normal(self, x: Tensor) -> Tensor:
        transfer = self._transfer(x)
        small = self._fold(transfer * fft(x, 2), x)
        return self._scene(self._unfold(small, transfer.conj()), x)

    @derived_from("kernel")
    def normal_spectrum(self, like: Tensor) -> Tensor:
        # The absolute row sums of AᴴA in the Fourier basis: a circulant above it, by Gershgorin's theorem.
        magnitude = self._transfer(like).abs()
        return self._unfold(self._fold(magnitude, like), magnitude)

    def _spectrum_behind_selection(self, like: Tensor) -> Tensor:
        return self.normal_spectrum(like)

    def _forward(self, x: Tensor) -> Tensor:
        return _small_image(self._fold(self._transfer(x) * fft(x, 2), x), x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._enlarged(y, self._transfer(y).conj())

    # The kernel and its alignment

    def _bicubic_kernel(self) -> Tensor:
        """Keys' cubic with a = −1/2, stretched by the factor and sampled at the scene's pixels."""
        count = 2 * _CUBIC_REACH * self.factor
        if self.align == "corner" or self.factor % 2:  # a pixel of the scene lies at the very middle
            count -= 1
        distance = abs(np.arange(count) - (count - 1) / 2) / self.factor
        near = 1.5 * distance**3 - 2.5 * distance**2 + 1
        far = -0.5 * distance**3 + 2.5 * distance**2 - 4 * distance + 2
        taps = np.where(distance < 1, near, far) / self.factor
        return torch.from_numpy(np.outer(taps, taps))

    def _aligned(self, kernel: Tensor) -> tuple[Tensor, list[int]]:
        """The taps to convolve with, and the index of the one that falls on a block's first pixel."""
        if self.align == "corner":
            return kernel, [size // 2 for size in kernel.shape]
        for axis in (0, 1):
            if (kernel.shape[axis] + self.factor) % 2:
                kernel = _resampled_between(kernel, axis)
        # A convolution flips its kernel, so the block's first pixel meets a tap that lies after the middle.
        return kernel, [(size + self.factor) // 2 - 1 for size in kernel.shape]

    @derived_from("kernel")
    def _transfer(self, like: Tensor) -> Tensor:
        taps, origin = self._aligned(constant(self.kernel, like))
        return transfer_function(taps, origin, self.shape, like)

    @cached_like
    def _interpolator(self, like: Tensor) -> Tensor:
        """Bicubic enlargement is the adjoint of bicubic reduction, times the number of pixels in a block."""
        taps, origin = self._aligned(constant(self._bicubic_kernel(), like))
        return self.factor**2 * transfer_function(taps, origin, self.shape, like).conj()

    # Between the spectrum of the scene, laid out as `fft(like)`, and the whole spectrum of the small image

    def _fold(self, spectrum: Tensor, like: Tensor) -> Tensor:
        """Decimate: the mean over each group of aliases."""
        rows_folded = spectrum.unflatten(-2, (self.factor, -1)).sum(-3)
        if not like.is_complex():
            rows_folded = _with_negative_frequencies(rows_folded, self.shape[1])
        return rows_folded.unflatten(-1, (self.factor, -1)).sum(-2) / self.factor**2

    def _unfold(self, small: Tensor, response: Tensor) -> Tensor:
        """Put zeros between the pixels, which repeats the spectrum, and then filter by `response`."""
        columns = small.tile(self.factor).narrow(-1, 0, response.shape[-1])
        # The rows repeat by broadcasting, which saves a copy of the scene's size.
        return (response.unflatten(-2, (self.factor, -1)) * columns.unsqueeze(-3)).flatten(-3, -2)

    def _scene(self, spectrum: Tensor, like: Tensor) -> Tensor:
        if like.is_complex():
            return torch.fft.ifft2(spectrum)
        return torch.fft.irfft2(spectrum, self.shape)

    def _enlarged(self, y: Tensor, response: Tensor) -> Tensor:
        return self._scene(self._unfold(torch.fft.fft2(y), response), y)

    # Solves

    def _inverse(self, penalties: Penalties, like: Tensor, steps: int | None) -> Inverse:
        penalty = _penalty_spectrum(penalties, like)
        if penalty is None:
            return super()._inverse(penalties, like, steps)
        system = _AliasSystem(self, penalty, like)
        return lambda rhs, guess: self._scene(system.solve(fft(rhs, 2)), rhs)

    def _inverse_behind(
        self, selection: Operator, penalties: Penalties, like: Tensor, steps: int | None
    ) -> Inverse | None:
        """x = P(rhs + Aᴴs), with P the periodic solve and s the `unseen_data`, found on the small grid."""
        penalty = _penalty_spectrum(penalties, like)
        if penalty is None or selection.shape != self.out_shape:
            return None
        system = _AliasSystem(self, penalty, like)
        transfer = self._transfer(like)
        unseen = 1 - selection.normal(like.real.new_ones(self.out_shape))
        unseen_response = system.misfit_response()
        if not like.is_complex():
            unseen_response = unseen_response.narrow(-1, 0, self.out_shape[1] // 2 + 1)

        def inverse(rhs: Tensor, guess: Tensor) -> Tensor:
            spectrum = fft(rhs, 2)
            predicted = _small_image(self._fold(transfer * system.solve(spectrum), rhs), rhs)
            s = unseen_data(unseen, unseen_response, predicted, self._forward(guess), self.out_shape, steps)
            spectrum = spectrum + self._unfold(torch.fft.fft2(s), transfer.conj())
            return self._scene(system.solve(spectrum), rhs)

        return inverse


class _AliasSystem:
    """(AᴴA + D) x = r for a circulant D, on spectra. With H the transfer function, and y = Ax:

        x = (r − H̄·y) / D         y = fold(H·r / D) / (1 + fold(|H|² / D))

    A gradient's D vanishes towards zero frequency, where dividing by it would lose every digit. So unless D is a
    multiple of I, these formulas serve only the high frequencies, and the lowest of each group is solved for apart.
    """

    def __init__(self, A: Downsample, penalty: Tensor, like: Tensor) -> None:
        self._A = A
        self._like = like
        self._transfer = A._transfer(like)
        self._conjugate = self._transfer.conj().resolve_conj()
        self._power = self._transfer.real**2 + self._transfer.imag**2

        one = torch.ones_like(penalty)
        self._high_gain = ratio(one, penalty)
        self._low_gain: Tensor | None = None
        varies = penalty.shape[-2:].numel() > 1
        if varies:
            low = _below_nyquist(A, like)
            self._high_gain = self._high_gain * (1 - low)
        self._damping = 1 / (1 + A._fold(self._power * self._high_gain, like))
        if varies:
            low_data_term = A._unfold(self._damping, self._power) / A.factor**2
            self._low_gain = low * ratio(one, penalty + low_data_term)
        self._weighted_transfer = self._transfer * self._high_gain

    def solve(self, rhs: Tensor) -> Tensor:
        """The spectrum of x, from that of r."""
        A = self._A
        y = self._damping * A._fold(self._weighted_transfer * rhs, self._like)
        if self._low_gain is None:
            return self._high_gain * (rhs - A._unfold(y, self._conjugate))
        low = self._low_gain * (rhs - A._unfold(y, self._conjugate))
        y = y + self._damping * A._fold(self._transfer * low, self._like)
        return low + self._high_gain * (rhs - A._unfold(y, self._conjugate))

    def misfit_response(self) -> Tensor:
        """The eigenvalues of I − A(AᴴA + D)⁻¹Aᴴ, which is circulant on the small grid."""
        if self._low_gain is None:
            return self._damping
        fitted_by_low = self._damping * self._A._fold(self._power * self._low_gain, self._like)
        return self._damping * (1 - fitted_by_low)


def _penalty_spectrum(penalties: Penalties, like: Tensor) -> Tensor | None:
    """The eigenvalues of Σ ρ·TᴴT, if it is circulant and known to vanish at no high frequency."""
    acting = [T for rho, T in penalties if isinstance(rho, Tensor) or rho > 0]
    if not any(isinstance(T, Isometry | Gradient) for T in acting):
        return None
    if not all(T.circulant for _, T in penalties):
        return None
    spectra = weighted_spectra(penalties, like)
    if spectra is None:
        return None
    terms = [per_item(rho, like) * spectrum for rho, spectrum in spectra]
    return sum(terms[1:], terms[0])


def _below_nyquist(A: Downsample, like: Tensor) -> Tensor:
    """1 at the frequencies of the scene that the small image can hold, else 0: at most one of each group."""
    inside = []
    for frequency, size, small_size in zip(frequencies(A.shape, like), A.shape, A.out_shape, strict=True):
        cycles = (frequency * size).round().abs()
        inside.append(2 * cycles < small_size)
    return (inside[0] & inside[1]).to(like.real.dtype)


def _resampled_between(kernel: Tensor, axis: int) -> Tensor:
    """The kernel's values halfway between its entries. It gains three entries along `axis`, and keeps its middle."""
    growth = len(_HALF_PIXEL_SHIFT) - 1
    lines = kernel.transpose(axis, -1)
    terms = [weight * F.pad(lines, (lag, growth - lag)) for lag, weight in enumerate(_HALF_PIXEL_SHIFT)]
    return torch.stack(terms).sum(0).transpose(axis, -1)


def _with_negative_frequencies(half: Tensor, width: int) -> Tensor:
    """The whole spectrum of a real image, from the half that `fft` keeps: X(−k) is the conjugate of X(k)."""
    missing = width - half.shape[-1]
    mirrored = half.narrow(-1, 1, missing).flip(-2, -1).roll(1, -2)
    return torch.cat([half, mirrored.conj()], -1)


def _small_image(spectrum: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.fft.ifft2(spectrum)
    return torch.fft.irfft2(spectrum, spectrum.shape[-2:])
