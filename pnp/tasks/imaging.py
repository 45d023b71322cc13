"""The work that `deblur` and `denoise` share: check the image, measure it, and describe each tile."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import with_image, working
from pnp.automatic.direct import is_plain_denoising
from pnp.automatic.measurement import Companion, Measurement
from pnp.automatic.noise import ImpulseNoise, Noise, PhotonNoise
from pnp.automatic.options import Choices
from pnp.automatic.reconstruct import reconstruct
from pnp.automatic.rules import blur
from pnp.automatic.tiles import on_grid, samples, tiled
from pnp.automatic.units import Units
from pnp.errors import InputError, InputWarning
from pnp.estimate.noise import count_noise
from pnp.operators import Blur, Identity, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.priors import Box
from pnp.solvers import Result
from pnp.tasks import faults

_SHARP_KERNEL_PEAK = 0.5  # behind a kernel with more in one entry, a lone bright pixel may be a star
_MOST_NEGATIVE_SHARE = 0.1  # of the sum of magnitudes; read noise makes counts a little negative
_LEAST_IMPULSE_SIGMA = 0.01  # covers the impulses that were too faint to find
_LEAST_MEAN_LIGHT = 1e-6  # a black frame still needs a noise level
_PRIOR_REACH = 32  # pixels of a tile's margin that are for the prior; twice the kernel comes on top
_SEAM = 2  # pixels between an open scene's opposite edges, so that these can differ

# Alone, a denoiser turns the strong, uneven noise of counts into mottle. TV takes half its work,
# and most of its steps are averaged.
_COUNTS_COMPANION = Companion("tv", share=0.5)
_COUNTS_AVERAGED = 0.7

_NOISE_SUSPECTS = "check whether the noise is coarse or uneven, and whether the prior suits this image"


@dataclass
class Imaging:
    kernel: np.ndarray  # of unit sum; a single 1 for denoising
    periodic: bool
    noise: str
    spacing: tuple[float, ...]
    tile: int
    choices: Choices

    def __post_init__(self) -> None:
        if self.noise not in ("gaussian", "poisson", "impulse"):
            raise InputError(f"The noise must be 'gaussian', 'poisson' or 'impulse', not {self.noise!r}.")
        self.blurs = self.kernel.size > 1
        self.counts = self.noise == "poisson"
        self.may_show_stars = bool(self.kernel.max() > _SHARP_KERNEL_PEAK)

    def restore(self, x: Tensor, given: Any) -> Result:
        """One (C, H, W) image or (C, Z, H, W) volume, taken from what the user has `given`."""
        units = Units.of(x, keep_zero=self.counts)
        self._check(x.detach(), units)
        mended = self._mend(working(units.inward(x), given, self.choices.device))

        result = self._solve(mended, units)
        result.settings |= mended.report
        result = units.outward(result, x.dtype)
        if self.may_show_stars and "hot_pixels" in mended.report:
            with_stars = torch.where(mended.untouched.to(x.device), result.image.to(x.device), x)
            return with_image(result, with_stars)
        return result

    def _check(self, x: Tensor, units: Units) -> None:
        if self.counts and -x.clamp_max(0).sum() > _MOST_NEGATIVE_SHARE * x.abs().sum():
            raise InputError("The image has large negative values, so it is not photon counts; use Gaussian noise.")
        sigma = self.choices.sigma
        if sigma and sigma > 2 * units.scale and not units.flat:
            message = (
                f"sigma is in the data's own units, which span only {units.scale:.3g}; did you mean {sigma / 255:.3g}?"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _mend(self, y: Tensor) -> faults.Mended:
        if self.noise == "impulse":
            return faults.without_impulses(y)
        if self.counts:  # where counts are sparse, every photon is a lone pixel
            return faults.left_alone(y)
        return faults.without_hot_pixels(y, self.may_show_stars)

    def _solve(self, mended: faults.Mended, units: Units) -> Result:
        y = mended.image
        sample = samples(y)
        sigma = self.choices.working_sigma(units.scale)
        if not self.blurs:
            sigma = sigma or self._unblurred_noise(sample, channels=len(y))
            whole = Measurement(Identity(y.shape[1:]), y, self._noise(sample, sigma), suspects=_NOISE_SUSPECTS)
            if is_plain_denoising(whole, self.choices):
                return reconstruct(whole, **self.choices.options())

        sample_wraps = self.periodic and sample.shape == y.shape
        survey = blur.survey(sample, len(y), self.kernel, sample_wraps, sigma)
        noise = self._noise(sample, survey.sigma, survey.floor)
        is_one_tile = max(y.shape[-2:]) <= self.tile

        def restore_tile(y: Tensor, untouched: Tensor) -> Result:
            A = self._operator(y.shape[1:], wraps=self.periodic and is_one_tile)
            measurement = self._describe(A, y, untouched, noise, survey, units)
            result = reconstruct(measurement, **self.choices.options())
            frame, _ = A.factors()
            return with_image(result, frame(result.image))

        margin = _PRIOR_REACH + 2 * max(self.kernel.shape[-2:])
        result = tiled(restore_tile, [y, mended.untouched], self.tile, margin, wrap=self.periodic)
        result.settings |= survey.report
        return result

    def _unblurred_noise(self, sample: np.ndarray, channels: int) -> float:
        if self.counts:
            return max(count_noise(sample), blur.LEAST_NOISE)
        return blur.white_noise(sample, channels)

    def _noise(self, sample: np.ndarray, sigma: float, floor: float | None = None) -> Noise:
        if self.counts:
            return PhotonNoise(sigma, floor, mean=max(float(sample.mean()), _LEAST_MEAN_LIGHT))
        if self.noise == "impulse":
            return ImpulseNoise(max(sigma, _LEAST_IMPULSE_SIGMA))
        return Noise(sigma, floor)

    def _describe(
        self, A: Operator, y: Tensor, untouched: Tensor, noise: Noise, survey: blur.Survey, units: Units
    ) -> Measurement:
        rule = blur.rule(A, survey.spectrum, noise.sigma, len(y), self.periodic)
        measurement = Measurement(
            operator=A,
            data=y,
            noise=noise,
            rule=rule,
            first_guess=A.first_guess(y),
            spacing=self.spacing,
            suspects=blur.SUSPECTS if self.blurs else _NOISE_SUSPECTS,
            doubts=survey.doubts,
        )
        if self.counts:
            return replace(
                measurement,
                data=y.clamp_min(0),
                rule=replace(rule, schedule=rule.schedule._replace(averaged=_COUNTS_AVERAGED)),
                bound=Box(lower=0),
                companions=(_COUNTS_COMPANION,),
            )
        if self.kernel.ndim == 3 and units.offset >= 0:  # a microscope's light is never negative
            measurement = replace(measurement, bound=Box(lower=-units.offset / units.scale))
        if self.noise == "impulse":
            measurement = replace(measurement, trust=untouched)
        return measurement

    def _operator(self, frame: tuple[int, ...], wraps: bool) -> Operator:
        if not self.blurs:
            return Identity(frame)
        if wraps:
            return Blur(self.kernel, frame)
        starts = []
        scene = []
        for side, kernel_side in zip(frame, self.kernel.shape, strict=True):
            reach = kernel_side // 2
            # The tiles of a periodic image keep the network's grid where the whole image has it.
            start = on_grid(reach) if self.periodic else reach
            starts.append(start)
            scene.append(fast_size(start + side + reach + _SEAM))
        return Window(scene, frame, starts) @ Blur(self.kernel, scene)
