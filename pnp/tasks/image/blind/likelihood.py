"""How well a kernel explains a photograph.

The misfit of a deconvolution cannot say: no blur at all fits perfectly. So the photograph is passed
through the filter that would undo the kernel's phase and make the spectrum flat, scaled to a
determinant of 1. What is left is small if the kernel's zeros meet those of the spectrum, and is a
few sharp marks if its phase is right too. Their cost, under a distribution with heavy tails, is a
likelihood by which kernels of any size and shape can be compared.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from pnp.operators import Gradient
from pnp.operators.blur import fast_size
from pnp.operators.spectral import transfer_function
from pnp.tasks.image.spectrum import NEGLIGIBLE_POWER, most_likely, off_the_axes, scene_features

_FREQUENCIES = 4000  # to which the scene's spectrum is fitted, for each kernel
_DIRECTIONS = 24  # each has a level of its own, or a kernel would be rewarded for the scene's long edges
_FAINT_RESPONSE = 0.01  # below it a kernel's phase is chance, and would only scatter the noise
_EVENING_SHARE = 1 / 10  # of the side: the distance over which contrast is evened out, and the frame fades
_LEAST_CONTRAST = 0.3  # of the mean square gradient
_SPARSITY_WEIGHT = 4  # twice a likelihood's, since only sparsity tells a kernel from its mirror image
_COST_OF_AN_ENTRY = 3  # pixels' worth; each fits a little of any photograph


class Likelihood:
    """For grey parts of a photograph, (N, H, W). Only the `valid` pixels count."""

    def __init__(self, parts: Tensor, valid: Tensor) -> None:
        self.like = parts
        self.shape = height, width = tuple(fast_size(side) for side in parts.shape[1:])
        self.spectrum = _integrated(evened_gradients(parts, valid), self.shape)
        self.power = (self.spectrum.real**2 + self.spectrum.imag**2).mean(0).flatten() / (height * width)

        grid = np.meshgrid(np.fft.fftfreq(height), np.fft.rfftfreq(width), indexing="ij")
        self.chosen = np.random.default_rng(0).permutation(off_the_axes(grid, self.shape))[:_FREQUENCIES]
        frequencies = np.stack([component.ravel() for component in grid]).astype(np.float32)
        frequencies[1, 0] = 1 / width  # the mean is left out, but must not be infinite
        self.features = torch.from_numpy(scene_features(frequencies))
        turns = np.arctan2(*frequencies) / np.pi
        self.directions = torch.from_numpy(np.round(turns * _DIRECTIONS).astype(int) % _DIRECTIONS)
        self.counts = self.directions.bincount(minlength=_DIRECTIONS).clamp_min(1)

    def cost(self, kernel: Tensor) -> float:
        """About twice the negative log likelihood of a pixel, up to a constant."""
        return self.cost_of_marks(kernel) + self.cost_of_entries(kernel)

    def cost_of_marks(self, kernel: Tensor) -> float:
        squares = self._marks(kernel) ** 2
        power = float(squares.mean()) + NEGLIGIBLE_POWER
        evenness = float((squares / power + 1).sqrt().mean())  # least where a few marks hold all the power
        return math.log(power) + _SPARSITY_WEIGHT * math.log(evenness)

    def spectral_cost(self, kernel: Tensor) -> float:
        """The part that needs no phase (Whittle 1953), which is enough for a round kernel."""
        return float(self._log_power(self._transfer(kernel)).mean())

    def cost_of_entries(self, kernel: Tensor) -> float:
        return _COST_OF_AN_ENTRY * int(kernel.count_nonzero()) / self.like.numel()

    def _marks(self, kernel: Tensor) -> Tensor:
        """What the filter leaves."""
        transfer = self._transfer(kernel)
        log_power = self._log_power(transfer)
        response = ((log_power.mean() - log_power) / 2).exp().view(transfer.shape)
        phase = torch.sgn(transfer.conj() + _FAINT_RESPONSE)
        return irfft2(self.spectrum * (phase * response), self.shape)

    def _transfer(self, kernel: Tensor) -> Tensor:
        return transfer_function(kernel, [len(kernel) // 2] * 2, self.shape, self.like)

    def _log_power(self, transfer: Tensor) -> Tensor:
        """That is expected at each frequency."""
        gain = (transfer.real**2 + transfer.imag**2).flatten()
        chosen = [values[..., self.chosen].double().numpy() for values in (self.power, gain, self.features)]
        fit = most_likely(chosen[0] + NEGLIGIBLE_POWER, chosen[1], chosen[2], sigma=None)
        scene = (torch.from_numpy(fit.coefficients).float() @ self.features).exp()
        power = (gain + fit.kernel_error) * scene + fit.variance
        levels = self.directions.bincount(self.power / power, _DIRECTIONS) / self.counts
        return (power * levels[self.directions] + NEGLIGIBLE_POWER).log()


def evened_gradients(parts: Tensor, valid: Tensor) -> Tensor:
    """(2, N, H − 1, W − 1), scaled by a smooth map so that a few lamps or one edge do not rule them."""
    gradients = torch.stack([parts.diff(dim=1)[..., :-1], parts.diff(dim=2)[:, :-1]])
    gradients *= F.avg_pool2d(valid[:, :-1, :-1].float(), 3, stride=1, padding=1)
    reach = math.ceil(_EVENING_SHARE * min(parts.shape[1:]))
    contrast = gradients.square().sum(0).numpy()
    for _ in range(2):
        contrast = ndimage.uniform_filter(contrast, (1, reach, reach))
    gradients /= torch.from_numpy(abs(contrast) + _LEAST_CONTRAST * contrast.mean() + NEGLIGIBLE_POWER).sqrt()
    height, width = gradients.shape[2:]
    return gradients * _fade(height, reach)[:, None] * _fade(width, reach)


def evened(part: Tensor, valid: Tensor) -> Tensor:
    """One (H, W) part whose gradients are evened, and of about unit size."""
    shape = tuple(part.shape)
    return irfft2(_integrated(evened_gradients(part[None], valid[None]), shape), shape)[0]


def _fade(length: int, reach: int) -> Tensor:
    places = torch.arange(length) + 0.5
    return (torch.minimum(places, length - places) / reach).clamp_max(1)


def _integrated(gradients: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The spectrum of the periodic image whose gradients are nearest to these."""
    height, width = gradients.shape[2:]
    padded = F.pad(gradients, (0, shape[1] - width, 0, shape[0] - height))
    gradient = Gradient(shape)
    roughness = gradient.normal_spectrum(padded)
    spectrum = rfft2(gradient.adjoint(padded.transpose(0, 1))) / roughness.clamp_min(NEGLIGIBLE_POWER)
    spectrum[:, 0, 0] = 0
    return spectrum
