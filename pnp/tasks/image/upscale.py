"""Upscaling: the image is taken as the reduction of a larger one, which is found."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from scipy import ndimage
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.arrays import with_image, working
from pnp.automatic.callbacks import shown_as, synthesised
from pnp.automatic.check import SHARE_OF_SIGNAL, check
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.automatic.rule import Rule, Schedule
from pnp.automatic.scaling import Units
from pnp.automatic.solve import solve
from pnp.automatic.tiling import samples, tile_for, tiled
from pnp.automatic.uncertainty import Kind
from pnp.automatic.unrolled_method import UnrolledMethod
from pnp.diagnostics import reporting
from pnp.errors import InputError
from pnp.io.limits import check_size
from pnp.noise.masks import without_mask
from pnp.noise.models import Noise
from pnp.noise.white import quietest_noise
from pnp.operators import Downsample, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.solvers import Result
from pnp.tasks.image.cleaning import CLEANED_KINDS, cleaned
from pnp.tasks.image.kernels import unit_kernel
from pnp.tasks.image.layout import mirrored
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.noise_estimate import NoiseEstimate
from pnp.tasks.image.noise_kinds import estimate_noise
from pnp.tasks.image.rules.holes import FAINT_SLOPE
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.unfamiliar import chosen_noise


@dataclass
class Tuned:
    tv_weight: float = 0.6  # times σ²/(σ + 0.01), as for holes, over the factor
    cnn_weight: float = 0.6  # times σ²
    least_cnn_weight: float = 4e-6  # added to that; no reduction is known exactly
    # The denoiser's levels, for each pixel of the factor: a larger one leaves more to be guessed.
    first_sigma: float = 0.05
    last_sigma: float = 0.01
    last_sigma_per_noise: float = 0.5


TUNED = Tuned()

_FACTORS = (2, 3, 4)
_LEAST_SIGMA = 0.3 / 255  # the rounding of 8-bit data
_SPLINE_REACH = 8  # pixels; from there on, a pixel has under a ten-thousandth of the say
_STEPS = 24  # most of the large image is unmeasured, and fills in a little at each step
_AVERAGED = 0.5  # each orientation guesses the detail differently, so many are worth averaging
_PRIOR_REACH = 48  # pixels of the large image; a tile's margin has this, and the kernel's reach
_SUSPECTS = "check the kernel's width and the factor"


@reporting
@with_shared_keywords
def upscale(
    image: Any,
    factor: int = 2,
    *,
    kernel: Any = None,
    noise: str = "auto",
    tile: int | None = None,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Enlarge an image, by undoing a reduction.

    Parameters
    ----------
    image : array or tensor
        An array is (H, W), (H, W, C) with up to four channels, or a stack of either. A tensor is
        (..., C, H, W). Any units.
    factor : {2, 3, 4}, default 2
        How many pixels of the result make one of the input, along each side.
    kernel : array or tensor, optional
        The whole blur of the reduction, sampled on the result's pixels, with its middle on the
        middle of a small pixel. It is scaled to sum to 1. By default, Pillow's bicubic.
    noise : {"auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "non-gaussian"}, default "auto"
        As for `denoise`.
    tile : int, optional
        By default 1280, or more on a GPU that has the room.
        A result of more pixels a side is made in overlapping parts.
    uncertainty : bool, default False
        Also estimate the error of each pixel, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is floating point, of the input's kind and units, and `factor` times as high and wide.

    References
    ----------
    Brifman, Romano and Elad, "Turning a denoiser into a super-resolver using plug and play priors", 2016.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> small = np.tile(np.arange(16.0), (12, 1))
    >>> large = pnp.upscale(small, 2).image
    >>> large.shape, bool(np.allclose(large[10, 14:18], [6.75, 7.25, 7.75, 8.25], atol=0.1))
    ((24, 32), True)
    """
    choices = Choices(**options)
    task = Upscale(factor=factor, kernel=kernel, noise=noise, tile=tile, uncertainty=uncertainty, choices=choices)
    return task.run(image)


@dataclass(frozen=True)
class Estimates:
    units: Units
    noise_estimate: NoiseEstimate
    noise: Noise

    @property
    def is_blank(self) -> bool:
        return self.units.flat


