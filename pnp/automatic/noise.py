"""The kinds of noise, and the data term that each calls for."""

from dataclasses import dataclass

from torch import Tensor

from pnp.fidelity import L1, Fidelity, Poisson

# Dark areas are the more exact, and would keep their noise at the weight for the mean level.
_DARK_AREA_BOOST = 1.1
_DARKEST_SHARE = 0.1  # of the mean level: an estimate of less light is too unsure to scale a residual by


@dataclass(frozen=True)
class Noise:
    """White Gaussian noise. In complex data, `sigma` is that of each part."""

    sigma: float  # with whatever errors of the model are to be treated as noise
    floor: float | None = None  # the noise alone, where it was measured apart from those

    def fidelity(self) -> Fidelity | None:
        """The data term, or None for ½‖Ax − y‖²."""
        return None

    def weight_unit(self) -> float:
        """½‖Ax − y‖² over the data term, at this noise. The rules' weights are divided by it."""
        return 1.0

    def evened(self, residual: Tensor, predicted: Tensor) -> Tensor:
        """The residual, scaled so that this noise is as strong everywhere."""
        return residual


@dataclass(frozen=True, kw_only=True)
class PhotonNoise(Noise):
    """Poisson noise, which is `sigma` where the light has its `mean` level."""

    mean: float

    @property
    def photon(self) -> float:
        """The size of one count."""
        return self.sigma**2 / self.mean

    def fidelity(self) -> Fidelity:
        return Poisson()

    def weight_unit(self) -> float:
        return self.mean / _DARK_AREA_BOOST

    def evened(self, residual: Tensor, predicted: Tensor) -> Tensor:
        light = predicted.clamp_min(max(_DARKEST_SHARE * self.mean, self.photon))
        return residual * (self.mean / light).sqrt()


@dataclass(frozen=True)
class ImpulseNoise(Noise):
    """Noise of `sigma`, and some values that are plain wrong."""

    def fidelity(self) -> Fidelity:
        return L1()

    def weight_unit(self) -> float:
        return self.sigma
