"""The noise and the kernel's error, from the power spectrum of a blurred image.

The spectrum is modelled as (|H|² + κ)·S + σ². S is the scene's, smooth in frequency and direction;
κ is the power of the error in the kernel, which fills the zeros of H; σ² is white noise. All are
fitted by maximum likelihood (Whittle 1953).

In a soft photograph the kernel's error is as smooth as the kernel, and the empty high frequencies deny it.
So κ can also be fitted to the low ones alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnp.tasks.image.periodogram import expected_gain, periodogram

# All the numbers here are judgements. Images are on [0, 1].
MOST_FREQUENCIES = 16_000  # plenty for ten unknowns; more would add only time
FEWEST_FREQUENCIES = 30  # with fewer, an ordinary photograph is assumed:
ORDINARY_SCENE_POWER = 0.01
ORDINARY_NOISE = 0.01
AXIS_WIDTH = 1.5  # frequencies; the frame's own edges put power on the axes, whatever the blur
EFFECTIVE_NOISE_STEPS = 8  # of a fixed-point iteration

# log S is a sum of features. A Gaussian prior on their coefficients rules where the blur leaves no
# signal. These are its precisions, in the order of `scene_features`.
PRIOR_PRECISIONS = (
    0,  # the level is free
    10,  # the slope stays within about 0.3 of `USUAL_SLOPE`
    400,  # the bend is held tightly, since it decides how S carries on into the noise
    10,  # the share of the frequency that lies along a volume's depth
    *(10, 10, 10, 10),  # the direction in the plane
)
USUAL_SLOPE = -1.3  # of log S against log f²: somewhat steeper than the 1/f² of sharp photographs
PIVOT = 40  # 1/f² where slope and bend vanish: mid-band, so that they hardly trade with the level
LEAST_PRECISION = 1e-3  # so that even a free unknown cannot drift off
PINNED = 1e12  # the precision of an unknown that is given

# The fit starts from these.
PASSBAND_QUANTILE = 0.97  # of the gain; above it the scene is seen almost unblurred
STOPBAND_QUANTILE = 0.2  # of the gain; below it there is little but noise
FIRST_KERNEL_ERROR = 1e-4

MOST_STEPS = 30
DAMPING = 1  # added to the information, so that a step stays finite where the data say nothing
LARGEST_STEP = 1  # in any logarithm
LARGEST_RATIO = 10  # of power to model that counts in full; a regular pattern makes larger peaks
FLAT_LIKELIHOOD = 0.3  # twice the gain in log likelihood for which a further step is not worth it
SETTLED_GROWTH = 2e-3  # of log κ in a step; the likelihood is also flat while κ is far too small

LOW_BAND = 0.2  # cycles per pixel
FEWEST_LOW_FREQUENCIES = 500
CLEARLY_LARGER = 3  # times κ; the low band's counts only from here,
CLEARLY_LIKELIER = 0.02  # and if it gains this in the log likelihood of each frequency
MOST_LOW_ERROR = 4  # times the kernel's power; in so narrow a band, κ can grow without end as S shrinks

NEGLIGIBLE_GAIN = 1e-12
NEGLIGIBLE_POWER = 1e-14  # it keeps the logarithms of a blank image finite


@dataclass
class Spectrum:
    """The fit, at a sample of frequencies."""

    gain: np.ndarray  # |H|²
    scene: np.ndarray  # S
    roughness: np.ndarray  # |∇|²
    kernel_error: float  # κ
    noise: float  # σ

    def effective_noise(self) -> float:
        """The noise, plus what the kernel's error makes of the edges that survive both."""
        sigma = self.noise
        for _ in range(EFFECTIVE_NOISE_STEPS):
            sigma = float(np.sqrt(self.noise**2 + self.kernel_error * self.slope(sigma) ** 2))
        return sigma

    def recovered(self, sigma: float) -> np.ndarray:
        """The share of each frequency that the Wiener filter for this noise gets back."""
        signal = self.gain * self.scene
        return signal / (signal + sigma**2)

    def slope(self, sigma: float) -> float:
        """The root mean square gradient of that filter's result."""
        return float(np.sqrt(np.mean(self.roughness * self.scene * self.recovered(sigma))))


class Fit(NamedTuple):
    scene: np.ndarray
    coefficients: np.ndarray  # of the features, whose sum is log S
    kernel_error: float
    variance: float


