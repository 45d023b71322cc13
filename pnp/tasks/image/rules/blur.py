"""The noise, weight and schedule for a blurred or noisy image, from its power spectrum."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pnp.automatic.rule import Rule, Schedule, last_sigma
from pnp.automatic.unrolled_method import UnrolledMethod
from pnp.diagnostics import Diagnostic, doubt
from pnp.networks.hypernetwork import MOST_KERNEL_ERROR
from pnp.noise.white import blockiness, brightness, noise_level
from pnp.operators import Operator
from pnp.tasks.image.rules.coarse import as_white
from pnp.tasks.image.spectrum import Spectrum, fit_spectrum


@dataclass
class Tuned:
    """d is the share of the frequencies that the data determine, and ‖k‖ the kernel's 2-norm."""

    # TV's weight, over that of the evidence rule, which is derived for a quadratic penalty.
    tv_weight: float = 3.1
    # A weight of σ² would suit a denoiser that saw white noise, but a blur passes it less:
    # the weight is σ² times the larger of two lines, one in d and one in ‖k‖.
    cnn_weight: float = 0.44
    cnn_weight_per_determined: float = 0.33
    least_cnn_weight: float = 0.35  # well below this line, noise turns into false texture
    least_cnn_weight_per_norm: float = 0.6
    first_sigma: float = 0.14  # high enough to remove the ringing of the first data step
    last_sigma: float = 0.022  # under noise of 0.01


TUNED = Tuned()

_STEPS = 16  # more rarely help a blur
_STAR_STEPS = 32  # until a star has drawn in, the bound cuts off its dark rings and so adds light
_QUICK_STEPS = 10  # enough where the data step is exact and the prior has little to fill in
_QUICK_FROM_DETERMINED = 0.2
_QUICK_UP_TO_SIGMA = 0.03
_QUICK_AVERAGED = 0.3  # the last three steps
# Under strong noise the first σ rises with the last, by a factor and then by a step, which keeps
# it near what the network was trained on.
_FIRST_OVER_LAST = 4.2
_FIRST_ABOVE_LAST = 0.22
_NOISY_FROM_SIGMA = 0.02  # above this last σ the denoiser's own errors matter, so more are averaged
_AVERAGED = 0.25
_NOISY_AVERAGED = 0.5

# Outside an open frame the scene keeps drifting long after the image has settled, most of all in a volume.
_PERIODIC_TOL = 2e-4
_OPEN_TOL = 5e-4
_OPEN_VOLUME_TOL = 2e-3

LEAST_SIGMA = 0.3 / 255  # the rounding of 8-bit data; no kernel is known better than that
LEAST_NOISE = 1e-5  # keeps the weights of a noiseless image off zero
_EXACT_UP_TO = 0.1  # a kernel's error, over its power; a judgement
_SUM_MARGIN = 1.15  # by which the channels' sum must be noisier to count, since it holds more texture too

SUSPECTS = "check the kernel's shape and size, and that the boundary is periodic only for data that wrap around"

# A wrong kernel leaves no large residual, since some image always fits. It shows in the spectrum:
# its error has more power than any measured kernel's, and outweighs the noise.
_WRONG_KERNEL_POWER = 2  # times the kernel's own
_HARMFUL_OVER_NOISE = 2
_HARMFUL_SIGMA = 0.01
_WRONG_KERNEL = (
    "The image holds much detail that this kernel would have removed, so the kernel is likely wrong, "
    "or the noise is coarse; {suspects}."
)


class Survey(NamedTuple):
    """What the spectrum of a blurred image shows."""

    spectrum: Spectrum
    sigma: float  # of the noise and the model's errors together
    floor: float  # of the noise and compression alone
    white: float  # of the white noise alone
    report: dict[str, Any]
    compression: float = 0.0  # the error of JPEG's blocks
    has_wrong_kernel: bool = False

    def doubts(self, suspects: str = SUSPECTS) -> tuple[Diagnostic, ...]:
        return (doubt("wrong-kernel", _WRONG_KERNEL.format(suspects=suspects)),) if self.has_wrong_kernel else ()


def white_noise(sample: np.ndarray, channels: int) -> float:
    """σ in the planes of an image that is not blurred."""
    sigma = noise_level(sample)
    if channels > 1:  # a camera's noise is much the same in all channels, and so is strongest in their sum
        sigma = max(sigma, noise_level(brightness(sample, channels)) / _SUM_MARGIN)
    return max(sigma, LEAST_NOISE)


