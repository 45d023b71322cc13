"""Inpainting."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import has_derivative
from pnp.automatic.arrays import with_image, working
from pnp.automatic.bands import with_shared_bands
from pnp.automatic.batches import merged
from pnp.automatic.callbacks import synthesised
from pnp.automatic.check import check
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.automatic.scaling import Units, spread_sample
from pnp.automatic.solve import solve
from pnp.automatic.tiling import tile_for, tiled
from pnp.diagnostics import note, reporting
from pnp.errors import Cancelled, InputError
from pnp.noise.models import Noise
from pnp.noise.specks import WIDEST
from pnp.operators import Identity
from pnp.priors.harmonic import harmonic_fill
from pnp.solvers import Result
from pnp.solvers.result import cancelled
from pnp.tasks.image.cleaning import CLEANED_KINDS, cleaned
from pnp.tasks.image.holes_noise import is_noisy_sampling, noise_under_holes
from pnp.tasks.image.layout import each_image, only_image
from pnp.tasks.image.masks import with_holes_as_nan
from pnp.tasks.image.metadata import NO_METADATA, Metadata
from pnp.tasks.image.noise_estimate import NoiseEstimate
from pnp.tasks.image.noise_kinds import estimate_noise
from pnp.tasks.image.removed import is_harmless
from pnp.tasks.image.rules import holes
from pnp.tasks.image.scattered import Interpolation, choose_interpolation, fill_by_splines, is_scattered
from pnp.tasks.image.sensor import Defects, find_defects
from pnp.tasks.image.surroundings import surroundings
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.texture import FILLS, Plan, is_photograph, plan_fill, with_texture

_MARGIN = 64  # of a tile; more than the network's reach
_FAINT_NOISE = 2 / 255  # of the range; fainter noise leaves no trace in a hole

_KNOWN_DENOISED = (
    "The holes lie all over a noisy image, so the known pixels were denoised too; give --sigma 0 to keep them exactly."
)


@reporting
@with_shared_keywords
def inpaint(
    image: Any,
    missing: Any = None,
    *,
    fill: str = "auto",
    noise: str = "auto",
    tile: int | None = None,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Fill the pixels that are marked as missing, and those that are NaN.

    The other pixels stay exactly as they are, unless `sigma` or a kind of `noise` says that they are noisy.
    The one exception is a plainly noisy image that has holes all over, in a quarter of its pixels or more. It is
    denoised as a whole, with a note, unless `sigma` is 0.
    The network fills scratches and text. A wide hole in a photograph gets texture that is copied from around it.
    If at most a third are known, a spline competes with the network, and ``settings["prior"]`` says which won.

    Parameters
    ----------
    image : array or tensor
        An array is (H, W), (H, W, C) with up to four channels, or a stack of either. A tensor is
        (..., C, H, W). Any units.
    missing : array or tensor, optional
        True, or white, where the image is to be filled. It is (H, W), or has the image's shape.
        The grey edge of a soft mask is filled too.
    fill : {"auto", "texture", "smooth"}, default "auto"
        "texture" copies patches into every hole, and "smooth" into none. Copied texture is invented, so "auto"
        uses it only for the wide holes that `missing` marks in a colour or 8-bit image, and only if no prior, solver
        or number of iterations is named. ``settings["fill"]`` says what was used.
    noise : {"auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "non-gaussian"}, default "auto"
        As for `denoise`. But for that exception, noise that "auto" finds is only kept out of the holes.
    tile : int, optional
        By default 1280, or more on a GPU that has the room.
        An image of more pixels a side is restored in overlapping parts.
    uncertainty : bool, default False
        Also estimate the error of each pixel, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is floating point, with the kind, shape and units of the input.

    References
    ----------
    Chan, Wang and Elgendy, "Plug-and-play ADMM for image restoration: fixed-point convergence and
    applications", 2017.

    Newson, Almansa, Gousseau and Pérez, "Non-local patch-based image inpainting", 2017.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> ramp = np.tile(np.arange(32.0), (32, 1))
    >>> damaged = ramp.copy()
    >>> damaged[14:18, 14:18] = np.nan
    >>> bool(abs(pnp.inpaint(damaged).image - ramp).max() < 0.5)
    True
    """
    choices = Choices(**options)
    task = Inpaint(missing=missing, fill=fill, noise=noise, tile=tile, uncertainty=uncertainty, choices=choices)
    return task.run(image)


@dataclass(frozen=True)
class Estimates:
    units: Units
    noise_estimate: NoiseEstimate
    noise: Noise
    changes_known: bool  # whether the known pixels are denoised too
    interpolation: Interpolation = Interpolation()

    @property
    def is_blank(self) -> bool:
        return self.units.flat


