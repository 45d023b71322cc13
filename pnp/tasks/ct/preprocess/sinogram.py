"""From a CT detector's counts to a sinogram that can be trusted. Arrays are (..., views, bins)."""

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.tasks.ct.geometry.turn import guessed_angles

# Derived: the median of |x| for a unit Gaussian, and the norm of the third difference [1 −3 3 −1].
GAUSSIAN_MEDIAN = 0.6745
THIRD_DIFFERENCE_GAIN = 20**0.5

# The rest are judgements.
DEAD_GAIN = 0.02  # of the median gain; a pixel with less gives only noise
DARK_SIGMAS = 3  # of the dark field's noise; a lower count may be no photon at all
STRIPE_WINDOW = 9  # bins; its median passes over stripes up to four bins wide

# Every view adds up to about the same. Rows are not views if their sums vary by both of these:
UNEVEN_SUMS = 0.05  # of the mean level
UNEVEN_RATIO = 3  # times as much as the columns' sums
AIRY_ENDS = 0.1  # of the mean level; if the first and last columns are so much lower, they are air and not views

MOST_RADIANS = 2 * np.pi + 1e-3  # a full turn, as a file may have rounded it

EDGE_PARTS = 100  # an edge is the outermost of this many parts of the detector
# An object is truncated if enough views have an edge well above air.
CUT_VIEWS_QUANTILE = 0.95
THICKEST_QUANTILE = 0.99  # not the largest value, which may be a fault
CUT_SHARE = 0.08  # of the thickest rays; air that is only badly calibrated stays below it
CUT_SIGMAS = 3
PAST_THE_END = 1.0  # bins, from the middle of the last one

COARSE_BINS = 8  # about the size of the marks that a network makes of noise

MOST_SAMPLES = 2**17

LEAST_VIEWS = 8  # to say anything from sums to which three terms are fitted


def logged(counts: np.ndarray, dark: np.ndarray | None, flat: np.ndarray) -> np.ndarray:
    """−log of one slice's transmission. It is infinite where no photon came, and NaN at a pixel with no gain."""
    dark = np.asarray(0 if dark is None else dark, counts.dtype)
    gain = np.broadcast_to(np.asarray(flat, counts.dtype) - dark, counts.shape[-1:])
    signal = counts - dark
    works = gain > DEAD_GAIN * max(np.median(np.nan_to_num(gain)), 0)
    # Readings below the dark field show how far its noise also reaches above it.
    below = signal[(signal < 0) & works]
    dark_noise = 0.0
    if below.size:
        dark_noise = min(-np.median(below) / GAUSSIAN_MEDIAN, DEAD_GAIN * np.median(gain[works]) / DARK_SIGMAS)
    with np.errstate(all="ignore"):
        integrals = -np.log(signal / gain)
    integrals[signal <= DARK_SIGMAS * dark_noise] = np.inf
    integrals[:, ~works] = np.nan
    return integrals


def line_integrals(counts: np.ndarray, dark: np.ndarray | None, flat: np.ndarray) -> np.ndarray:
    """−log of one slice's transmission. Dead pixels and empty readings take their neighbours'."""
    integrals = logged(np.asarray(counts, float), dark, flat)
    return bridged(integrals, ~np.isfinite(integrals))


