"""Where the rotation axis meets the detector."""

import warnings

import numpy as np
import torch

from pnp.errors import InputWarning
from pnp.estimate.sinogram import edge_level, is_truncated, noise
from pnp.operators import Radon


def find_axis(sinogram: np.ndarray, degrees: np.ndarray, fan: bool) -> float:
    """In bins from 0. The detector's middle, with a warning, if the scan cannot tell."""
    middle = (sinogram.shape[1] - 1) / 2
    if not np.ptp(sinogram):
        return middle
    angles = np.deg2rad(degrees)
    if not is_truncated(sinogram):
        axis, doubt = _by_centre_of_mass(sinogram, angles, fan)
        if doubt < 0.5 or abs(axis - middle) > 4 * doubt:
            if abs(axis - middle) < 2 * doubt:
                return middle
            # Beam hardening and drift move the centre of mass a little, and show in its doubt.
            refine = doubt > 0.03 and not fan and np.ptp(degrees) > 150
            return axis + (float(np.clip(_sharpest(sinogram, degrees, axis), -5 * doubt, 5 * doubt)) if refine else 0)
    if (opposite := _by_opposite_views(sinogram, angles, fan)) is not None:
        return opposite
    message = f"This scan does not show where its axis is, so the middle bin, {middle:g}, is used; give the center."
    warnings.warn(message, InputWarning, stacklevel=3)
    return middle


def _by_centre_of_mass(sinogram: np.ndarray, angles: np.ndarray, fan: bool) -> tuple[float, float]:
    """The centre of mass swings about the axis as a sine. Returns the axis and its standard error."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    bins, mass = np.arange(sinogram.shape[1]), sinogram - np.median(edge_level(sinogram))
    # Air is left out: its faint drift has a long lever.
    solid = uniform_filter1d(mass, 9) > max(0.02 * mass.max(), 1.5 * noise(sinogram))
    mass = mass * maximum_filter1d(solid, 9)
    centres = mass @ bins / np.maximum(mass.sum(1), 1e-30)
    waves = [wave(n * angles) for n in (1, 2)[: 1 + fan] for wave in (np.cos, np.sin)]  # perspective adds a harmonic
    design = np.stack([np.ones_like(angles), *waves], 1)
    if len(angles) <= design.shape[1]:
        return 0.0, np.inf
    inverse = np.linalg.pinv(design)
    misfit = centres - design @ inverse @ centres
    # Such errors drift from view to view, so many views count as no more than a dozen independent ones.
    doubt = misfit.std() * np.linalg.norm(inverse[0]) * max(1, len(angles) / 12) ** 0.5
    return float(inverse[0] @ centres), float(doubt)


def _by_opposite_views(sinogram: np.ndarray, angles: np.ndarray, fan: bool) -> float | None:
    """A view is the mirror image, about the axis, of the view half a turn later; in a fan, only on average."""
    turn = np.sort(angles % (2 * np.pi))
    gaps = np.diff(turn, append=turn[0] + 2 * np.pi)
    if gaps.max() < 3 * np.median(gaps):
        first = second = sinogram.mean(0, keepdims=True)
    else:
        miss = abs((angles[:, None] - angles) % (2 * np.pi) - np.pi)
        if fan or miss.min() > np.deg2rad(10):
            return None
        first, second = (sinogram[views] for views in np.nonzero(miss < miss.min() + 1e-3))
    bins = sinogram.shape[1]
    doubled = np.arange(bins // 4, 2 * bins - 1 - bins // 4)  # twice the axis
    costs = []
    for total in doubled:
        span = np.arange(max(0, total - bins + 1), min(bins, total + 1))
        a, b = first[:, span], second[:, total - span]
        costs.append((a - b).var() / (a.var() + b.var() + 1e-30))
    best = int(np.argmin(costs))
    if not 0 < best < len(costs) - 1:
        return None
    return float(doubled[best] + _lowest_point(*costs[best - 1 : best + 2])) / 2


def _sharpest(sinogram: np.ndarray, degrees: np.ndarray, axis: float) -> float:
    """The shift, of a bin at most, that leaves the least of the negative arcs which a wrong axis draws."""
    from scipy.ndimage import gaussian_filter1d

    bins, stride = sinogram.shape[1], len(degrees) // 200 + 1
    y, side = torch.from_numpy(gaussian_filter1d(sinogram[::stride], 1.0)).float(), min(bins, 1024)
    seen = torch.from_numpy(np.hypot(*np.mgrid[:side, :side] - (side - 1) / 2) < 0.48 * side)
    scans = (Radon((side, side), degrees[::stride], bins, axis + shift, bin_size=side / bins) for shift in (-1, 0, 1))
    before, at, after = (-float(scan.fbp(y)[seen].clamp_max(0).sum()) for scan in scans)
    return _lowest_point(before, at, after) if before + after > 2.002 * at else 0.0


def _lowest_point(before: float, at: float, after: float) -> float:
    """Of the parabola through these values at −1, 0 and 1."""
    bend = before - 2 * at + after
    return float(np.clip((before - after) / (2 * bend), -1, 1)) if bend > 0 else 0.0
