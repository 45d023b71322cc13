"""The level of noise in an image. `planes` is (planes, H, W), and levels are in its units."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

# All the numbers here are judgements, unless a comment derives them.
PATCH_SIDE = 7  # pixels; a small image gets a third of its side
MOST_PATCHES = 60_000  # over a thousand for each pixel of a patch; more would add only time
FLAT_ENERGY = 1e-12  # padding and burnt-out areas say nothing about the noise
LEAST_PATCHES = 4  # for each pixel of a patch; with fewer, a covariance means nothing
# Texture leaks into every eigenvalue, so the quiet patches are asked again.
QUIET_ENERGY = 2  # times what noise alone would give
LEAST_QUIET_SHARE = 0.3  # of the patches, in case the first answer was low
LEAST_QUIET_PATCHES = 50  # for each pixel of a patch; with fewer, the first answer stands

# The second difference along both axes has the weights [1 −2 1]ᵀ[1 −2 1], whose norm is 6.
SECOND_DIFFERENCE_GAIN = 6
MOST_EMPTY_SHARE = 0.05  # of pixels with no count; with more, the root's noise is not even

QUIETEST_WINDOW = 4  # pixels a side; a small image still has flat parts this large
QUIETEST_SHARE = 0.03  # of the windows
QUIETEST_LEVEL = 0.517  # of σ: that quantile of the windows' level under pure noise, by simulation

JPEG_BLOCK = 8  # pixels, by the standard
LEAST_JPEG_SIDE = 5 * JPEG_BLOCK  # a median over fewer blocks cannot tell an edge from the grid
CHANCE_EXCESS = 1.2  # the roughest place in a block may have this times the median power by chance
ERROR_PER_ROUGHNESS = 0.5  # JPEG's root mean square error, over the grid's extra roughness


def noise_level(planes: np.ndarray) -> float:
    """σ of white noise, from the covariance of patches (Chen, Zhu and Heng 2015).

    Its smallest eigenvalues hold nothing but noise. An image too small to tell gives 0.
    """
    side = min(PATCH_SIDE, min(planes.shape[1:]) // 3)
    if side < 2:
        return 0.0
    variance, _ = patch_variance(sample_patches(planes, side))
    return float(np.sqrt(variance))


def sample_patches(planes: np.ndarray, side: int) -> np.ndarray:
    """One patch in each row."""
    windows = sliding_window_view(planes, (side, side), axis=(1, 2))
    places = windows.shape[:3]
    count = int(np.prod(places))
    if count <= MOST_PATCHES:
        return windows.reshape(count, -1)
    chosen = np.random.default_rng(0).integers(count, size=MOST_PATCHES)
    return windows[np.unravel_index(chosen, places)].reshape(len(chosen), -1)


def patch_variance(patches: np.ndarray) -> tuple[float, float]:
    """The variance of the noise, and the mean of the patches that it was measured on. Too few give zeros."""
    pixels = patches.shape[1]
    means = patches.mean(1)
    patches = patches - means[:, None]
    energy = np.einsum("ij,ij->i", patches, patches)
    used = energy > FLAT_ENERGY  # nor is it so for a patch with NaN
    if used.sum() < LEAST_PATCHES * pixels:
        return 0.0, 0.0

    variance = _smallest_variance(patches if used.all() else patches[used])
    quiet = used & (energy < max(QUIET_ENERGY * pixels * variance, np.quantile(energy[used], LEAST_QUIET_SHARE)))
    if quiet.sum() > LEAST_QUIET_PATCHES * pixels:
        used = quiet
        variance = _smallest_variance(patches[used])
    return variance, float(means[used].mean())


def _smallest_variance(patches: np.ndarray) -> float:
    """Drop the largest eigenvalues until the rest lie evenly about their mean, as noise's do."""
    rows = torch.from_numpy(patches)  # NumPy's threads would go on spinning, on the cores that the network needs next
    covariance = (rows.T @ rows).numpy().astype(float) / len(patches)
    eigenvalues = np.linalg.eigvalsh(covariance)[1:].clip(0)  # the first, 0, is the mean's
    counts = np.arange(1, len(eigenvalues) + 1)  # of the smallest
    means = eigenvalues.cumsum() / counts
    medians = (eigenvalues[(counts - 1) // 2] + eigenvalues[counts // 2]) / 2
    return float(means[(means <= medians) | (counts <= 2)][-1])


def quietest_noise(planes: np.ndarray) -> float:
    """σ of white noise, from the flattest windows. Less exact than `noise_level`, but fine detail raises it less."""
    if min(planes.shape[1:]) < QUIETEST_WINDOW + 2:
        return 0.0
    rough = np.diff(np.diff(planes, 2, 1), 2, 2) / SECOND_DIFFERENCE_GAIN
    windows = sliding_window_view(rough**2, (QUIETEST_WINDOW, QUIETEST_WINDOW), (1, 2))
    power = windows[:, ::2, ::2].mean((-2, -1))
    varied = power[power > FLAT_ENERGY]
    if not len(varied):
        return 0.0
    return float(np.sqrt(np.quantile(varied, QUIETEST_SHARE))) / QUIETEST_LEVEL


def count_noise(planes: np.ndarray) -> float:
    """σ of photon counts, in any unit, at their mean level.

    The finest differences hold all of the noise, but texture too. Patches of the square root, whose
    noise is even, are exact unless the counts are very few.
    """
    if min(planes.shape[1:]) < 3:
        return 0.0
    planes = planes.clip(0)
    differences = np.diff(np.diff(planes, n=2, axis=1), n=2, axis=2)
    by_differences = float(differences.std() / SECOND_DIFFERENCE_GAIN)
    if (planes == 0).mean() > MOST_EMPTY_SHARE:
        return by_differences
    by_patches = noise_level(2 * np.sqrt(planes)) * float(planes.mean()) ** 0.5
    return min(by_differences, by_patches)


def brightness(planes: np.ndarray, channels: int) -> np.ndarray:
    """Each group of `channels` planes as one, scaled so that independent noise keeps its level."""
    return planes.reshape(-1, channels, *planes.shape[1:]).sum(1) / channels**0.5


def blockiness(planes: np.ndarray) -> float:
    """The error that JPEG left in a blurred image, from the extra roughness on its grid."""
    if min(planes.shape[1:]) < LEAST_JPEG_SIDE:
        return 0.0
    # A grid shows along both axes, and stripes in the scene along only one.
    excess = min(_grid_excess(planes), _grid_excess(planes.swapaxes(1, 2)))
    return ERROR_PER_ROUGHNESS * float(np.sqrt(max(0, excess)))


def _grid_excess(planes: np.ndarray) -> float:
    """How much more squared roughness one column in eight has than the others."""
    roughness = abs(np.diff(planes, n=3)).mean(1)
    blocks = roughness.shape[1] // JPEG_BLOCK
    by_block = roughness[:, : blocks * JPEG_BLOCK].reshape(len(planes), blocks, JPEG_BLOCK)
    # The median over blocks, so that a few straight edges do not pass for the grid.
    power = np.median(by_block, axis=1) ** 2
    return (power.max(1) - CHANCE_EXCESS * np.median(power, axis=1)).mean()
