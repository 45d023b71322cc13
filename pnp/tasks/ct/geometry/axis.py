"""Where the rotation axis meets the detector. Sinograms are (views, bins); positions are in bins.

`source` is the distance from a fan's source to the axis, and is infinite for parallel beams.
"""

import math

import numpy as np
import torch

from pnp.automatic.search import vertex
from pnp.operators import Radon
from pnp.tasks.ct.geometry import turn
from pnp.tasks.ct.preprocess.sinogram import edge_level, is_truncated, noise

# All the numbers here are judgements. An error is the standard error of the centre-of-mass axis.
USABLE_ERROR = 0.5  # bins
CLEAR_OFFSET = 4  # errors from the middle; so far off, even an unsure axis beats the middle
CHANCE_OFFSET = 2  # errors from the middle; any nearer, the scan is taken as centred
# Beam hardening and drift move the centre of mass a little, and show in its error.
REFINE_ABOVE_ERROR = 0.03  # bins
REFINE_ABOVE_ARC = 150  # degrees; a shorter scan draws streaks wherever its axis is
LARGEST_REFINEMENT = 5  # errors

# The centre of mass leaves out air, whose faint drift has a long lever.
SOLID_WINDOW = 9  # bins; they are averaged against noise, and then added as a margin
SOLID_SHARE = 0.02  # of the thickest ray
SOLID_SIGMAS = 1.5  # of one bin's noise, which is 4.5 of the window's
INDEPENDENT_VIEWS = 12  # errors drift from view to view, so more views than this add nothing

FEWEST_PAIRED_VIEWS = 24  # with fewer, opposite views cannot be interpolated
SAME_ANGLE = 0.01  # degrees
MOST_MISS = np.deg2rad(10)  # two views count as opposite up to this far from half a turn
SAME_MISS = 1e-3  # radians; pairs this close to the best one are used too

# The refinement makes three back-projections, so it works on a bounded sample.
MOST_VIEWS = 200
MOST_SIDE = 1024  # pixels
SMOOTHING = 1.0  # bins, so that noise adds few negative values of its own
SEEN_RADIUS = 0.48  # of the side: a little inside the circle that every view covers
LEAST_BEND = 0.002  # of the middle cost; three costs that bend less show no minimum

TINY = 1e-30  # against division by 0


def shown_axis(sinogram: np.ndarray, degrees: np.ndarray, source: float, may_be_centred: bool = True) -> float | None:
    """None if the scan cannot tell. If it `may_be_centred`, an axis within chance of the middle is put there."""
    if np.ptp(sinogram) == 0:
        return (sinogram.shape[1] - 1) / 2
    axis = None
    fan = math.isfinite(source)
    is_cut = is_truncated(sinogram)
    # Beam hardening moves the centre of mass, and leaves opposite views alike.
    if turn.is_full_turn(degrees) and len(degrees) >= FEWEST_PAIRED_VIEWS and (is_cut or not fan):
        axis = by_all_opposite_views(sinogram, degrees, source)
    if axis is None and not is_cut:
        axis = _by_centre_of_mass(sinogram, degrees, fan, may_be_centred)
    if axis is None:
        axis = _by_opposite_views(sinogram, np.deg2rad(degrees), fan)
    return axis


def _by_centre_of_mass(sinogram: np.ndarray, degrees: np.ndarray, fan: bool, may_be_centred: bool) -> float | None:
    """The centre of mass swings about the axis as a sine. None if that leaves too much error."""
    middle = (sinogram.shape[1] - 1) / 2
    centres = _centres_of_mass(sinogram)
    has_mass = centres != 0
    axis, error = _fit_swing(centres[has_mass], np.deg2rad(degrees[has_mass]), fan)
    offset = abs(axis - middle)
    if not (error < USABLE_ERROR or offset > CLEAR_OFFSET * error):
        return None
    if may_be_centred and offset < CHANCE_OFFSET * error:
        return middle
    if not fan and abs(np.ptp(degrees) - 180) < SAME_ANGLE:  # the last view mirrors the first, whatever the hardening
        mirror_axis = _by_opposite_views(sinogram, np.deg2rad(degrees), fan)
        if mirror_axis is not None and abs(mirror_axis - axis) < max(LARGEST_REFINEMENT * error, 1):
            return mirror_axis
    if error > REFINE_ABOVE_ERROR and not fan and np.ptp(degrees) > REFINE_ABOVE_ARC:
        limit = LARGEST_REFINEMENT * error
        axis += float(np.clip(_sharpest_shift(sinogram, degrees, axis), -limit, limit))
    return axis


def _centres_of_mass(sinogram: np.ndarray) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    mass = sinogram - np.median(edge_level(sinogram))
    threshold = max(SOLID_SHARE * mass.max(), SOLID_SIGMAS * noise(sinogram))
    solid = uniform_filter1d(mass, SOLID_WINDOW) > threshold
    mass = mass * maximum_filter1d(solid, SOLID_WINDOW)
    positions = np.arange(sinogram.shape[1])
    return mass @ positions / np.maximum(mass.sum(1), TINY)