@dataclass(frozen=True, kw_only=True, eq=False)
class Upscale(ImageTask[Estimates]):
    noise_kinds = CLEANED_KINDS
    model_error = SHARE_OF_SIGNAL

    factor: int = 2
    kernel: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (np.ndim(self.factor) == 0 and self.factor in _FACTORS):
            raise InputError(f"The factor must be 2, 3 or 4, not {self.factor!r}.")
        if self.psf is not None and self.psf.ndim != 2:
            raise InputError(f"The kernel must be 2-D, not {self.psf.shape}; a stack is enlarged slice by slice.")

    @cached_property
    def psf(self) -> np.ndarray | None:
        """The given kernel, checked."""
        return None if self.kernel is None else unit_kernel(self.kernel)

    @property
    def guesses_model(self) -> bool:
        return self.kernel is None

    def estimate(self, x: Tensor, given: Any, metadata: Metadata) -> Estimates:
        channels, height, width = x.shape
        check_size("The enlarged image", [channels, int(self.factor) * height, int(self.factor) * width])
        units = Units.of(x)
        y = working(units.inward(x.detach()), given, self.choices.device)
        sigma = self.choices.working_sigma(units.scale)
        noise_estimate = estimate_noise(y, units, self.noise, metadata, sigma_is_given=sigma is not None)
        usual = noise_estimate.noise(y, sigma or _level(y, noise_estimate))
        return Estimates(units, noise_estimate, chosen_noise(y, usual, noise_estimate, units, self.choices))

    def restore(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        factor = int(self.factor)
        units = estimates.units
        y = working(units.inward(x), given, self.choices.device)
        y, sigma = cleaned(y, estimates.noise, units, self.choices)
        sigma = sigma or _LEAST_SIGMA
        rule = _rule(sigma, factor)
        reach = self.reach(estimates)

        def restore_tile(y: Tensor) -> Result:
            A = _open_reduction(y.shape[1:], factor, self.psf, reach)
            measurement = Measurement(
                A, y, Noise(sigma), rule, suspects=_SUSPECTS, black=units.black, specialist=UnrolledMethod(sigma)
            )
            rows, columns = (slice(factor * reach, factor * (reach + side)) for side in y.shape[1:])
            shown = shown_as(self.choices, lambda x: x[:, rows, columns])
            result = solve(measurement, synthesised(shown, A.shape))
            # What is left of noise that was removed first may still miss by as much as that noise.
            judged = replace(measurement, noise=Noise(max(sigma, estimates.noise.sigma)))
            result.diagnostics = check(judged, result, self.choices)
            return with_image(result, result.image[:, rows, columns])

        margin = reach + _PRIOR_REACH // factor
        result = tiled(restore_tile, [y], math.ceil(tile_for(y, self.tile) / factor), margin, enlargement=factor)
        result.settings |= {"factor": factor, "sigma": estimates.noise.sigma}
        result.settings |= estimates.noise_estimate.report(estimates.noise, units)
        return units.outward(result, x.dtype)

    def measure(self, scene: Tensor, estimates: Estimates) -> Tensor:
        factor = int(self.factor)
        reach = self.reach(estimates)
        wider = mirrored(scene, [factor * reach] * 2)
        small = Downsample(wider.shape[1:], factor, self.psf)(wider)
        return small[:, reach : small.shape[1] - reach, reach : small.shape[2] - reach]

    def as_answer(self, data: Tensor) -> Tensor:
        return _by_spline(_by_spline(data, int(self.factor)).mT, int(self.factor)).mT

    def reach(self, estimates: Estimates) -> int:
        factor = int(self.factor)
        return Downsample((factor, factor), factor, self.psf).margin

    def kind(self, estimates: Estimates) -> Kind:
        return Kind.REDUCTION


def _by_spline(x: Tensor, factor: int) -> Tensor:
    """The rows of (C, H, W), made longer by a cubic spline."""
    point = np.eye(2 * _SPLINE_REACH + 1)[_SPLINE_REACH]
    response = ndimage.zoom(point, factor, mode="grid-wrap", grid_mode=True)
    taps = constant(response.reshape(-1, factor)[::-1].copy(), x)  # a column for each place within a pixel
    wider = mirrored(x, [0, _SPLINE_REACH])
    large = x.new_zeros(*x.shape, factor)
    for start, shares in enumerate(taps):
        large.addcmul_(wider[..., start : start + x.shape[-1], None], shares)
    return large.flatten(-2)


def _open_reduction(frame: tuple[int, ...], factor: int, kernel: np.ndarray | None, reach: int) -> Operator:
    """The scene goes on past the frame, as far as the kernel reaches."""
    padded = [fast_size(side + 2 * reach) for side in frame]
    scene = [factor * side for side in padded]
    return Window(padded, frame, [reach, reach]) @ Downsample(scene, factor, kernel)


def _level(y: Tensor, noise_estimate: NoiseEstimate) -> float:
    """Of white noise, from the flattest parts alone: detail that is taken for noise does much harm here."""
    if noise_estimate.kind != "gaussian":
        return noise_estimate.level(y)
    sample = without_mask(samples(y))
    measured = quietest_noise(sample)
    if len(y) == 3:  # fine detail is much the same in all colours, and cancels in their differences
        plane = sample.shape[1:]
        differences = np.diff(sample.reshape(-1, 3, *plane), axis=1) / math.sqrt(2)
        measured = min(measured, quietest_noise(differences.reshape(-1, *plane)))
    return max(noise_estimate.without_detail(measured), _LEAST_SIGMA)


def _rule(sigma: float, factor: int) -> Rule:
    last = factor * (TUNED.last_sigma + TUNED.last_sigma_per_noise * sigma)
    first = factor * TUNED.first_sigma + last
    return Rule(
        tv_weight=TUNED.tv_weight * sigma**2 / (sigma + FAINT_SLOPE) / factor,
        cnn_weight=TUNED.cnn_weight * sigma**2 + TUNED.least_cnn_weight,
        schedule=Schedule(first, last, _STEPS, _AVERAGED),
        convex_solver="admm",
    )
