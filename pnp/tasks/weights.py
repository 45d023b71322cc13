"""From the measured noise and spectrum to a weight. docs/automatic.md gives the reasoning."""

from pnp.estimate.spectrum import Spectrum

Schedule = tuple[float, float, int]  # the denoiser's first σ, its last σ, and the number of iterations


def tv_weight(spectrum: Spectrum, sigma: float, channels: int) -> float:
    """The evidence rule: σ² times the degrees of freedom that the data determine, over the size of the gradient."""
    return 1.85 * channels**0.5 * sigma**2 * float(spectrum.recovered(sigma).mean()) / spectrum.slope(sigma)


def cnn_weight(spectrum: Spectrum, sigma: float) -> float:
    """A denoiser is matched to white noise at a weight of σ²; the narrower the blur's band, the less it needs."""
    return (0.44 + 0.33 * float(spectrum.recovered(sigma).mean())) * sigma**2


def schedule(sigma: float, first: float = 45 / 255, least: float = 0.0, steps: int = 16) -> Schedule:
    """It ends at about twice the noise, the level of what the data step lets through."""
    last = max(least, 0.022 * (sigma / 0.01) ** 0.8)
    return max(first, 1.5 * last), last, steps
