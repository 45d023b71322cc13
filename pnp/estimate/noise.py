"""The level of white noise in an image."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_PATCHES = 60_000


def noise_level(planes: np.ndarray) -> float:
    """From the covariance of patches (Chen, Zhu and Heng 2015): its smallest eigenvalues hold nothing but noise."""
    side = min(7, *(max(1, size // 3) for size in planes.shape[1:]))
    if side < 2:
        return 0.0
    windows = sliding_window_view(planes, (side, side), (1, 2))
    count = int(np.prod(windows.shape[:3]))
    chosen = (
        np.arange(count) if count <= _MOST_PATCHES else np.random.default_rng(0).integers(count, size=_MOST_PATCHES)
    )
    patches = windows[np.unravel_index(chosen, windows.shape[:3])].reshape(len(chosen), -1)
    patches = patches - patches.mean(1, keepdims=True)
    energy = np.einsum("ij,ij->i", patches, patches)
    varied = energy > 1e-12  # padding and burnt-out areas say nothing about the noise
    patches, energy = patches[varied], energy[varied]
    if len(patches) < 4 * side**2:
        return 0.0
    variance = _smallest_variance(patches)
    # Texture leaks into every eigenvalue, so ask again, of the patches that hold little more than noise.
    quiet = energy < max(2 * side**2 * variance, np.quantile(energy, 0.3))
    return float(np.sqrt(_smallest_variance(patches[quiet]) if quiet.sum() > 50 * side**2 else variance))


def count_noise(planes: np.ndarray) -> float:
    """The noise of photon counts, in any unit, at their mean level.

    Finest differences hold all of it, but texture too; patches of the root are exact unless counts are very few.
    """
    planes = planes.clip(0)
    if min(planes.shape[1:]) < 3:
        return 0.0
    rough = float(np.diff(np.diff(planes, 2, 1), 2, 2).std() / 6)
    if (planes == 0).mean() > 0.05:
        return rough
    return min(rough, noise_level(2 * np.sqrt(planes)) * float(planes.mean()) ** 0.5)


def brightness(planes: np.ndarray, channels: int) -> np.ndarray:
    """Each group of `channels` planes as one, scaled so that independent noise keeps its level."""
    return planes.reshape(-1, channels, *planes.shape[1:]).sum(1) / channels**0.5


def _smallest_variance(patches: np.ndarray) -> float:
    """Drop the largest eigenvalues until the rest are spread evenly about their mean, as those of noise are."""
    eigenvalues = np.linalg.eigvalsh((patches.T @ patches).astype(float) / len(patches))[1:].clip(0)
    while eigenvalues.mean() > np.median(eigenvalues) and len(eigenvalues) > 2:
        eigenvalues = eigenvalues[:-1]
    return float(eigenvalues.mean())


def blockiness(planes: np.ndarray) -> float:
    """The error that JPEG compression left in a blurred image, from the extra roughness on a grid of 8 pixels."""
    if min(planes.shape[1:]) < 40:
        return 0.0
    excesses = []
    for lines in (planes, planes.swapaxes(1, 2)):
        rough = abs(np.diff(lines, 3)).mean(1)
        # The median over blocks, so that a few straight edges do not pass for the grid.
        phases = np.median(rough[:, : rough.shape[1] // 8 * 8].reshape(len(rough), -1, 8), 1) ** 2
        excesses.append((phases.max(1) - 1.2 * np.median(phases, 1)).mean())
    return 0.5 * float(np.sqrt(max(0, min(excesses))))
