"""The kinds of noise, and the data term that each calls for."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import Scalar
from pnp.fidelity import L1, Fidelity, Poisson
from pnp.noise.correlation import level_map
from pnp.noise.jpeg import jpeg_levels
from pnp.noise.profile import Profile, local_brightness

# Dark areas are the more exact, and would keep their noise at the weight for the mean level.
_DARK_AREA_BOOST = 1.1
_LEAST_PHOTONS = 0.05  # in a pixel; a dark place still has a noise level
_PADDING_DEVIATIONS = 20  # of the noise in the dark; that many, since the offset is only an estimate
_DARKEST_SHARE = 0.1  # of the mean level: an estimate of less light is too unsure to scale a residual by


@dataclass(frozen=True)
class Noise:
    """White Gaussian noise. In complex data, `sigma` is that of each part."""

    sigma: float  # with whatever errors of the model are to be treated as noise
    floor: float | None = None  # the noise alone, where it was measured apart from those
    # In an average of several images, the share of that noise which is left at each pixel: (1, H, W).
    left: Tensor | None = field(default=None, compare=False, kw_only=True)

    def fidelity(self) -> Fidelity | None:
        """The data term, or None for ½‖Ax − y‖²."""
        return None

    def weight_unit(self) -> float:
        """½‖Ax − y‖² over the data term, at this noise. The rules' weights are divided by it."""
        return 1.0

    def standardised(self, residual: Tensor, predicted: Tensor) -> Tensor:
        """The residual, scaled so that this noise is as strong everywhere."""
        return residual

    def levels(self, image: Tensor) -> Tensor:
        """σ at each pixel of a (C, H, W) image: (1, H, W)."""
        return torch.full_like(image[:1].detach(), self.sigma)

    def levels_left(self, image: Tensor) -> Tensor:
        """The same, where the image may be an average."""
        return self.levels(image) * (1 if self.left is None else self.left)


@dataclass(frozen=True, kw_only=True)
class PhotonNoise(Noise):
    """Poisson and read noise, which are `sigma` where the data lie their `mean` height above `zero`.

    Read noise acts much as a little more light would, so the data less `zero` are taken as counts.
    """

    mean: float
    zero: float = 0.0  # where the variance would vanish
    offset: float = 0.0  # what no light gives; the variance that is left there is the read noise's

    @property
    def photon(self) -> float:
        """The size of one count."""
        return self.sigma**2 / self.mean

    def under(self, light: float) -> "PhotonNoise":
        """That of the same camera, for data whose mean is `light`."""
        mean = max(light - self.zero, _DARKEST_SHARE * self.mean)
        return replace(self, sigma=(self.photon * mean) ** 0.5, mean=mean)

    def with_padding_kept(self, data: Tensor, image: Tensor) -> Tensor:
        """Values far below the camera's offset are padding or a label, not counts, and stay as they are."""
        read_noise = (self.photon * (self.offset - self.zero)) ** 0.5
        return torch.where(data < self.zero - _PADDING_DEVIATIONS * (read_noise + self.photon), data, image)

    def fidelity(self) -> Fidelity:
        return _PoissonAbove(self.zero)

    def weight_unit(self) -> float:
        return self.mean / _DARK_AREA_BOOST

    def standardised(self, residual: Tensor, predicted: Tensor) -> Tensor:
        light = (predicted - self.zero).clamp_min(max(_DARKEST_SHARE * self.mean, self.photon))
        return residual * (self.mean / light).sqrt()

    def levels(self, image: Tensor) -> Tensor:
        light = local_brightness(image.detach()) - self.zero
        return (self.photon * light.clamp_min(_LEAST_PHOTONS * self.photon)).sqrt()


class _PoissonAbove(Poisson):
    def __init__(self, zero: float) -> None:
        self.zero = zero

    def value(self, v: Tensor, y: Tensor, batch: int) -> Tensor:
        return super().value(v - self.zero, y - self.zero, batch)

    def prox(self, v: Tensor, y: Tensor, step: Scalar, batch: int) -> Tensor:
        return super().prox(v - self.zero, y - self.zero, step, batch).add_(self.zero)


@dataclass(frozen=True, kw_only=True, eq=False)
class CoarseNoise(Noise):
    """Noise that neighbouring pixels share, or JPEG's errors. `sigma` is its root mean square."""

    profile: Profile | None = None  # as the noise estimator read it
    jpeg_steps: np.ndarray | None = None  # the quantisation table

    def levels(self, image: Tensor) -> Tensor:
        maps = []
        if self.profile is not None:
            is_average = self.left is not None  # whose own noise, were it read, would count twice
            maps.append(self.profile.at(local_brightness(image)) if is_average else level_map(image, self.profile))
        if self.jpeg_steps is not None:
            maps.append(jpeg_levels(image, self.jpeg_steps))
        return torch.stack(maps).amax(0) if maps else super().levels(image)


class Mixture(NamedTuple):
    """The shares of some results. They sum to 1."""

    usual: float = 0.0  # under the model that was guessed first
    coarse: float = 0.5  # of the network for coarse noise, which was trained on many other kinds too
    stronger: float = 0.0  # of the same, told of more noise, since unfamiliar noise may be read too low
    gaussianised: float = 0.5  # of the network for white noise, once the residuals of `coarse` were made Gaussian


@dataclass(frozen=True, kw_only=True, eq=False)
class NonGaussianNoise(CoarseNoise):
    """Noise that is skewed, has heavy tails, or multiplies the scene."""

    usual: Noise | None = None
    mixture: Mixture = Mixture()


@dataclass(frozen=True)
class ImpulseNoise(Noise):
    """Noise of `sigma`, and some values that are plain wrong."""

    def fidelity(self) -> Fidelity:
        return L1()

    def weight_unit(self) -> float:
        return self.sigma
