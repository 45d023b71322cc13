"""What a solver needs to know of a blurred image: its spectrum, its transfer curve, its bounds and its highlights."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.scaling import Units, spread_sample
from pnp.automatic.tiling import samples
from pnp.automatic.unrolled_method import UnrolledMethod
from pnp.noise.models import Noise, PhotonNoise
from pnp.operators.transfer_curves import SrgbCurve, TransferCurve
from pnp.priors import Box
from pnp.tasks.image import ringing
from pnp.tasks.image.highlights import clipping_level
from pnp.tasks.image.kernel_grid import KernelGrid
from pnp.tasks.image.noise_estimate import NoiseEstimate
from pnp.tasks.image.rules import blur, counts
from pnp.tasks.image.stars import is_starry

_LEAST_SHOT_SHARE = 0.85  # of all the errors' level
_SHARP_KERNEL_PEAK = 0.5
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Optics:
    """How the image was formed, as far as that is known before its spectrum is looked at."""

    kernel: np.ndarray  # of unit sum
    periodic: bool = False
    srgb_white: float | None = None  # if the values carry the sRGB curve
    may_keep_curve: bool = False  # where undoing it would do harm
    all_data: bool = True  # padding and saturated highlights count too
    grid: KernelGrid | None = None  # if the blur varies; the `kernel` is then a typical one

    @property
    def blurs(self) -> bool:
        return self.kernel.size > 1

    @property
    def blurs_an_image(self) -> bool:
        return self.blurs and self.kernel.ndim == 2

    @property
    def passes_lone_pixels(self) -> bool:
        """Whether one may be a star."""
        return bool(self.kernel.max() > _SHARP_KERNEL_PEAK)

    @property
    def is_open_volume(self) -> bool:
        return self.kernel.ndim == 3 and not self.periodic


class Findings(NamedTuple):
    """In working units. They are of the whole image, and hold for each tile."""

    survey: blur.Survey
    noise: Noise
    transfer: TransferCurve
    bound: Box | None
    unrolled: UnrolledMethod | None  # if that network suits the image
    clipped_from: float | None
    shows_stars: bool
    black: float  # the data's own 0
    report: dict[str, Any]  # for `settings`


def find(y: Tensor, units: Units, optics: Optics, noise_estimate: NoiseEstimate, sigma: float | None) -> Findings:
    """The level of the noise is found too, unless `sigma` is known."""
    transfer = _transfer_curve(y, units, optics)
    survey = _survey(y, optics, transfer, noise_estimate, sigma)
    if optics.may_keep_curve and ringing.is_strong(optics.kernel, survey.spectrum.kernel_error):
        # In light it would be as strong in the shadows, where the curve then magnifies it.
        transfer = TransferCurve()
        survey = _survey(y, optics, transfer, noise_estimate, sigma)
    noise = noise_estimate.noise(y, survey.sigma, survey.floor)
    bound = _bound(y, units, optics, noise)

    shows_stars = optics.blurs_an_image and optics.srgb_white is None and is_starry(spread_sample(y))
    # A star's shot noise looks like a kernel's error.
    if noise_estimate.is_guess and not shows_stars and _is_evenly_wrong(y, optics, noise_estimate, survey):
        noise_estimate = NoiseEstimate("gaussian")
        noise = noise_estimate.noise(y, survey.sigma, survey.floor)

    report = survey.report | noise_estimate.report(noise, units)
    if isinstance(transfer, SrgbCurve):
        report["gamma"] = "srgb"
    unrolled = None
    if shows_stars:  # the unrolled network's steps are too few to give a star all its light back
        bound = bound or Box(lower=min(units.black, float(y.min())))  # or each would get a deep, dark ring
        report["scene"] = "stars"
    elif noise_estimate.kind == "gaussian" or noise_estimate.is_coarse:
        unrolled = blur.unrolled_method(survey, optics.kernel, noise_estimate.coarse_level)
    elif isinstance(noise, PhotonNoise) and counts.are_bright(spread_sample(y), noise):
        white = survey.white * counts.unevenness(spread_sample(y), noise)
        unrolled = blur.unrolled_method(survey._replace(white=white), optics.kernel)
    if unrolled is not None:
        is_light = float(y.min()) >= units.black - _ROUNDING
        unrolled = replace(unrolled, transfer=transfer, lower=units.black if is_light else None)

    clipped_from = None if optics.all_data else clipping_level(y)
    return Findings(survey, noise, transfer, bound, unrolled, clipped_from, shows_stars, units.black, report)


def _transfer_curve(y: Tensor, units: Units, optics: Optics) -> TransferCurve:
    if optics.srgb_white is None:
        return TransferCurve()
    return SrgbCurve.of(spread_sample(y), units.black, units.black + optics.srgb_white / units.scale)


def _survey(
    y: Tensor, optics: Optics, transfer: TransferCurve, noise_estimate: NoiseEstimate, sigma: float | None
) -> blur.Survey:
    if optics.grid is not None:
        # Each crop is measured under its own kernel, and the one whose kernel fits neither best nor worst counts.
        surveys = [
            (_survey(y[:, *box], Optics(kernel), transfer, noise_estimate, sigma), (kernel**2).sum())
            for box, kernel in optics.grid.crops(y.shape[1:])
        ]
        surveys.sort(key=lambda each: each[0].spectrum.kernel_error / each[1])
        return surveys[len(surveys) // 2][0]
    sample = transfer.to_light(torch.from_numpy(samples(y))).numpy()
    sample_wraps = optics.periodic and sample.shape == y.shape
    return blur.survey(sample, len(y), optics.kernel, sample_wraps, sigma, noise_estimate.coarse_level)


def _is_evenly_wrong(y: Tensor, optics: Optics, noise_estimate: NoiseEstimate, survey: blur.Survey) -> bool:
    """Where a kernel's errors rival the shot noise, dark parts are no more exact than bright ones."""
    if noise_estimate.kind != "poisson" or not optics.blurs_an_image:
        return False
    return optics.srgb_white is not None or noise_estimate.level(y) < _LEAST_SHOT_SHARE * survey.sigma


def _bound(y: Tensor, units: Units, optics: Optics, noise: Noise) -> Box | None:
    if optics.srgb_white is not None:
        return None
    if isinstance(noise, PhotonNoise):
        return Box(lower=counts.least_light(spread_sample(y), noise, units.black, optics.is_open_volume))
    if optics.kernel.ndim == 3 and units.offset >= 0:  # a microscope's light is never negative
        return Box(lower=units.black)
    return None
