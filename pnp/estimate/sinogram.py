"""From a CT detector's counts to a sinogram that can be trusted. Arrays are (..., views, bins)."""

import warnings

import numpy as np

from pnp.errors import InputError, InputWarning

# Derived: the median of |x| for a unit Gaussian, and the norm of the third difference [1 −3 3 −1].
GAUSSIAN_MEDIAN = 0.6745
THIRD_DIFFERENCE_GAIN = 20**0.5

# The rest are judgements.
DEAD_GAIN = 0.02  # of the median gain; a pixel with less gives only noise
STRIPE_WINDOW = 9  # bins; its median passes over stripes up to four bins wide

MOST_SLICES_PER_VIEW = 2  # a stack with more is likely to be projections
# Every view adds up to about the same. Rows are not views if their sums vary by both of these:
UNEVEN_SUMS = 0.05  # of the mean level
UNEVEN_RATIO = 3  # times as much as the columns' sums

REPEAT_SHARE = 0.5  # views repeat if those half a scan apart differ this much less than at a quarter
MOST_RADIANS = 2 * np.pi + 1e-3  # a full turn, as a file may have rounded it

EDGE_PARTS = 100  # an edge is the outermost of this many parts of the detector
# An object is cut off if enough views have an edge well above air.
CUT_VIEWS_QUANTILE = 0.95
THICKEST_QUANTILE = 0.99  # not the largest value, which may be a fault
CUT_SHARE = 0.08  # of the thickest rays; air that is only badly calibrated stays below it
CUT_SIGMAS = 3

LEAST_VIEWS = 8  # to say anything from sums to which three terms are fitted


def line_integrals(counts: np.ndarray, dark: np.ndarray | None, flat: np.ndarray) -> np.ndarray:
    """−log of one slice's transmission. Dead pixels and empty readings take their neighbours'."""
    counts = np.asarray(counts, float)
    dark = np.asarray(0 if dark is None else dark, float)
    gain = np.asarray(flat, float) - dark
    with np.errstate(all="ignore"):
        integrals = -np.log((counts - dark) / gain)
    valid = np.isfinite(integrals) & (gain > DEAD_GAIN * np.nanmedian(gain))
    if not valid.any(axis=1).all():
        raise InputError(
            "A view has no reading above the dark level; check the dark and flat fields.",
        )

    bins = np.arange(counts.shape[1])
    for view, usable in zip(integrals, valid, strict=True):
        view[:] = np.interp(bins, bins[usable], view[usable])
    return integrals


def stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each bin adds to every view, and which shows as a ring."""
    from scipy.ndimage import median_filter

    smooth = median_filter(sinogram, (1, STRIPE_WINDOW), mode="nearest")
    return np.median(sinogram - smooth, axis=0)


def is_transposed(sinogram: np.ndarray, views: int | None, slices: int = 1) -> bool:
    """Whether the rows are bins: by the number of `views` where that decides, or else by sums."""
    rows, columns = sinogram.shape[-2:]
    order = f"A stack must be (slices, views, bins), and this one has {slices} slices of {rows} views"
    if views is None:
        if slices > MOST_SLICES_PER_VIEW * rows:
            message = f"{order}; if it holds projections, swap its first two axes."
            warnings.warn(message, InputWarning, stacklevel=3)
    elif views not in (rows, columns):
        if views == slices and slices > 1:
            raise InputError(f"{order}, with {views} angles; swap its first two axes.")
        raise InputError(
            f"There are {views} angles, but the sinogram has {rows} views of {columns} bins; give one angle a view.",
        )

    count_decides = views is not None and rows != columns
    transposed = views == columns if count_decides else _rows_are_uneven(sinogram)
    if transposed:
        message = f"The sinogram is taken as {rows} bins by {columns} views, and transposed."
        warnings.warn(message, InputWarning, stacklevel=3)
    return transposed


def _rows_are_uneven(sinogram: np.ndarray) -> bool:
    level = abs(sinogram).mean()
    row_spread = sinogram.mean(-1).std()
    column_spread = sinogram.mean(-2).std()
    return bool(row_spread > UNEVEN_SUMS * level and row_spread > UNEVEN_RATIO * column_spread)


def in_degrees(angles: np.ndarray | None, sinogram: np.ndarray, fan: bool) -> np.ndarray:
    """With no angles, the views are taken as even over half a turn; for a fan, over a full one."""
    views = len(sinogram)
    if angles is None and fan:
        return np.arange(views) * 360 / views
    if angles is None:
        if _repeats_halfway(sinogram):
            message = "The views repeat halfway, as in a full turn, but half a turn is assumed; give the angles, 0:360."
            warnings.warn(message, InputWarning, stacklevel=3)
        return np.arange(views) * 180 / views
    span = np.ptp(angles)
    if span > 0 and abs(angles).max() <= MOST_RADIANS:
        message = f"The angles span only {span:.3g}, so they are taken as radians; give degrees."
        warnings.warn(message, InputWarning, stacklevel=3)
        return np.rad2deg(angles)
    return angles


def _repeats_halfway(sinogram: np.ndarray) -> bool:
    views = len(sinogram)
    profiles = abs(np.fft.rfft(sinogram))  # blind to mirroring and to the axis

    def difference(lag: int) -> float:
        return abs(profiles[lag:] - profiles[: views - lag]).mean()

    return difference(views // 2) < REPEAT_SHARE * difference(views // 4)


def edge_level(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the outermost bins: (views, 2)."""
    width = max(1, sinogram.shape[-1] // EDGE_PARTS)
    left = sinogram[:, :width].mean(1)
    right = sinogram[:, -width:].mean(1)
    return np.stack([left, right], axis=1)


def is_truncated(sinogram: np.ndarray) -> bool:
    """Whether the object reaches past the detector."""
    edge = np.quantile(edge_level(sinogram).max(1), CUT_VIEWS_QUANTILE)
    thickest = np.quantile(sinogram, THICKEST_QUANTILE)
    return bool(edge > CUT_SHARE * thickest + CUT_SIGMAS * noise(sinogram))


def noise(sinogram: np.ndarray) -> float:
    """σ, from third differences along the detector, which a smooth projection hardly has."""
    if sinogram.shape[-1] < 4:
        return 0.0
    roughness = abs(np.diff(sinogram, n=3))
    if not roughness.any():
        return 0.0
    typical = np.median(roughness[roughness > 0])  # exact zeros are padding, or clipped air
    return float(typical / GAUSSIAN_MEDIAN / THIRD_DIFFERENCE_GAIN)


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
