"""From the measured noise and spectrum to a weight. docs/automatic.md gives the reasoning."""

from typing import NamedTuple

from pnp.estimate.spectrum import Spectrum


class Schedule(NamedTuple):
    """The denoiser's σ falls geometrically from `first` to `last`."""

    first: float
    last: float
    steps: int
    averaged: float = 0.25  # the result is the mean over this last share of the steps


def tv_weight(spectrum: Spectrum, sigma: float, channels: int) -> float:
    """The evidence rule: σ² times the degrees of freedom that the data determine, over the size of the gradient."""
    return 1.85 * channels**0.5 * sigma**2 * float(spectrum.recovered(sigma).mean()) / spectrum.slope(sigma)


def cnn_weight(spectrum: Spectrum, sigma: float) -> float:
    """A denoiser is matched to white noise at a weight of σ²; the narrower the blur's band, the less it needs."""
    determined, passed = spectrum.recovered(sigma).mean(), spectrum.gain.mean() ** 0.5
    return float(max(0.44 + 0.33 * determined, 0.35 + 0.6 * passed)) * sigma**2


def schedule(sigma: float, quick: bool = False) -> Schedule:
    """It ends at about twice the noise, the level of what the data step lets through.

    A `quick` one is enough where the data step is exact and little is left for the prior to fill in.
    """
    last = 0.022 * (sigma / 0.01) ** 0.8 / min(2, 1 + (sigma / 0.15) ** 2)
    if quick and last < 0.03:
        return Schedule(0.14, last, 10, 0.3)
    return Schedule(max(0.14, min(4.2 * last, 0.22 + last)), last, 16, 0.5 if last > 0.02 else 0.25)