def fit_spectrum(
    planes: np.ndarray,
    kernel: np.ndarray,
    periodic: bool,
    sigma: float | None = None,
    may_be_soft: bool = False,
) -> Spectrum:
    """`planes` holds images, or volumes, along its first axis. Given `sigma`, only S is fitted."""
    shape = planes.shape[1:]
    axis_frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    grid = np.meshgrid(*axis_frequencies, indexing="ij")
    usable = off_the_axes(grid, shape)
    if len(usable) < FEWEST_FREQUENCIES:
        return Spectrum(
            gain=np.full(1, (kernel**2).sum()),
            scene=np.full(1, ORDINARY_SCENE_POWER),
            roughness=np.ones(1),
            kernel_error=0.0,
            noise=sigma or ORDINARY_NOISE,
        )

    chosen = np.random.default_rng(0).permutation(usable)[:MOST_FREQUENCIES]
    frequencies = np.array([component.ravel()[chosen] for component in grid])
    power = periodogram(planes, periodic).ravel()[chosen] + NEGLIGIBLE_POWER
    gain = expected_gain(kernel, shape, periodic).ravel()[chosen]

    features = scene_features(frequencies)
    fit = most_likely(power, gain, features, sigma)
    kernel_error = fit.kernel_error
    is_low = np.linalg.norm(frequencies, axis=0) < LOW_BAND
    if may_be_soft and sigma is None and is_low.sum() >= FEWEST_LOW_FREQUENCIES:
        low_error = _error_in_band(power[is_low], gain[is_low], features[:, is_low], kernel_error)
        kernel_error = max(kernel_error, min(low_error, MOST_LOW_ERROR * float((kernel**2).sum())))
    roughness = (4 * np.sin(np.pi * frequencies) ** 2).sum(0)
    # A smooth scene without noise is fitted by so steep a power law that it runs far past the data at low frequencies.
    scene = np.minimum(fit.scene, LARGEST_RATIO * power.max())
    return Spectrum(gain, scene, roughness, kernel_error, fit.variance**0.5)


def _error_in_band(power: np.ndarray, gain: np.ndarray, features: np.ndarray, overall: float) -> float:
    """κ of these frequencies if it is clearly larger, and else the `overall` one."""
    free = most_likely(power, gain, features, None)
    if free.kernel_error < CLEARLY_LARGER * overall:
        return overall
    held = most_likely(power, gain + overall, features, free.variance**0.5)

    def cost(fit: Fit, kernel_error: float) -> float:
        model = (gain + kernel_error) * fit.scene + fit.variance
        return float(np.mean(np.log(model) + np.minimum(power / model, LARGEST_RATIO)))

    if cost(held, overall) - cost(free, free.kernel_error) > CLEARLY_LIKELIER:
        return free.kernel_error
    return overall


def off_the_axes(grid: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of those frequencies."""
    off_vertical_axis = abs(grid[-1]) > AXIS_WIDTH / shape[-1]
    off_horizontal_axis = abs(grid[-2]) > AXIS_WIDTH / shape[-2]
    return np.flatnonzero(off_vertical_axis & off_horizontal_axis)


def scene_features(frequencies: np.ndarray) -> np.ndarray:
    """(features, samples), from frequencies (axes, samples) in cycles per pixel."""
    squared = (frequencies**2).sum(0)
    log_squared = np.log(PIVOT * squared)
    along_depth = np.zeros_like(squared)
    if len(frequencies) == 3:
        along_depth = frequencies[0] ** 2 / squared
    angle = np.arctan2(frequencies[-2], frequencies[-1])
    level = np.ones_like(squared)
    bend = log_squared**2 / 4
    directions = [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle), np.sin(4 * angle)]
    return np.stack([level, log_squared, bend, along_depth, *directions])


def _prior(
    power: np.ndarray,
    gain: np.ndarray,
    features: np.ndarray,
    sigma: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision of each unknown: the features' coefficients, log κ and log σ²."""
    passband = gain >= np.quantile(gain, PASSBAND_QUANTILE)
    levels = power / (gain + NEGLIGIBLE_GAIN) * np.exp(-USUAL_SLOPE * features[1])
    mean = np.zeros(len(features) + 2)
    mean[0] = np.log(np.median(levels[passband]))
    mean[1] = USUAL_SLOPE
    precision = np.array([*PRIOR_PRECISIONS, 0, 0]) + LEAST_PRECISION
    if sigma is None:
        stopband = gain <= np.quantile(gain, STOPBAND_QUANTILE)
        mean[-2:] = np.log([FIRST_KERNEL_ERROR, np.median(power[stopband])])
    else:
        mean[-2:] = np.log([NEGLIGIBLE_GAIN, sigma**2])
        precision[-2:] = PINNED
    return mean, precision


def most_likely(
    power: np.ndarray,
    gain: np.ndarray,
    features: np.ndarray,
    sigma: float | None,
) -> Fit:
    """S, κ and σ², by Fisher scoring. With J the derivatives of log model by the unknowns θ:

    score       = J·(power/model − 1) − precision·(θ − mean)
    information = J·Jᵀ + precision
    θ           = θ + information⁻¹·score
    """
    mean, precision = _prior(power, gain, features, sigma)
    theta = mean.copy()
    for _ in range(MOST_STEPS):
        coefficients = theta[:-2].copy()
        scene = np.exp(coefficients @ features)
        kernel_error, variance = np.exp(theta[-2:])
        blurred = (gain + kernel_error) * scene
        model = blurred + variance
        J = np.vstack([features * (blurred / model), kernel_error * scene / model, variance / model])

        score = J @ (np.minimum(power / model, LARGEST_RATIO) - 1) - precision * (theta - mean)
        information = J @ J.T + np.diag(precision + DAMPING)
        step = np.linalg.solve(information, score).clip(-LARGEST_STEP, LARGEST_STEP)
        theta += step

        kernel_error_growth = step[-2]
        if score @ step < FLAT_LIKELIHOOD and kernel_error_growth < SETTLED_GROWTH:
            break
    return Fit(scene, coefficients, float(kernel_error), float(variance))
