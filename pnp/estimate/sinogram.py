"""From a CT detector's counts to a sinogram that can be trusted. Arrays are (..., views, bins)."""

import warnings

import numpy as np

from pnp.errors import InputError, InputWarning


def line_integrals(counts: np.ndarray, dark: np.ndarray | None, flat: np.ndarray) -> np.ndarray:
    """−log of the transmission of one slice. Dead pixels, and readings of no light, take their neighbours' values."""
    counts = np.asarray(counts, float)
    floor = 0 if dark is None else np.asarray(dark, float)
    gain = np.asarray(flat, float) - floor
    with np.errstate(all="ignore"):
        integrals = -np.log((counts - floor) / gain)
    valid = np.isfinite(integrals) & (gain > 0.02 * np.nanmedian(gain))
    if not valid.any(1).all():
        raise InputError("A view has no reading above the dark level; check the dark and flat fields.")
    bins = np.arange(counts.shape[1])
    return np.stack([np.interp(bins, bins[ok], view[ok]) for view, ok in zip(integrals, valid, strict=True)])


def stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each bin adds to every view, and which shows as a ring."""
    from scipy.ndimage import median_filter

    return np.median(sinogram - median_filter(sinogram, (1, 9), mode="nearest"), 0)


def is_transposed(sinogram: np.ndarray, views: int | None, slices: int = 1) -> bool:
    """Go by the number of angles where that decides; otherwise, every view must add up to about the same."""
    rows, columns = sinogram.shape[-2:]
    order = f"A stack must be (slices, views, bins), and this one has {slices} slices of {rows} views"
    if views == slices > 1 and views not in (rows, columns):
        raise InputError(f"{order}, with {views} angles; swap its first two axes.")
    if views is None and slices > 2 * rows:
        warnings.warn(f"{order}; if it holds projections, swap its first two axes.", InputWarning, stacklevel=3)
    if views is not None and views not in (rows, columns):
        raise InputError(
            f"There are {views} angles, but the sinogram has {rows} views of {columns} bins; give one angle a view."
        )
    if views is not None and rows != columns:
        transposed = views == columns
    else:
        level = abs(sinogram).mean() + 1e-30
        by_row, by_column = (sinogram.mean(axis).std() / level for axis in (-1, -2))
        transposed = bool(by_row > 0.05 and by_row > 3 * by_column)
    if transposed:
        message = f"The sinogram is taken as {rows} bins by {columns} views, and transposed."
        warnings.warn(message, InputWarning, stacklevel=3)
    return transposed


def in_degrees(angles: np.ndarray | None, sinogram: np.ndarray, fan: bool) -> np.ndarray:
    """With no angles, the views are taken as even over half a turn; for a fan, over a full one."""
    if angles is None:
        views, profiles = len(sinogram), abs(np.fft.rfft(sinogram))  # blind to mirroring and to the axis
        half, quarter = (abs(profiles[lag:] - profiles[: views - lag]).mean() for lag in (views // 2, views // 4))
        if not fan and half < 0.5 * quarter:
            message = "The views repeat halfway, as in a full turn, but half a turn is assumed; give the angles, 0:360."
            warnings.warn(message, InputWarning, stacklevel=3)
        return np.arange(views) * (360 if fan else 180) / views
    if np.ptp(angles) > 0 and abs(angles).max() <= 2 * np.pi + 1e-3:
        message = f"The angles span only {np.ptp(angles):.3g}, so they are taken as radians; give degrees."
        warnings.warn(message, InputWarning, stacklevel=3)
        return np.rad2deg(angles)
    return angles


def edge_level(sinogram: np.ndarray) -> np.ndarray:
    """The mean of the outermost bins: (views, 2)."""
    width = max(1, sinogram.shape[-1] // 100)
    return np.stack([sinogram[:, :width].mean(1), sinogram[:, -width:].mean(1)], 1)


def is_truncated(sinogram: np.ndarray) -> bool:
    """Whether the object reaches past the detector."""
    return bool(
        np.quantile(edge_level(sinogram).max(1), 0.95) > 0.08 * np.quantile(sinogram, 0.99) + 3 * noise(sinogram)
    )


def noise(sinogram: np.ndarray) -> float:
    """From third differences along the detector, which a smooth projection hardly has."""
    if sinogram.shape[-1] < 4:
        return 0.0
    rough = abs(np.diff(sinogram, 3))
    return float(np.median(rough[rough > 0]) / 0.6745 / 20**0.5) if rough.any() else 0.0


def inconsistency(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The white noise that would make the views' sums differ as they do. In an exact scan they are equal.

    Drift, scatter and beam hardening show here, though they are too smooth to look like noise.
    """
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)  # a fan's sums swing with the angle
    if len(angles) < 8 or is_truncated(sinogram):
        return 0.0
    sums = sinogram.sum(1, dtype=float)
    return float((sums - design @ np.linalg.lstsq(design, sums)[0]).std() / sinogram.shape[1] ** 0.5)