def _fit_swing(centres: np.ndarray, angles: np.ndarray, fan: bool) -> tuple[float, float]:
    """The constant in centres ≈ constant + a·cos θ + b·sin θ, and its standard error."""
    terms = [np.ones_like(angles), np.cos(angles), np.sin(angles)]
    if fan:  # perspective adds a harmonic
        terms += [np.cos(2 * angles), np.sin(2 * angles)]
    if len(angles) <= len(terms):
        return 0.0, np.inf
    design = np.stack(terms, axis=1)
    inverse = np.linalg.pinv(design)
    misfit = centres - design @ inverse @ centres
    views_per_independent = max(1, len(angles) / INDEPENDENT_VIEWS)
    error = misfit.std() * np.linalg.norm(inverse[0]) * views_per_independent**0.5
    return float(inverse[0] @ centres), float(error)


def by_all_opposite_views(sinogram: np.ndarray, degrees: np.ndarray, source: float) -> float | None:
    """A full turn has so many pairs that a few bins of overlap are enough, as with an axis near the detector's end."""
    sinogram = sinogram - sinogram.mean(0, dtype=float)  # stripes would not mirror each other
    bins = sinogram.shape[1]
    axis = (bins - 1) / 2
    if math.isinf(source):
        cost, axis = _mirror_axis(sinogram, degrees, np.zeros(bins))
    else:
        # A fan's rays are sorted into parallel ones, whichever way it turns. That hardly depends on the axis.
        for _ in range(2):
            fan_angles = np.rad2deg(np.arctan((np.arange(bins) - axis) / source))
            cost, axis = min(_mirror_axis(sinogram, degrees, sign * fan_angles) for sign in (1, -1))
    return axis if cost <= turn.MIRROR_COST else None


def _mirror_axis(sinogram: np.ndarray, degrees: np.ndarray, fan_angles: np.ndarray) -> tuple[float, float]:
    """The least cost, and the axis that has it."""
    wanted = degrees[:, None] + fan_angles
    views = turn.at_angles(sinogram, degrees, wanted) if fan_angles.any() else sinogram
    costs = turn.mirror_costs(views, turn.at_angles(sinogram, degrees, wanted + 180))
    best = int(np.argmin(costs[1:-1])) + 1
    return float(costs[best]), (best + vertex(*costs[best - 1 : best + 2])) / 2


def _by_opposite_views(sinogram: np.ndarray, angles: np.ndarray, fan: bool) -> float | None:
    """A view is the mirror image, about the axis, of the view half a turn later."""
    pairs = _opposite_views(sinogram, angles, fan)
    if pairs is None:
        return None
    views, opposites = pairs

    # Mirroring takes bin i to bin 2·axis − i. Each trial leaves a quarter of the bins to compare.
    bins = sinogram.shape[1]
    doubled_axes = np.arange(bins // 4, 2 * bins - 1 - bins // 4)
    costs = []
    for doubled_axis in doubled_axes:
        overlap = np.arange(max(0, doubled_axis - bins + 1), min(bins, doubled_axis + 1))
        seen = views[:, overlap]
        mirrored = opposites[:, doubled_axis - overlap]
        costs.append((seen - mirrored).var() / (seen.var() + mirrored.var() + TINY))

    best = int(np.argmin(costs))
    if best in (0, len(costs) - 1):
        return None
    return float(doubled_axes[best] + vertex(*costs[best - 1 : best + 2])) / 2


def _opposite_views(
    sinogram: np.ndarray,
    angles: np.ndarray,
    fan: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Two stacks of profiles that mirror each other, if the scan has any."""
    if turn.is_full_turn(np.rad2deg(angles)):
        # The mean of a full turn mirrors itself, even in a fan, whose single views do not.
        mean_view = sinogram.mean(0, keepdims=True)
        return mean_view, mean_view
    opposites, misses = _nearest_opposites(angles)
    if fan or misses.min() > MOST_MISS:
        return None
    chosen = np.flatnonzero(misses < misses.min() + SAME_MISS)
    chosen = chosen[:: math.ceil(len(chosen) / MOST_VIEWS)]
    return sinogram[chosen], sinogram[opposites[chosen]]


def _nearest_opposites(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the one that is nearest to half a turn later, and by how many radians it misses that."""
    order = np.argsort(angles % (2 * np.pi))
    after = np.searchsorted(angles[order] % (2 * np.pi), (angles + np.pi) % (2 * np.pi))
    neighbours = order[np.stack([after - 1, after % len(angles)])]
    misses = abs((angles[neighbours] - angles) % (2 * np.pi) - np.pi)
    return np.take_along_axis(neighbours, misses.argmin(0)[None], 0)[0], misses.min(0)


def _sharpest_shift(sinogram: np.ndarray, degrees: np.ndarray, axis: float) -> float:
    """The shift, of a bin at most, that leaves the least of the negative arcs of a wrong axis."""
    from scipy.ndimage import gaussian_filter1d

    stride = len(degrees) // MOST_VIEWS + 1
    views = torch.from_numpy(gaussian_filter1d(sinogram[::stride], SMOOTHING)).float()
    bins = sinogram.shape[1]
    side = min(bins, MOST_SIDE)
    rows, columns = np.mgrid[:side, :side] - (side - 1) / 2
    seen = torch.from_numpy(np.hypot(rows, columns) < SEEN_RADIUS * side)

    def negative_mass(center: float) -> float:
        scan = Radon((side, side), degrees[::stride], bins, center, bin_size=side / bins)
        return -float(scan.fbp(views)[seen].clamp_max(0).sum())

    before = negative_mass(axis - 1)
    at = negative_mass(axis)
    after = negative_mass(axis + 1)
    if before - 2 * at + after > LEAST_BEND * at:
        return vertex(before, at, after)
    return 0.0
