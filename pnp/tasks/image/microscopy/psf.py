"""From the image of a bead to a PSF: no background, centred, on the stack's voxels, and no larger than it need be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy  # which loads its slower parts only when they are used
from scipy import ndimage

LEAST_SIDE = 5  # a smaller kernel was written by hand, and has no margin in which to see a background
_RIM_SHARE = 1 / 8  # of each side; the patches at the rim in which the background is measured
_FLATNESS = 0.1  # of its level, by which a background may vary; a PSF's own tails fall far faster
_STANDARD_ERRORS = 3  # what is within this many of 0 may be noise
_LEAST_CONTRAST = 0.1  # of the peak; where the rim is closer to it than this, as in a box, there is no bead
_NEGLIGIBLE_LIGHT = 1e-3  # of the sum: a background this small is left, and this much may be cropped
_HAZE_SMOOTHING = 1.5  # voxels; it cuts noise twelvefold, and light far from the focus is smoother still
_MAD_TO_SIGMA = 1.4826
_LEAST_SHIFT = 0.75  # voxels; an even side puts the middle 0.5 from `size // 2`, which is no fault
_SAME_STEP = 0.02  # relative; files round their voxels' sizes


def prepare(
    psf: np.ndarray,
    zoom: Sequence[float],
    stack_shape: Sequence[int],
) -> tuple[np.ndarray, list[str]]:
    """The 3-D `psf` as a deconvolution needs it, and a phrase for each thing that was done to it.

    `zoom` is the size of its voxels over that of the stack's, along each axis.
    A PSF that needs nothing is returned as it is.
    """
    done = []
    if min(psf.shape) >= LEAST_SIDE:
        wrapped = _wrapped_axes(psf)
        if wrapped:
            psf = np.fft.fftshift(psf, wrapped)
            done.append("moved its centre from the corner to the middle")

        level, noise = background(psf)
        if level:
            psf = _without_noise(psf - level, noise)
            done.append(f"subtracted a background of {level:.4g}")

        offset = _offset(psf)
        if any(offset):
            psf = _centred(psf, offset)
            done.append(f"centred it from {offset} voxels off along z, y and x")

    if any(abs(factor - 1) > _SAME_STEP for factor in zoom):
        psf = resampled(psf, zoom)
        done.append("resampled it to the stack's voxels")

    if done or any(np.greater(psf.shape, stack_shape)):
        smaller = cropped(psf, stack_shape)
        if smaller.shape != psf.shape:
            psf = smaller
            done.append(f"cropped it to {'×'.join(map(str, psf.shape))}")
    return psf, done


def resampled(psf: np.ndarray, zoom: Sequence[float]) -> np.ndarray:
    """On voxels `zoom` times smaller. Each gets the light that falls in it, so a coarser grid aliases nothing."""
    for axis, factor in enumerate(zoom):
        if abs(factor - 1) <= _SAME_STEP:
            continue
        side = psf.shape[axis]
        edges = np.arange(side + 1) - side // 2 - 0.5
        light_before = np.insert(psf.cumsum(axis), 0, 0, axis)
        reach = int(np.ceil(-edges[0] * factor - 0.5))
        new_edges = (np.arange(-reach, reach + 2) - 0.5) / factor
        # A monotone curve, so that no voxel's light comes out negative.
        curve = scipy.interpolate.PchipInterpolator(edges, light_before, axis)
        psf = np.diff(curve(new_edges.clip(edges[0], edges[-1])), axis=axis)
    return psf


def cropped(psf: np.ndarray, stack_shape: Sequence[int]) -> np.ndarray:
    """Without its dark margins, and without what is too far out to carry light from one voxel to another."""
    window = []
    for axis, stack_side in enumerate(stack_shape):
        centre = psf.shape[axis] // 2
        distances = abs(np.arange(psf.shape[axis]) - centre)
        light_within = np.bincount(distances, _profile(abs(psf), axis)).cumsum()
        enough = (1 - _NEGLIGIBLE_LIGHT / psf.ndim) * light_within[-1]
        reach = min(int(np.searchsorted(light_within, enough)), stack_side - 1)
        # One slice would be taken for a 2-D kernel.
        reach = min(max(reach, 1), centre)
        window.append(slice(centre - reach, centre + reach + 1))
    return psf[tuple(window)]


def _profile(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)


def _bright(psf: np.ndarray, mode: str) -> tuple[np.ndarray, np.ndarray]:
    """The PSF smoothed, so that a hot pixel is not its peak; and where that is above half its height."""
    smooth = ndimage.gaussian_filter(psf, 1, mode=mode)
    return smooth, smooth >= (smooth.max() + smooth.min()) / 2


def _peak(values: np.ndarray) -> tuple[int, ...]:
    return tuple(int(index) for index in np.unravel_index(values.argmax(), values.shape))


def _wrapped_axes(psf: np.ndarray) -> list[int]:
    """Those along which the core is split between the two ends, as an FFT wants it."""
    smooth, bright = _bright(psf, "wrap")
    peak = _peak(smooth)
    axes = []
    for axis, side in enumerate(psf.shape):
        line: Any = (*peak[:axis], slice(None), *peak[axis + 1 :])
        light = psf[line] - psf.min()
        is_at_an_end = peak[axis] in (0, side - 1) and not bright[line][side // 2]
        # A bead that merely lies at one end leaves the other dark.
        sides_of_peak = light[peak[axis] - 1], light[(peak[axis] + 1) % side]
        if is_at_an_end and min(sides_of_peak) >= max(sides_of_peak) / 4:
            axes.append(axis)
    return axes


def background(psf: np.ndarray) -> tuple[float, float]:
    """The level of an even background, or 0 if there is none; and the noise on it.

    Out of focus a widefield PSF fills the frame, and that light is no background. So only the rim
    of the slices next to the focus is looked at.
    """
    smooth, _ = _bright(psf, "nearest")
    focus = _peak(smooth)[0]
    slices = psf[max(focus - 1, 0) : focus + 2]
    rows, columns = (_thirds_of_rim(side) for side in psf.shape[1:])
    corners = [slices[:, row, column] for row in rows[::2] for column in columns[::2]]
    edges = [slices[:, row, columns[1]] for row in rows[::2]] + [slices[:, rows[1], column] for column in columns[::2]]

    values = np.concatenate(corners, axis=None)
    level = float(np.median(values))
    noise = _MAD_TO_SIGMA * float(np.median(abs(values - level)))
    uncertainty = _STANDARD_ERRORS * noise / np.sqrt(corners[0].size)
    # The median patch, since a bead that is off centre may lie in one.
    edge_level = np.median([np.median(patch) for patch in edges])
    is_even = abs(edge_level - level) <= _FLATNESS * abs(level) + uncertainty
    is_there = abs(level) > uncertainty and abs(level) * psf.size > _NEGLIGIBLE_LIGHT * abs(psf.sum())
    has_bead = psf.max() - level > _LEAST_CONTRAST * psf.max()
    if is_even and is_there and has_bead:
        return level, noise
    return 0.0, noise


def _thirds_of_rim(side: int) -> tuple[slice, slice, slice]:
    """Patches at the start, in the middle and at the end of a side."""
    width = max(int(_RIM_SHARE * side), 1)
    middle = (side - width) // 2
    return slice(width), slice(middle, middle + width), slice(side - width, side)


def _without_noise(psf: np.ndarray, noise: float) -> np.ndarray:
    """Not negative. Merely clipped, the noise would leave a new background, so faint parts are smoothed first."""
    is_faint = ndimage.uniform_filter(psf, 3) < _STANDARD_ERRORS * noise
    weights = ndimage.gaussian_filter(is_faint.astype(float), _HAZE_SMOOTHING)
    sums = ndimage.gaussian_filter(psf * is_faint, _HAZE_SMOOTHING)
    return np.divide(sums, weights, out=psf.copy(), where=is_faint).clip(0)


def _offset(psf: np.ndarray) -> tuple[int, ...]:
    """From index `size // 2` to the middle of the brightest spot, in whole voxels."""
    smooth, bright = _bright(psf, "nearest")
    spots, _ = ndimage.label(bright)
    core = spots == spots[_peak(smooth)]
    offset = np.argwhere(core).mean(axis=0) - np.array(psf.shape) // 2
    return tuple(round(step) if abs(step) > _LEAST_SHIFT else 0 for step in offset.tolist())


def _centred(psf: np.ndarray, offset: Sequence[int]) -> np.ndarray:
    """Padded on the short side, so that no light is lost."""
    margins = []
    for side, step in zip(psf.shape, offset, strict=True):
        before = side // 2 + step
        after = side - 1 - before
        margins.append((max(after - before, 0), max(before - after, 0)))
    return np.pad(psf, margins)
