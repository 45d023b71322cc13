"""What was found of an image's noise. Every task on images goes by this, so that all describe it alike."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pnp.automatic.scaling import Units
from pnp.automatic.tiling import samples
from pnp.noise.correlation import NoiseCorrelation
from pnp.noise.masks import without_mask
from pnp.noise.models import CoarseNoise, ImpulseNoise, Noise, NonGaussianNoise, PhotonNoise
from pnp.noise.shape import Shape
from pnp.noise.white import count_noise
from pnp.tasks.image.rules import blur

COARSE_KINDS = ("camera", "coarse", "jpeg", "non-gaussian")
KINDS = ("auto", "gaussian", "poisson", *COARSE_KINDS, "impulse")

DETAIL_MARGIN = 1.3  # a level this far above the noise estimator's has taken fine detail for noise
_LEAST_IMPULSE_SIGMA = 0.01  # covers the impulses that were too faint to find
_LEAST_MEAN_LIGHT = 1e-6  # a black frame still needs a noise level


class Compression(NamedTuple):
    steps: np.ndarray
    sigma: float  # of the error that they leave


@dataclass(frozen=True)
class NoiseEstimate:
    """In working units."""

    kind: str  # one of `KINDS`, but never "auto"
    correlation: NoiseCorrelation | None = None  # if the noise estimator was asked, and could read the image
    zero: float = 0.0  # of counts: where their variance would vanish
    offset: float = 0.0  # of counts: what no light gives
    gain: float | None = None  # of counts, if their variance showed it
    compression: Compression | None = None  # if the quantisation table is known
    shape: Shape | None = None  # of its distribution, if the kind is a guess that this could overturn
    is_guess: bool = False  # nobody named the kind

    @property
    def is_coarse(self) -> bool:
        return self.kind in COARSE_KINDS

    @property
    def coarse_level(self) -> float:
        """The root mean square of coarse noise; 0 for other kinds, or if it could not be measured."""
        levels = [part.sigma for part in (self.correlation, self.compression) if part is not None and self.is_coarse]
        return max(levels, default=0.0)

    def without_detail(self, sigma: float) -> float:
        """A level of white noise, lowered if it was measured on grass or fur."""
        if self.correlation is None:
            return sigma
        return max(min(sigma, DETAIL_MARGIN * self.correlation.sigma), blur.LEAST_NOISE)

    def level(self, y: Tensor) -> float:
        """σ in an image that is not blurred."""
        if self.coarse_level:
            return self.coarse_level
        sample = sample_planes(y)
        if self.kind != "poisson":
            return self.without_detail(blur.white_noise(without_mask(sample), len(y)))
        if self.gain is not None:
            return math.sqrt(self.gain * self._mean_light(y))
        return max(count_noise(sample - self.zero), blur.LEAST_NOISE)

    def noise(self, y: Tensor, sigma: float, floor: float | None = None) -> Noise:
        if self.kind == "poisson":
            return PhotonNoise(sigma, floor, mean=self._mean_light(y), zero=self.zero, offset=self.offset)
        if self.kind == "impulse":
            return ImpulseNoise(max(sigma, _LEAST_IMPULSE_SIGMA))
        if self.is_coarse:
            profile = self.correlation.profile if self.correlation else None
            steps = self.compression.steps if self.compression else None
            model = NonGaussianNoise if self.kind == "non-gaussian" else CoarseNoise
            return model(sigma, floor, profile=profile, jpeg_steps=steps)
        return Noise(sigma, floor)

    def report(self, noise: Noise, units: Units) -> dict[str, Any]:
        """For `settings`, in the user's units."""
        report: dict[str, Any] = {"noise": self.kind}
        if isinstance(noise, NonGaussianNoise):
            report["mixture"] = {name: round(share, 2) for name, share in noise.mixture._asdict().items() if share}
            if (noise.mixture.gaussianised if self.kind == "coarse" else 1 - noise.mixture.usual) > 0.5:
                report["noise"] = "non-gaussian"
        if isinstance(noise, PhotonNoise):
            gain = self.gain or noise.photon
            report["gain"] = gain * units.scale
            report["camera_offset"] = round(self.offset * units.scale + units.offset, 12)
            report["read_noise"] = math.sqrt(gain * (self.offset - self.zero)) * units.scale
        elif self.is_coarse and self.correlation is not None:
            report["least_sigma"] = self.correlation.least * units.scale
            report["most_sigma"] = self.correlation.most * units.scale
        if self.compression is not None:
            report["jpeg_step"] = float(f"{self.compression.steps[0, 1] * units.scale:.4g}")
        return report

    def _mean_light(self, y: Tensor) -> float:
        return max(float(y.detach().mean()) - self.zero, _LEAST_MEAN_LIGHT)


def sample_planes(y: Tensor) -> np.ndarray:
    sample = samples(y)
    return sample.reshape(-1, *sample.shape[-2:])