@dataclass(frozen=True, kw_only=True, eq=False)
class Inpaint(ImageTask[Estimates]):
    """`estimate` and `restore` see the holes as NaN."""

    noise_kinds = CLEANED_KINDS

    missing: Any = None
    fill: str = "auto"
    plan: Plan | None = None  # for the one image at hand; `run` and `estimates_of` make it

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fill not in FILLS:
            raise InputError(f"The fill must be one of {', '.join(map(repr, FILLS))}, not {self.fill!r}.")

    @property
    def is_refereed(self) -> bool:
        return False

    def estimates_of(self, image: Any, metadata: Metadata) -> Estimates:
        damaged, marked = with_holes_as_nan(image, self.missing)
        x = only_image(damaged, self.axes, finite=False)
        return self._planned(x, image, marked, metadata).estimate(self.defects(x).mended, image, metadata)

    def defects(self, x: Tensor) -> Defects:
        """A speck would bleed into the holes. Stripes stay, as all that is known does."""
        return find_defects(x, WIDEST, may_have_stripes=False)

    def with_defects(self, result: Result, x: Tensor, defects: Defects, estimates: Estimates) -> Result:
        return defects.applied_to(result, x, keep_lone=True)

    def at_level(self, sigma: float, estimates: Estimates) -> Self:
        """Known pixels that are not to be denoised as they were are kept as they are."""
        return replace(self, noise="auto", choices=replace(self.choices, sigma=0.0))

    def run(self, image: Any, metadata: Metadata = NO_METADATA, estimates: Estimates | None = None) -> Result:
        damaged, marked = with_holes_as_nan(image, self.missing)

        def run_one(x: Tensor, index: tuple[int, ...]) -> Result:
            return self._planned(x, image, marked[index], metadata).run_one(x, image, metadata, estimates)

        return each_image(damaged, self.axes, run_one, finite=False)

    def estimate(self, x: Tensor, given: Any, metadata: Metadata) -> Estimates:
        wants_gradient = has_derivative(x)
        x = x.detach()
        known = _known(x)
        units = Units.of(torch.where(known, x, _usual_value(x, known)))
        y = working(units.inward(x).masked_fill_(~known, 0), given, self.choices.device)
        known = known.to(y.device)
        filled = _first_fill(y, known)

        sigma = self.choices.working_sigma(units.scale)
        metadata = replace(metadata, visible=None)  # the holes already say which pixels are read
        noise_estimate = estimate_noise(filled, units, self.noise, metadata, sigma is not None, known=known)
        sigma = sigma or _level(filled, known, noise_estimate)
        if not sigma and self.noise != "auto":
            raise InputError("Too little of the image is whole to measure its noise; give sigma as well.")
        is_sampling = self.choices.sigma is None and is_noisy_sampling(filled, known, sigma)
        changes_known = self._is_told_of_noise or is_sampling
        estimates = Estimates(units, noise_estimate, noise_estimate.noise(filled, sigma), changes_known)
        if self.choices.names_a_method or wants_gradient or not self._has_only_samples(known):
            return estimates
        interpolation = choose_interpolation(y, known, partial(self._by_prior, estimates), self.choices)
        if interpolation.splines:  # a field or terrain, whose roughness need be no noise
            estimates = replace(estimates, changes_known=self._is_told_of_noise)
        return replace(estimates, interpolation=interpolation)

    def restore(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        assert self.plan is not None
        return with_texture(self._smooth_fill(x, given, estimates), self.plan, self.choices)

    def _smooth_fill(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        """Of the holes that get no texture."""
        known = _known(x)
        y = working(estimates.units.inward(x).masked_fill_(~known, 0), given, self.choices.device)
        splines = estimates.interpolation.splines
        if len(splines) == len(y) and self._has_only_samples(known):  # another frame of a film may have other holes
            try:
                result = fill_by_splines(y, known, splines, self.choices)
            except Cancelled:
                result = cancelled(y)
        else:
            result = self._around_holes(estimates, y, known.to(y.device))
        if estimates.interpolation.errors:
            result.settings["left_out_errors"] = estimates.interpolation.errors

        result = estimates.units.outward(result, x.dtype)
        result.settings.setdefault("sigma", self.choices.sigma or 0.0)
        if not estimates.changes_known:
            return with_image(result, torch.where(known, x, result.image.to(x.device)))
        if not self._is_told_of_noise:
            note("known-denoised", _KNOWN_DENOISED)
        return with_image(result, result.image.to(x.device))

    def run_one(self, x: Tensor, given: Any, metadata: Metadata, estimates: Estimates | None) -> Result:
        result = super().run_one(x, given, metadata, estimates)
        if result.stop_reason == "cancelled":  # the holes may still be NaN
            return with_image(result, result.image.nan_to_num(float(x.detach().nanmedian())))
        return result

    @property
    def _is_told_of_noise(self) -> bool:
        return bool(self.choices.sigma) or self.noise != "auto"

    def _planned(self, x: Tensor, given: Any, marked: np.ndarray, metadata: Metadata) -> "Inpaint":
        known = reduce(torch.logical_or, _known(x)).cpu().numpy()  # in any channel
        allowed = np.zeros_like(known)
        if self.fill == "texture":
            allowed = ~known
        elif self.fill == "auto" and is_photograph(x, given) and not (self.choices.names_a_method or has_derivative(x)):
            allowed = marked
        return replace(self, plan=plan_fill(known, metadata.visible, allowed, insist=self.fill == "texture"))

    def _has_only_samples(self, known: Tensor) -> bool:
        assert self.plan is not None
        return not self.plan.copied.any() and is_scattered(known)

    def _around_holes(self, estimates: Estimates, y: Tensor, known: Tensor) -> Result:
        """The prior's fill, in working units. It runs on the whole frame only if that is to be denoised."""
        assert self.plan is not None
        if estimates.changes_known:
            return self._by_prior(estimates, y, known, self.choices)
        regions = surroundings(~known.all(0).cpu().numpy() & ~self.plan.copied)
        if not regions:
            noise = estimates.noise
            return Result.direct(y, {"sigma": noise.sigma} | estimates.noise_estimate.report(noise, estimates.units))
        image = y.clone()
        results = []
        for read, written, kept in regions:
            result = self._by_prior(estimates, y[:, *read].contiguous(), known[:, *read], self.choices)
            image[:, *written] = result.image[:, *kept]
            results.append(with_image(result, None))
        return merged(results, image)

    def _by_prior(self, estimates: Estimates, y: Tensor, known: Tensor, choices: Choices) -> Result:
        """In working units."""
        filled = _first_fill(y, known)
        noise = estimates.noise
        sigma = 0.0
        if estimates.changes_known or noise.sigma > _FAINT_NOISE:
            clean, sigma = cleaned(filled, noise, estimates.units, choices)
            if estimates.changes_known or is_harmless(filled, clean, noise):  # the first is checked on the result
                filled = clean
        is_exact = not (estimates.changes_known and sigma)
        sigma = max(sigma, holes.EXACT)
        rule = holes.rule(sigma, choices.prior)

        def restore_tile(y: Tensor, known: Tensor, first_guess: Tensor) -> Result:
            if known.all() and is_exact:
                return Result.direct(y, {"sigma": sigma})
            A = Identity(y.shape[1:])
            measurement = Measurement(
                A, y, Noise(sigma), rule, weights=known, first_guess=first_guess, black=estimates.units.black
            )
            measurement = with_shared_bands(measurement)
            result = solve(measurement, synthesised(choices, A.shape))
            result.diagnostics = check(measurement, result, choices)
            return result

        result = tiled(restore_tile, [filled * known, known, filled], tile_for(filled, self.tile), _MARGIN)
        result.settings |= {"sigma": max(noise.sigma, sigma)} | estimates.noise_estimate.report(noise, estimates.units)
        return result


def _known(x: Tensor) -> Tensor:
    known = (x > -torch.inf).logical_and_(x < torch.inf)  # unlike `isfinite`, this makes no copy of the image
    if not all(plane[0].any() or plane.any() for plane in known):  # the first row nearly always tells
        raise InputError("Every pixel is marked as missing, so there is nothing to fill from; check the mask.")
    return known


def _usual_value(x: Tensor, known: Tensor) -> Tensor:
    sample = spread_sample(x)[spread_sample(known)]
    return (sample if len(sample) else x[known]).median()


def _first_fill(y: Tensor, known: Tensor) -> Tensor:
    filled = torch.where(known, y, 0)
    for read, written, kept in surroundings(~known.all(0).cpu().numpy()):
        part = known[:, *read]
        filled[:, *written] = harmonic_fill(y[:, *read] * part, part.to(y.dtype))[:, *kept]
    return filled


def _level(filled: Tensor, known: Tensor, noise_estimate: NoiseEstimate) -> float:
    """Only from what was measured around the holes, since their first fill has no noise."""
    if noise_estimate.coarse_level or noise_estimate.gain:
        return noise_estimate.level(filled)
    if noise_estimate.correlation is not None:
        return noise_estimate.correlation.sigma
    return noise_under_holes(filled, known)  # no patch is whole
