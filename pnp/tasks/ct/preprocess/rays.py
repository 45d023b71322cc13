"""How noisy each ray of a sinogram is. Arrays are (views, bins), of line integrals."""

import numpy as np

from pnp.tasks.ct.preprocess.sinogram import GAUSSIAN_MEDIAN, THIRD_DIFFERENCE_GAIN, running_median, some_views

# All the numbers here are judgements.
_LEVELS = 8  # bands of thickness, in each of which the noise is measured
_FEWEST_IN_A_BAND = 50  # rays
_THICKEST_QUANTILE = 0.995
_SMOOTHING = 5  # bins; a weight that followed a ray's own noise would favour the bright readings
_THICKEST_REAL_RAY = 12  # no detector counts a smaller share than e⁻¹², so larger values are in other units
_THINNEST_REAL_OBJECT = 0.3  # through less, the noise grows too little to measure, or to matter
_LEAST_GROWTH = 0.5  # of the rise that photon noise has, for the noise to be taken as that
_STARVED_SIGMA = 0.3  # that of the logarithm of about ten photons
_STARVED_OVER_THIN = 5
_LEAST_WEIGHT = 0.1  # of a ray through air; smaller weights would slow the solvers


def noise_by_thickness(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals from thin to thick, and σ at each. Fine detail counts as noise."""
    sample = some_views(sinogram)
    roughness = abs(np.diff(sample, n=3)).ravel() / (GAUSSIAN_MEDIAN * THIRD_DIFFERENCE_GAIN)
    if not roughness.size:
        return np.zeros(1), np.zeros(1)
    thickness = running_median(sample, _SMOOTHING)[:, 1:-2].ravel()
    thinnest, thickest = np.quantile(thickness, [1 - _THICKEST_QUANTILE, _THICKEST_QUANTILE])
    limits = np.linspace(thinnest, thickest, _LEVELS + 1)
    band = np.digitize(thickness, limits[1:-1])
    members = [band == each for each in range(_LEVELS)]
    members = [each for each in members if each.sum() >= _FEWEST_IN_A_BAND] or [band >= 0]
    levels = [np.median(thickness[each]) for each in members]
    sigmas = [np.median(roughness[each]) for each in members]
    return np.array(levels), np.array(sigmas)


def has_photon_noise(sinogram: np.ndarray) -> bool:
    """Whether the noise grows with the thickness p as that of counted photons does, as e^(p/2)."""
    levels, sigmas = noise_by_thickness(sinogram)
    if len(levels) < _LEVELS // 2 or levels[-1] > _THICKEST_REAL_RAY or not sigmas.all():
        return False
    if np.ptp(levels) < _THINNEST_REAL_OBJECT:
        return False
    # The median of all slopes, since the object's outline makes one or two bands rough.
    first, second = np.triu_indices(len(levels), 1)
    slopes = np.log(sigmas[second] / sigmas[first]) / (levels[second] - levels[first])
    return bool(2 * np.median(slopes) > _LEAST_GROWTH)


def is_starved(sinogram: np.ndarray) -> bool:
    """Whether the thickest rays are as noisy as a count of a few photons is."""
    _, sigmas = noise_by_thickness(sinogram)
    return bool(sigmas[-1] > max(_STARVED_SIGMA, _STARVED_OVER_THIN * sigmas[0]) and has_photon_noise(sinogram))


def root_counts(sinogram: np.ndarray, flux: np.ndarray | float = 1.0) -> np.ndarray:
    """The root of each ray's count, over that in air. `flux` is the open beam's, over its usual one."""
    thickness = running_median(sinogram, _SMOOTHING).clip(min=0)
    return np.sqrt(flux * np.exp(-thickness)).clip(min=_LEAST_WEIGHT)


def usual_root_count(sinogram: np.ndarray, flux: np.ndarray | float = 1.0) -> float:
    """That of a ray through the object: the root mean square, where each ray counts by the matter that it met."""
    matter = sinogram.clip(min=0).astype(float) + np.finfo(np.float32).tiny
    return float(np.average(root_counts(sinogram, flux) ** 2, weights=matter) ** 0.5)