def bridged(sinogram: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """With each faulty value taken from its neighbours in the view. A view with no valid value is zero."""
    result = sinogram.copy()
    bins = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(faulty.any(1)):
        valid = ~faulty[view]
        result[view] = 0
        if valid.any():
            result[view] = np.interp(bins, bins[valid], sinogram[view, valid])
    return result


def stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each bin adds to every view, and which shows as a ring."""
    from scipy.ndimage import median_filter

    smooth = median_filter(sinogram, (1, STRIPE_WINDOW), mode="nearest")
    return np.median(sinogram - smooth, axis=0)


def is_transposed(sinogram: np.ndarray, views: int | None, shape: tuple[int, ...] | None = None) -> bool:
    """Whether the rows are bins: by the number of `views` where that decides, or else by sums.

    `shape` is that of the whole, if `sinogram` is only a sample.
    """
    rows, columns = shape or sinogram.shape
    if views not in (None, rows, columns):
        raise InputError(
            f"There are {views} angles, but the sinogram has {rows} views of {columns} bins; give one angle a view.",
        )

    count_decides = views is not None and rows != columns
    transposed = views == columns if count_decides else _rows_are_uneven(sinogram)
    if transposed:
        message = f"The sinogram is taken as {rows} bins by {columns} views, and transposed."
        note("transposed", message)
    return transposed


def _rows_are_uneven(sinogram: np.ndarray) -> bool:
    level = abs(sinogram).mean()
    if sinogram.mean() - sinogram[:, [0, -1]].mean() > AIRY_ENDS * level:
        return False
    row_spread = sinogram.mean(-1).std()
    column_spread = sinogram.mean(-2).std()
    return bool(row_spread > UNEVEN_SUMS * level and row_spread > UNEVEN_RATIO * column_spread)


def in_degrees(angles: np.ndarray | None, sinogram: np.ndarray, fan: bool) -> np.ndarray:
    """With no angles, they are found from the way the views repeat."""
    if angles is None:
        return guessed_angles(sinogram, fan, noise(sinogram))
    span = np.ptp(angles)
    if span > 0 and abs(angles).max() <= MOST_RADIANS:
        message = f"The angles span only {span:.3g}, so they are taken as radians; give degrees."
        note("radians", message)
        return np.rad2deg(angles)
    return angles


def edge_level(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the outermost bins: (views, 2)."""
    width = max(1, sinogram.shape[-1] // EDGE_PARTS)
    left = sinogram[:, :width].mean(1)
    right = sinogram[:, -width:].mean(1)
    return np.stack([left, right], axis=1)


def is_truncated(sinogram: np.ndarray) -> bool:
    """Whether the object reaches past the detector."""
    return bool(cut_ends(sinogram).any())


def cut_ends(sinogram: np.ndarray) -> np.ndarray:
    """Whether it reaches past the first bin, and past the last."""
    edges = np.quantile(level_past_ends(sinogram), CUT_VIEWS_QUANTILE, axis=0)
    return edges > cut_level(sinogram)


def level_past_ends(sinogram: np.ndarray) -> np.ndarray:
    """About what each view holds just past the detector's ends: (views, 2).

    Towards a smooth outline, the square of a chord falls in a straight line. So that of an object which just fits
    reaches 0 at the end, however high its last bins are.
    """
    if sinogram.shape[1] < 2:
        return edge_level(sinogram)
    last, before = (sinogram[:, ends].clip(min=0).astype(float) ** 2 for ends in ([0, -1], [1, -2]))
    continued = np.sqrt(np.maximum(last - PAST_THE_END * (before - last), 0))
    return np.minimum(edge_level(sinogram), continued)


def cut_level(sinogram: np.ndarray) -> float:
    """An edge above this is matter."""
    thickest = float(np.quantile(some_views(sinogram), THICKEST_QUANTILE))
    return CUT_SHARE * thickest + CUT_SIGMAS * noise(sinogram)


def noise(sinogram: np.ndarray, weights: np.ndarray | None = None) -> float:
    """σ, from third differences along the detector, which a smooth projection hardly has. It is that at weight 1."""
    if sinogram.shape[-1] < 4:
        return 0.0
    roughness = abs(np.diff(some_views(sinogram), n=3))
    if weights is not None:
        roughness = roughness * some_views(weights)[..., 1:-2]
    if not roughness.any():
        return 0.0
    typical = np.median(roughness[roughness > 0])  # exact zeros are padding, or clipped air
    return float(typical / GAUSSIAN_MEDIAN / THIRD_DIFFERENCE_GAIN)


def coarseness(sinogram: np.ndarray, weights: np.ndarray | None = None) -> float:
    """How much stronger the noise is over a few bins than from one bin to the next: 1 if it is white.

    A scintillator spreads each photon over several bins, but never over views. So differences between
    the views, which must be close and in order, leave that noise and little of the object.
    """
    views, bins = sinogram.shape
    if views < LEAST_VIEWS or bins < 4 * COARSE_BINS:
        return 1.0
    changes = np.diff(sinogram, n=3, axis=0)
    if weights is not None:
        changes = changes * weights[1:-2]
    fine = noise(changes)
    groups = changes[:, : bins - bins % COARSE_BINS].reshape(len(changes), -1, COARSE_BINS)
    coarse = noise(groups.sum(-1)) / COARSE_BINS**0.5
    return coarse / fine if fine else 1.0


def inconsistency(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The white noise that would make the views' sums differ as they do. `angles` are in radians.

    In an exact scan the sums are equal. Drift, scatter and beam hardening show here, though they
    are too smooth to look like noise.
    """
    if len(angles) < LEAST_VIEWS or is_truncated(sinogram):
        return 0.0
    sums = sinogram.sum(1, dtype=float)
    # A fan's sums swing with the angle, so that much is fitted and left out.
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    swing = design @ np.linalg.lstsq(design, sums)[0]
    return float((sums - swing).std() / sinogram.shape[1] ** 0.5)


def running_median(values: np.ndarray, width: int) -> np.ndarray:
    """Along each row. Reflected ends keep a fault in the last bin from outvoting its neighbours."""
    from pnp.native import medians  # Numba is slow to import, and most commands never need it

    half = width // 2
    padded = np.pad(values.astype(np.result_type(values, np.float32), copy=False), ((0, 0), (half, half)), "reflect")
    result = np.empty(values.shape, padded.dtype)
    medians.running_median(np.ascontiguousarray(padded), result)
    return result


def some_views(sinogram: np.ndarray) -> np.ndarray:
    """Enough for a median or a quantile."""
    return sinogram[:: sinogram.size // MOST_SAMPLES + 1]


def mirrored(profile: np.ndarray, center: float) -> np.ndarray:
    """About the axis, to the nearest bin; zero where that is off the detector."""
    opposite = round(2 * center) - np.arange(len(profile))
    is_seen = (opposite >= 0) & (opposite < len(profile))
    return np.where(is_seen, profile[opposite.clip(0, len(profile) - 1)], 0)
