"""The two halves of one round: the strong edges that a kernel implies, and the kernel that those edges imply.

    x = argmin ‖k∗x − y‖² + λ·(how many pixels of x have a gradient)      Xu, Zheng and Jia 2013
    k = argmin ‖k∗∇x − ∇y‖² + α‖k‖² + β‖∇k‖²,  k ≥ 0

Beyond the frame, and where it clipped, y is replaced by k∗x, so that both are convolutions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from pnp.operators import Gradient
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window

# The penalty that ties x to its strong edges rises geometrically: from this many times λ, by this factor, to this.
_FIRST_PENALTY = 6
_PENALTY_GROWTH = 3
_LAST_PENALTY = 10
_KERNEL_STEPS = 30
_INK = 2  # times the least edge: so much darker than the paper is ink
_NO_ENERGY = 1e-12
_SEAM = 4  # pixels between the padding on opposite sides


class Paper(NamedTuple):
    """On a page, each pixel that is not of this level has a price too."""

    level: float
    weight: float  # beside the gradient's


class Frame:
    """Grey parts of a photograph, (N, H, W), padded for kernels of up to `side`."""

    def __init__(self, parts: Tensor, valid: Tensor, side: int) -> None:
        height, width = parts.shape[1:]
        self.shape = (fast_size(height + side + _SEAM), fast_size(width + side + _SEAM))
        window = Window(self.shape, (height, width), (0, 0))
        self.seen = window.adjoint(valid.float()) > 0
        self.data = window.first_guess(parts)
        self.data_spectrum = rfft2(self.data)
        self.roughness = Gradient(self.shape).normal_spectrum(parts)

    def strong_edges(self, kernel: Tensor, price: float, paper: Paper | None = None) -> Tensor:
        """∇x, as (2, N, H, W). `price` is λ. Each part may have its own kernel."""
        transfer = rfft2(_wrapped(kernel, self.shape))
        gain = transfer.real**2 + transfer.imag**2
        matched = transfer.conj() * self.data_spectrum
        stiffness = self.roughness if paper is None else self.roughness + paper.weight
        scene = self.data
        penalty = _FIRST_PENALTY * price
        while penalty < _LAST_PENALTY:
            down, across = _gradient(scene)
            is_edge = torch.addcmul(down * down, across, across) > price / penalty
            down *= is_edge
            across *= is_edge
            pull = (down.roll(1, -2) - down).add_(across.roll(1, -1)).sub_(across)
            if paper is not None:
                ink = paper.level - scene
                pull += paper.weight * (paper.level - ink * (ink > _INK * (price / penalty) ** 0.5))
            spectrum = torch.add(matched, rfft2(pull), alpha=penalty)
            torch.view_as_real(spectrum).div_(torch.add(gain, stiffness, alpha=penalty)[..., None])
            scene = irfft2(spectrum, self.shape)
            penalty *= _PENALTY_GROWTH

        self.data = torch.where(self.seen, self.data, irfft2(spectrum * transfer, self.shape))
        self.data_spectrum = rfft2(self.data)
        return torch.stack([down, across])

    def equations(self, edges: Tensor, side: int, for_each_part: bool = False) -> "Equations":
        return equations_of(edges, self.data, side, for_each_part)


def equations_of(edges: Tensor, data: Tensor, side: int, for_each_part: bool = False) -> "Equations":
    """For the gradients of a scene, (2, N, H, W), and its periodic data."""
    shape = data.shape[1:]
    axes = (0,) if for_each_part else (0, 1)
    spectra = rfft2(edges)
    own = irfft2((spectra.real**2 + spectra.imag**2).sum(axes), shape)
    shared = irfft2((spectra.conj() * rfft2(gradient_of(data))).sum(axes), shape)
    return Equations(_around_zero(own, side - 1), _around_zero(shared, side // 2))


class Equations:
    """The normal equations for the kernel, from the edges' correlations with themselves and with the data's."""

    def __init__(self, own: Tensor, shared: Tensor) -> None:
        self.side = shared.shape[-1]
        self.shape = (fast_size(own.shape[-1]), fast_size(own.shape[-1]))
        energy = own.amax((-2, -1), keepdim=True).clamp_min(torch.finfo(own.dtype).tiny)
        self.response = rfft2(_wrapped(own / energy, self.shape)).real
        self.shared = shared / energy

    def solution(self, kernel: Tensor, spread: float, smoothness: float) -> Tensor:
        """By accelerated projected gradients, from `kernel`. α is `spread`, and β `smoothness`."""
        response = self.response + spread + smoothness * Gradient(self.shape).normal_spectrum(kernel)
        step = 1 / float(response.max())
        ahead = kernel
        for count in range(_KERNEL_STEPS):
            slope = self._product(response, ahead) - self.shared
            improved = torch.add(ahead, slope, alpha=-step).clamp_min_(0)
            ahead = kernel.lerp(improved, 1 + count / (count + 3))
            kernel = improved
        return kernel

    def explained(self, kernel: Tensor, spread: float = 0.0) -> Tensor:
        """How much of the data's edges the best multiple of `kernel` accounts for, in each part if they are several."""
        energy = (kernel * self._product(self.response + spread, kernel)).sum((-2, -1))
        return (kernel * self.shared).sum((-2, -1)) ** 2 / energy.clamp_min(_NO_ENERGY)

    def _product(self, response: Tensor, kernel: Tensor) -> Tensor:
        return irfft2(response * rfft2(kernel, self.shape), self.shape)[..., : self.side, : self.side]


def gradient_of(x: Tensor) -> Tensor:
    return torch.stack(_gradient(x))


def _gradient(x: Tensor) -> list[Tensor]:
    return [x.roll(-1, -2).sub_(x), x.roll(-1, -1).sub_(x)]


def _around_zero(correlation: Tensor, reach: int) -> Tensor:
    lags = torch.arange(-reach, reach + 1)
    return correlation[..., lags % correlation.shape[-2], :][..., lags % correlation.shape[-1]]


def _wrapped(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """With its centre at index 0 of a periodic image."""
    side = kernel.shape[-1]
    return F.pad(kernel, (0, shape[1] - side, 0, shape[0] - side)).roll((-(side // 2),) * 2, (-2, -1))
