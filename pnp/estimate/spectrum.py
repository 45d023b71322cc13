"""The noise and the kernel's error, from the power spectrum of a blurred image.

The spectrum is modelled as (|H|² + κ)·S + σ². S is the scene's, smooth in frequency and direction; κ is the power of
the error in the kernel, which fills the zeros of H; σ² is white noise. All are fitted by maximum likelihood (Whittle).
"""

from dataclasses import dataclass

import numpy as np

_MOST_FREQUENCIES = 16_000
_FEWEST_FREQUENCIES = 30


@dataclass
class Spectrum:
    """The fit, at a sample of frequencies."""

    gain: np.ndarray  # |H|²
    scene: np.ndarray  # S
    roughness: np.ndarray  # |∇|²
    kernel_error: float  # κ
    noise: float  # σ

    def effective_noise(self) -> float:
        """The noise, with what the kernel's error makes of the edges that can be recovered despite both."""
        sigma = self.noise
        for _ in range(8):
            sigma = float(np.sqrt(self.noise**2 + self.kernel_error * self.slope(sigma) ** 2))
        return sigma

    def recovered(self, sigma: float) -> np.ndarray:
        """The share of each frequency that the Wiener filter for this noise gets back."""
        return self.gain * self.scene / (self.gain * self.scene + sigma**2)

    def slope(self, sigma: float) -> float:
        """The root mean square gradient of that filter's result."""
        return float(np.sqrt(np.mean(self.roughness * self.scene * self.recovered(sigma))))


def fit_spectrum(planes: np.ndarray, kernel: np.ndarray, periodic: bool, sigma: float | None = None) -> Spectrum:
    """`planes` holds images, or volumes, along its first axis. Given `sigma`, only the scene is fitted."""
    shape, axes = planes.shape[1:], tuple(range(1, planes.ndim))
    tapers = [np.ones(size) if periodic else _taper(size) for size in shape]
    tapered = planes - planes.mean(axes, keepdims=True)
    for axis, taper in zip(axes, tapers, strict=True):
        tapered = tapered * taper.reshape((-1,) + (1,) * (planes.ndim - 1 - axis))
    power = (abs(np.fft.rfftn(tapered, axes=axes, norm="ortho")) ** 2).mean(0)
    grid = np.meshgrid(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]), indexing="ij")
    # The frame's own edges put power on the axes, whatever the blur.
    usable = np.flatnonzero((abs(grid[-1]) > 1.5 / shape[-1]) & (abs(grid[-2]) > 1.5 / shape[-2]))
    if len(usable) < _FEWEST_FREQUENCIES:  # too small to measure: assume an ordinary photograph
        return Spectrum(np.full(1, (kernel**2).sum()), np.full(1, 0.01), np.ones(1), 0.0, sigma or 0.01)
    chosen = np.random.default_rng(0).permutation(usable)[:_MOST_FREQUENCIES]
    power, gain, *f = (np.ravel(a)[chosen] for a in (power, _expected_gain(kernel, tapers, periodic), *grid))
    squared, angle = sum(part**2 for part in f), np.arctan2(f[-2], f[-1])
    radius, axial = np.log(40 * squared), f[0] ** 2 / squared * (len(f) == 3)
    directions = [wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin)]
    features = np.stack([np.ones_like(radius), radius, radius**2 / 4, axial, *directions])
    scene, kernel_error, variance = _whittle(power + 1e-14, gain, features, sigma)
    return Spectrum(gain, scene, (4 * np.sin(np.pi * np.array(f)) ** 2).sum(0), kernel_error, variance**0.5)


def _taper(size: int) -> np.ndarray:
    from_edge = size / 2 - abs(np.arange(size) + 0.5 - size / 2)
    window = np.sin(np.pi / 2 * np.minimum(1, 4 * from_edge / size)) ** 2
    return window / np.sqrt(np.mean(window**2))


def _expected_gain(kernel: np.ndarray, tapers: list[np.ndarray], periodic: bool) -> np.ndarray:
    """|H|² as the taper smears it, so that its leakage is not taken for an error in the kernel."""
    size, axes = [2 * n - 1 for n in kernel.shape], range(kernel.ndim)
    correlation = np.fft.irfftn(abs(np.fft.rfftn(kernel, size, axes)) ** 2, size, axes)
    lags = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in size]
    for axis, (taper, lag) in enumerate(zip(tapers, lags, strict=True)):
        overlap = [1 if periodic else taper[abs(k) :] @ taper[: max(0, len(taper) - abs(k))] / len(taper) for k in lag]
        correlation *= np.reshape(overlap, (-1,) + (1,) * (kernel.ndim - 1 - axis))
    wrapped = np.zeros([len(taper) for taper in tapers])
    np.add.at(wrapped, np.ix_(*(lag % len(taper) for lag, taper in zip(lags, tapers, strict=True))), correlation)
    return np.fft.rfftn(wrapped).real.clip(0)


def _whittle(
    power: np.ndarray, gain: np.ndarray, features: np.ndarray, sigma: float | None
) -> tuple[np.ndarray, float, float]:
    """Fisher scoring on log S = θ·features, log κ and log σ². A prior on θ rules where the blur leaves no signal."""
    count = len(features)
    centre, stiffness = np.zeros(count + 2), np.array([0, 10, 400, 10, 10, 10, 10, 10, 0, 0]) + 1e-3
    level = (power / (gain + 1e-12) * np.exp(1.3 * features[1]))[gain >= np.quantile(gain, 0.97)]
    centre[:2] = np.log(np.median(level)), -1.3
    centre[-2:] = np.log([1e-4, np.median(power[gain <= np.quantile(gain, 0.2)])])
    if sigma is not None:
        centre[-2:], stiffness[-2:] = np.log([1e-12, sigma**2]), 1e12
    theta = centre.copy()
    for _ in range(30):
        scene, (kernel_error, variance) = np.exp(theta[:count] @ features), np.exp(theta[count:])
        blurred = (gain + kernel_error) * scene
        model = blurred + variance
        slopes = np.vstack([features * (blurred / model), kernel_error * scene / model, variance / model])
        score = slopes @ (np.minimum(power / model, 10) - 1) - stiffness * (theta - centre)
        step = np.linalg.solve(slopes @ slopes.T + np.diag(stiffness + 1), score).clip(-1, 1)
        theta += step
        if score @ step < 0.3 and step[-2] < 2e-3:  # the likelihood is flat, and not because κ is still too small
            break
    return scene, float(kernel_error), float(variance)