def survey(
    sample: np.ndarray, channels: int, kernel: np.ndarray, periodic: bool, sigma: float | None, coarse: float = 0.0
) -> Survey:
    """Fit the spectrum of the planes in `sample`, and with it the noise unless `sigma` is known.

    `coarse` is the root mean square of coarse noise, of which the highest frequencies show little.
    """
    spectrum = fit_spectrum(sample, kernel, periodic, sigma, may_be_soft=kernel.ndim == 2 and kernel.size > 1)
    if sigma is not None:
        return Survey(spectrum, sigma, sigma, sigma, {})
    compression = 0.0
    if kernel.ndim == 2:
        compression = blockiness(brightness(sample, channels))
    sigma = max(math.hypot(spectrum.effective_noise(), compression), as_white(coarse), LEAST_SIGMA)
    floor = max(math.hypot(spectrum.noise, compression), coarse)
    if kernel.ndim == 3:  # light from outside the stack always shows in the cone where a PSF passes nothing
        floor = sigma
    report = {"noise_floor": spectrum.noise, "kernel_error": spectrum.kernel_error}
    is_wrong = spectrum.kernel_error > _WRONG_KERNEL_POWER * (kernel**2).sum()
    does_harm = math.hypot(spectrum.effective_noise(), compression) > max(_HARMFUL_OVER_NOISE * floor, _HARMFUL_SIGMA)
    white = max(spectrum.noise, LEAST_SIGMA)
    return Survey(spectrum, sigma, floor, white, report, compression, has_wrong_kernel=is_wrong and does_harm)


def unrolled_method(found: Survey, kernel: np.ndarray, coarse: float = 0.0) -> UnrolledMethod | None:
    """The unrolled network is for blurs of images, not for volumes or for denoising."""
    if kernel.ndim != 2 or kernel.size == 1:
        return None
    kernel_error = min(found.spectrum.kernel_error, MOST_KERNEL_ERROR * float((kernel**2).sum()))
    return UnrolledMethod(found.white, max(coarse, found.compression), kernel_error)


def is_exact(kernel: np.ndarray, kernel_error: float) -> bool:
    return kernel_error < _EXACT_UP_TO * float((kernel**2).sum())


def rule(A: Operator, spectrum: Spectrum, sigma: float, channels: int, periodic: bool) -> Rule:
    """For the blur `A`, or a tile of it. `periodic` is the boundary of the whole image."""
    determined = float(spectrum.recovered(sigma).mean())
    is_volume = len(A.shape) == 3
    open_tol = _OPEN_VOLUME_TOL if is_volume else _OPEN_TOL
    # The evidence rule: σ² times the degrees of freedom that the data determine, over the gradient's size.
    evidence = sigma**2 * determined / spectrum.slope(sigma)
    return Rule(
        tv_weight=TUNED.tv_weight * channels**0.5 * evidence,
        cnn_weight=_cnn_share(spectrum, determined) * sigma**2,
        schedule=_schedule(sigma, quick=periodic and determined > _QUICK_FROM_DETERMINED),
        prior="tv" if is_volume else "cnn",
        convex_solver="admm" if A.circulant else "salsa",
        tol=_PERIODIC_TOL if A.circulant else open_tol,
    )


def for_stars(usual: Rule) -> Rule:
    return replace(usual, schedule=usual.schedule._replace(steps=_STAR_STEPS))


def _cnn_share(spectrum: Spectrum, determined: float) -> float:
    kernel_norm = float(spectrum.gain.mean()) ** 0.5
    usual = TUNED.cnn_weight + TUNED.cnn_weight_per_determined * determined
    least = TUNED.least_cnn_weight + TUNED.least_cnn_weight_per_norm * kernel_norm
    return max(usual, least)


def _schedule(sigma: float, quick: bool) -> Schedule:
    last = last_sigma(sigma, TUNED.last_sigma)
    if quick and last < _QUICK_UP_TO_SIGMA:
        return Schedule(TUNED.first_sigma, last, _QUICK_STEPS, _QUICK_AVERAGED)
    raised = min(_FIRST_OVER_LAST * last, _FIRST_ABOVE_LAST + last)
    averaged = _NOISY_AVERAGED if last > _NOISY_FROM_SIGMA else _AVERAGED
    return Schedule(max(TUNED.first_sigma, raised), last, _STEPS, averaged)
