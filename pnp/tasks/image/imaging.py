"""The work that `deblur` and `denoise` share, once the kernel is known. For denoising, that is a single 1."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import planes, with_image, working
from pnp.automatic.check import check
from pnp.automatic.direct_method import is_plain_denoising
from pnp.automatic.measurement import Measurement
from pnp.automatic.scaling import Units
from pnp.automatic.solve import solve
from pnp.automatic.uncertainty import Kind
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.noise.masks import masked_region
from pnp.noise.models import Noise
from pnp.operators import Identity
from pnp.solvers import Result
from pnp.tasks.image import faults
from pnp.tasks.image.findings import Findings, Optics, find
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.noise_estimate import NoiseEstimate
from pnp.tasks.image.noise_kinds import estimate_noise
from pnp.tasks.image.padding import Padding, padding_of
from pnp.tasks.image.scenes import Scene
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.unfamiliar import chosen_noise

_MOST_NEGATIVE_SHARE = 0.1  # of the sum of magnitudes; read noise makes counts a little negative
_SMALL_PHOTON = 0.02  # of the range; a hot pixel stands far above such photons

NOISE_SUSPECTS = "check whether the noise is coarse or uneven, and whether the prior suits this image"


@dataclass(frozen=True)
class Estimates:
    units: Units
    noise_estimate: NoiseEstimate
    noise: Noise
    findings: Findings | None  # None where one call of a denoiser will do

    @property
    def is_blank(self) -> bool:
        return self.units.flat


@dataclass(frozen=True, kw_only=True, eq=False)
class Imaging(ImageTask[Estimates]):
    optics: Optics = field(default_factory=lambda: Optics(kernel=np.ones((1, 1))))
    spacing: tuple[float, ...] = (1, 1)
    suspects: str = NOISE_SUSPECTS
    softness: float | None = None  # pixels, to leave in the result

    def estimate(self, x: Tensor, given: Any, metadata: Metadata) -> Estimates:
        x, padding = self._without_padding(x.detach())
        units = Units.of(x)
        self._check_values(x, units)
        y = self._in_working_units(x, given, units)
        clear = padding.clear if padding else ()
        if metadata.visible is not None:
            metadata = replace(metadata, visible=metadata.visible[clear[1:]])

        sigma = self.choices.working_sigma(units.scale)
        noise_estimate = estimate_noise(y[clear], units, self.noise, metadata, sigma_is_given=sigma is not None)
        y = self._mended(y, noise_estimate).image[clear]

        noise = None
        if not self.optics.blurs:
            noise = noise_estimate.noise(y, sigma or noise_estimate.level(y))
            if is_plain_denoising(Identity(y.shape[1:]), noise, self.choices):
                noise = chosen_noise(y, noise, noise_estimate, units, self.choices)
                return Estimates(units, noise_estimate, noise, findings=None)
            sigma = noise.sigma
        optics = self.optics
        if optics.grid is not None and clear:
            optics = replace(optics, grid=optics.grid.from_corner(*(span.start for span in clear[1:])))
        findings = find(y, units, optics, noise_estimate, sigma)
        return Estimates(units, noise_estimate, findings.noise, findings)

    def restore(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        filled, padding = self._without_padding(x)
        masked = _mask_to_keep(x, estimates)
        result = estimates.units.outward(self._solved(filled, given, padding, masked, estimates), x.dtype)
        if masked is not None:
            result = with_image(result, torch.where(masked, x, result.image.to(x.device)))
        if padding:
            result.settings["filler_pixels"] = int(padding.constant.sum())
            result = with_image(result, padding.put_back(x, result.image))
        return result

    def kind(self, estimates: Estimates) -> Kind:
        """JPEG drops detail where noise adds some, so its residual is far smaller than its error."""
        return Kind.JPEG if estimates.noise_estimate.kind == "jpeg" else Kind.NOISE

    def _solved(
        self, x: Tensor, given: Any, padding: Padding | None, masked: Tensor | None, estimates: Estimates
    ) -> Result:
        """The working copy ends here, before the result needs its memory."""
        units = estimates.units
        y, untouched, report = self._mended(self._in_working_units(x, given, units), estimates.noise_estimate)
        if estimates.findings is None:
            whole = Measurement(Identity(y.shape[1:]), y, estimates.noise, black=units.black, suspects=self.suspects)
            result = solve(whole, self.choices)
            if masked is not None:
                whole = replace(whole, sampled=~masked.to(y.device))
            result.diagnostics = check(whole, result, self.choices)
            result.settings |= estimates.noise_estimate.report(estimates.noise, units)
        else:
            valid = untouched if estimates.noise_estimate.kind == "impulse" else torch.ones_like(untouched)
            if padding:
                valid = valid & ~padding.gap.to(y.device)
            scene = Scene(self.optics, self.spacing, self.tile, self.choices, self.suspects, self.softness)
            result = scene.restore(y, valid, estimates.findings)
        result.settings |= report
        return result

    def _without_padding(self, x: Tensor) -> tuple[Tensor, Padding | None]:
        padding = None if self.optics.all_data else padding_of(x, self.optics.kernel)
        if padding is None:
            return x, None
        return padding.filled_in(x), padding

    def _in_working_units(self, x: Tensor, given: Any, units: Units) -> Tensor:
        return working(units.inward(x), given, self.choices.device).contiguous()  # plane by plane, as FFTs need it

    def _mended(self, y: Tensor, noise_estimate: NoiseEstimate) -> faults.Mended:
        if noise_estimate.kind == "impulse":
            return faults.without_impulses(y)
        # Where counts are sparse, every photon is a lone pixel.
        is_sparse = noise_estimate.kind == "poisson" and (noise_estimate.gain or 1) >= _SMALL_PHOTON
        if is_sparse or self.optics.passes_lone_pixels:
            return faults.left_alone(y)
        return faults.without_hot_pixels(y)

    def _check_values(self, x: Tensor, units: Units) -> None:
        if self.noise == "poisson" and -x.clamp_max(0).sum() > _MOST_NEGATIVE_SHARE * x.abs().sum():
            raise InputError("The image has large negative values, so it is not photon counts; use Gaussian noise.")
        sigma = self.choices.sigma
        if sigma and sigma > 2 * units.scale and not units.flat:
            note(
                "sigma-units",
                f"sigma is in the data's own units, which span only {units.scale:.3g}; did you mean {sigma / 255:.3g}?",
            )


def _mask_to_keep(x: Tensor, estimates: Estimates) -> Tensor | None:
    """In plain denoising. A JPEG's flat blocks are its errors, and no mask."""
    if estimates.findings is not None or estimates.noise_estimate.kind == "jpeg":
        return None
    masked = masked_region(planes(x))
    return None if masked is None else torch.from_numpy(masked).view(x.shape).to(x.device)
