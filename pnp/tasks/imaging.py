"""The work that `deblur` and `denoise` share: check the image, measure it, and describe each tile."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import with_image, working
from pnp.automatic.blocks import in_blocks
from pnp.automatic.clues import Clues
from pnp.automatic.diagnosis import Diagnosis
from pnp.automatic.direct import is_plain_denoising
from pnp.automatic.measurement import Measurement
from pnp.automatic.noise import ImpulseNoise, Noise, PhotonNoise
from pnp.automatic.noise_kinds import diagnose
from pnp.automatic.options import Choices
from pnp.automatic.reconstruct import reconstruct
from pnp.automatic.rules import blur, counts
from pnp.automatic.tiles import on_grid, samples, tiled
from pnp.automatic.units import Units, spread_sample
from pnp.errors import InputError, InputWarning
from pnp.operators import Blur, Identity, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.priors import Box
from pnp.solvers import Result
from pnp.tasks import faults

_SHARP_KERNEL_PEAK = 0.5  # behind a kernel with more in one entry, a lone bright pixel may be a star
_MOST_NEGATIVE_SHARE = 0.1  # of the sum of magnitudes; read noise makes counts a little negative
_SMALL_PHOTON = 0.02  # of the range; a hot pixel stands far above such photons
_LEAST_SHOT_SHARE = 0.5  # of all the errors' level
_PRIOR_REACH = 32  # pixels of a tile's margin that are for the prior; twice the kernel comes on top
_LEAST_SHARED_MARGIN = 16  # voxels
_SEAM = 2  # pixels between an open scene's opposite edges, so that these can differ

_NOISE_SUSPECTS = "check whether the noise is coarse or uneven, and whether the prior suits this image"


@dataclass
class Imaging:
    kernel: np.ndarray  # of unit sum; a single 1 for denoising
    periodic: bool
    clues: Clues
    spacing: tuple[float, ...]
    tile: int
    choices: Choices

    def __post_init__(self) -> None:
        self.blurs = self.kernel.size > 1
        self.is_open_volume = self.kernel.ndim == 3 and not self.periodic
        self.may_show_stars = bool(self.kernel.max() > _SHARP_KERNEL_PEAK)

    def restore(self, x: Tensor, given: Any) -> Result:
        """One (C, H, W) image or (C, Z, H, W) volume, taken from what the user has `given`."""
        units = self.clues.units(x)
        self._check(x.detach(), units)
        y = working(units.inward(x), given, self.choices.device)
        diagnosis = self.clues.shared("diagnosis", lambda: self._diagnose(y, units))
        mended = self._mend(y, diagnosis)

        result = self._solve(mended, diagnosis, units)
        result.settings |= mended.report
        result = units.outward(result, x.dtype)
        if self.may_show_stars and "hot_pixels" in mended.report:
            with_stars = torch.where(mended.untouched.to(x.device), result.image.to(x.device), x)
            return with_image(result, with_stars)
        return result

    def _check(self, x: Tensor, units: Units) -> None:
        if self.clues.kind == "poisson" and -x.clamp_max(0).sum() > _MOST_NEGATIVE_SHARE * x.abs().sum():
            raise InputError("The image has large negative values, so it is not photon counts; use Gaussian noise.")
        sigma = self.choices.sigma
        if sigma and sigma > 2 * units.scale and not units.flat:
            message = (
                f"sigma is in the data's own units, which span only {units.scale:.3g}; did you mean {sigma / 255:.3g}?"
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _diagnose(self, y: Tensor, units: Units) -> Diagnosis:
        """Without the wildest pixels. Which others are faults depends on the kind of noise."""
        tamed = faults.without_hot_pixels(y.detach(), may_be_stars=True).image
        return diagnose(tamed, units, self.clues, sigma_is_given=self.choices.sigma is not None)

    def _mend(self, y: Tensor, diagnosis: Diagnosis) -> faults.Mended:
        if diagnosis.kind == "impulse":
            return faults.without_impulses(y)
        # Where counts are sparse, every photon is a lone pixel.
        if diagnosis.kind == "poisson" and not (diagnosis.gain and diagnosis.gain < _SMALL_PHOTON):
            return faults.left_alone(y)
        return faults.without_hot_pixels(y, self.may_show_stars)

    def _solve(self, mended: faults.Mended, diagnosis: Diagnosis, units: Units) -> Result:
        y = mended.image
        sigma = self.choices.working_sigma(units.scale)
        if not self.blurs:
            noise = self.clues.shared("noise", lambda: diagnosis.noise(y, sigma or diagnosis.level(y)))
            sigma = noise.sigma
            whole = Measurement(Identity(y.shape[1:]), y, noise, black=units.black, suspects=_NOISE_SUSPECTS)
            if is_plain_denoising(whole, self.choices):
                result = reconstruct(whole, **self.choices.options())
                result.settings |= diagnosis.report(noise, units)
                return result

        survey = self.clues.shared("survey", lambda: self._survey(y, diagnosis, sigma))
        diagnosis = self.clues.shared("main error", lambda: self._main_error(y, diagnosis, survey))
        noise = self.clues.shared("noise", lambda: diagnosis.noise(y, survey.sigma, survey.floor))
        bound = self._bound(y, noise, units)

        def restore_tile(y: Tensor, untouched: Tensor) -> Result:
            A = self._operator(y.shape[1:], wraps=self.periodic and y is mended.image)
            measurement = self._describe(A, y, untouched, noise, survey, bound)
            result = reconstruct(measurement, **self.choices.options())
            frame, _ = A.factors()
            image = frame(result.image)
            if isinstance(noise, PhotonNoise):
                image = noise.with_filler_kept(y, image)
            return with_image(result, image)

        if self.is_open_volume:
            reach = [side // 2 for side in self.kernel.shape]
            result = in_blocks(restore_tile, [y, mended.untouched], self.tile, reach)
        else:
            margin = _PRIOR_REACH + 2 * max(self.kernel.shape[-2:])
            result = tiled(restore_tile, [y, mended.untouched], self.tile, margin, wrap=self.periodic)
        result.settings |= survey.report | diagnosis.report(noise, units)
        return result

    def _survey(self, y: Tensor, diagnosis: Diagnosis, sigma: float | None) -> blur.Survey:
        sample = samples(y)
        sample_wraps = self.periodic and sample.shape == y.shape
        return blur.survey(sample, len(y), self.kernel, sample_wraps, sigma, diagnosis.coarse_level)

    def _main_error(self, y: Tensor, diagnosis: Diagnosis, survey: blur.Survey) -> Diagnosis:
        """Where a kernel's errors outweigh the shot noise, dark parts are no more exact than bright ones."""
        is_guess = self.clues.kind == "auto" and diagnosis.kind == "poisson"
        if is_guess and self.kernel.ndim == 2 and diagnosis.level(y) < _LEAST_SHOT_SHARE * survey.sigma:
            return Diagnosis("gaussian")
        return diagnosis

    def _bound(self, y: Tensor, noise: Noise, units: Units) -> Box | None:
        if isinstance(noise, PhotonNoise):
            return Box(lower=counts.least_light(spread_sample(y.detach()), noise, units.black, self.is_open_volume))
        if self.kernel.ndim == 3 and units.offset >= 0:  # a microscope's light is never negative
            return Box(lower=units.black)
        return None

    def _describe(
        self, A: Operator, y: Tensor, untouched: Tensor, noise: Noise, survey: blur.Survey, bound: Box | None
    ) -> Measurement:
        rule = blur.rule(A, survey.spectrum, noise.sigma, len(y), self.periodic)
        measurement = Measurement(
            operator=A,
            data=y,
            noise=noise,
            rule=rule,
            bound=bound,
            first_guess=A.first_guess(y),
            spacing=self.spacing,
            suspects=blur.SUSPECTS if self.blurs else _NOISE_SUSPECTS,
            doubts=survey.doubts,
        )
        if isinstance(noise, PhotonNoise):
            return replace(
                measurement,
                data=y.clamp_min(noise.zero),
                noise=counts.expected_misfit(noise, self.is_open_volume),
                rule=counts.rule(rule, self.is_open_volume),
                companions=(counts.COMPANION,),
            )
        if isinstance(noise, ImpulseNoise):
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
            margins = start + reach + _SEAM
            if self.is_open_volume:
                # Such margins would be most of a volume. So opposite faces share one, which is still
                # wide enough to keep the light of each from the other.
                margins = min(margins, max(reach, _LEAST_SHARED_MARGIN))
                start = min(start, margins // 2)
            starts.append(start)
            scene.append(fast_size(side + margins))
        return Window(scene, frame, starts) @ Blur(self.kernel, scene)
