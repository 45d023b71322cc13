"""CT scans: sinograms, or raw counts with their dark and flat fields."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.angles import as_angles
from pnp.io.arrays import CONTAINERS, choose, open_arrays
from pnp.io.detect import detect
from pnp.io.images import grey, open_stack
from pnp.io.limits import MAX_PIXELS, check_size, check_views, size_text
from pnp.io.paths import Spec, split_spec
from pnp.io.picture import Picture
from pnp.io.stored import Arrays, Stored

Raw = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]

_USUAL_NAMES = ("exchange/data", "sinogram", "sino")
_STRAY_DEVIATIONS = 9  # median absolute ones: 6σ, which Gaussian noise all but never reaches


@dataclass
class Scan:
    """A scan whose slices are read on demand; `open_scan` makes one.

    Parameters
    ----------
    slices : int
        How many there are.
    raw : callable
        ``raw(i)`` gives slice i uncorrected, as floats: the data (views, bins), the dark field
        (bins,) and the flat field (bins,). A field that the file lacks is None.
    angles : ndarray, optional
        One for each view, in degrees.
    source_distance : float, optional
        From the source to the axis, in the file's own unit of length.
    detector_distance : float, optional
        From the source to the detector, in the same unit.
    bin_size : float, optional
        The width of a bin on the detector, in the same unit.

    Examples
    --------
    >>> scan = Scan(slices=1, raw=lambda i: (np.zeros((90, 64)), None, None))
    >>> data, dark, flat = scan.raw(0)
    >>> data.shape
    (90, 64)
    """

    slices: int
    raw: Callable[[int], Raw]
    angles: np.ndarray | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    bin_size: float | None = None


@contextmanager
def open_scan(spec: Spec) -> Iterator[Scan]:
    """Open a CT scan, with whatever geometry its file records.

    Parameters
    ----------
    spec : str or Path
        Data Exchange HDF5, a Helsinki .mat struct, or any image or array of (views, bins) or
        (slices, views, bins). ``FILE:name`` picks one array of several.

    Yields
    ------
    Scan
        Its slices can be read until the block ends.

    Raises
    ------
    InputError
        If the file is damaged, over a limit, or no scan.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/a.npz", sinogram=np.ones((2, 3, 8)), angles=[0, 60, 120])
    ...     with open_scan(f"{folder}/a.npz") as scan:
    ...         print(scan.slices, scan.raw(1)[0].shape, scan.angles.tolist())
    2 (3, 8) [0.0, 60.0, 120.0]
    """
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        with open_arrays(path) as arrays:
            yield _from_arrays(path, arrays, choose(path, arrays, name, _USUAL_NAMES))
    else:
        with open_stack(spec) as picture:
            yield _from_picture(path, picture)


def _from_picture(path: Path, picture: Picture) -> Scan:
    if picture.time_lapse:
        raise InputError(f"{path} has both time and depth; save each frame's scan in a file of its own.")
    stack = picture.pixels
    if not picture.stack:
        stack = stack[None]
    _check_sinogram(path, stack, stack.shape[1:3])

    def raw(index: int) -> Raw:
        values = stack[index]
        if values.ndim > 2:
            values = grey(values, path)
        return _as_floats(values), None, None

    return Scan(len(stack), raw)


def _from_arrays(path: Path, arrays: Arrays, name: str) -> Scan:
    data = arrays[name]
    group, _, leaf = name.rpartition("/")

    def beside(*fields: str) -> Stored | None:
        """The first of `fields` that stands in the data's own group."""
        for field in fields:
            key = f"{group}/{field}".lstrip("/")
            if key in arrays:
                return arrays[key]
        return None

    source_distance = _length(beside("parameters/distanceSourceOrigin"))
    _check_axes(path, data, has_point_source=bool(source_distance))
    dark = flat = None
    slice_axis = 0
    if leaf == "data":
        dark = beside("data_dark")
        flat = beside("data_white")
        if group.startswith("exchange") or flat is not None:
            slice_axis = 1  # Data Exchange stores projections: (views, slices, bins)
    stack = _Sinograms(data, _slice_axis(data, slice_axis))
    _check_sinogram(path, data, (stack.views, stack.bins))

    def raw(index: int) -> Raw:
        index = range(stack.slices)[index]
        return stack.read(index), stack.mean_frame(dark, index), stack.mean_frame(flat, index)

    return Scan(
        stack.slices,
        raw,
        angles=_degrees(path, beside("theta", "angles", "parameters/angles")),
        source_distance=source_distance,
        detector_distance=_length(beside("parameters/distanceSourceDetector")),
        # "Post" is after binning.
        bin_size=_length(beside("parameters/pixelSizePost", "parameters/pixelSize")),
    )


class _Sinograms:
    """An array of one sinogram, or of several along `slice_axis`, which is 0 or 1."""

    def __init__(self, data: Stored, slice_axis: int) -> None:
        self._data = data
        self._slice_axis = slice_axis
        self.slices = 1
        self.views = data.shape[0]
        self.bins = data.shape[-1]
        if data.ndim == 3:
            self.slices = data.shape[slice_axis]
            self.views = data.shape[1 - slice_axis]

    def read(self, index: int) -> np.ndarray:
        if self._data.ndim == 3:
            return _as_floats(_take(self._data, index, self._slice_axis))
        return _as_floats(np.asarray(self._data))

    def mean_frame(self, frames: Stored | None, index: int) -> np.ndarray | None:
        """The dark or flat field of one slice, as (bins,)."""
        if frames is None:
            return None
        axis = None  # along which `frames` counts slices
        if frames.ndim == 3:
            axis = _slice_axis(frames, self._slice_axis)
        elif frames.ndim == 2 and self._data.ndim == 3:  # a single frame
            axis = 0
        slices = 1
        if axis is not None:
            slices = frames.shape[axis]
        if frames.shape[-1:] != (self.bins,) or slices != self.slices:
            raise InputError(
                f"{frames.path} has dark or flat frames of {size_text(frames.shape)} for data of "
                f"{size_text(self._data.shape)}; crop them alike.",
            )
        if axis is None:
            return _robust_mean(np.asarray(frames).reshape(-1, self.bins))
        return _robust_mean(_take(frames, index, axis).reshape(-1, self.bins))


def _take(array: Stored, index: int, axis: int) -> np.ndarray:
    return array[(slice(None),) * axis + (index,)]


def _slice_axis(array: Stored, default: int) -> int:
    """In Data Exchange's `axes` attribute, y counts the slices."""
    axes = str(array.attrs.get("axes", ""))
    if "y:theta" in axes:
        return 0
    if re.search(r"theta\w*:y", axes):
        return 1
    return default


def _length(array: Stored | None) -> float | None:
    if array is None:
        return None
    return float(np.asarray(array).flat[0])


def _degrees(path: Path, array: Stored | None) -> np.ndarray | None:
    if array is None:
        return None
    angles = as_angles(path, array)
    if "rad" in str(array.attrs.get("units", "")).lower():
        return np.degrees(angles)
    return angles


def _check_axes(path: Path, data: Stored, *, has_point_source: bool) -> None:
    found = f"{path} holds an array of {size_text(data.shape)} values"
    if has_point_source and data.ndim != 2:
        raise InputError(f"{found}; save the cone beam's central slice.")
    if data.ndim not in (2, 3):
        raise InputError(f"{found}; save (views, bins) or (slices, views, bins).")


def _check_sinogram(path: Path, data: Any, shape: tuple[int, ...]) -> None:
    if data.dtype.kind == "c":
        raise InputError(f"{path} holds complex values, which no CT scan has; give a real sinogram.")
    check_views(path, shape[0])
    check_size(path, shape, MAX_PIXELS)


def _as_floats(values: np.ndarray) -> np.ndarray:
    """So that subtracting the dark field from counts cannot wrap round."""
    return values.astype(np.result_type(values.dtype, np.float32))


def _robust_mean(frames: np.ndarray) -> np.ndarray:
    """The mean of (frames, bins), less stray hits. A median is noisier, and makes rings."""
    frames = _as_floats(frames)
    values = np.ma.masked_invalid(frames)
    deviation = np.ma.abs(values - np.ma.median(values, axis=0))
    spread = np.ma.median(deviation, axis=0)
    # A few frames give a poor estimate in any one bin.
    spread = np.ma.maximum(spread, np.ma.median(spread))
    kept = np.ma.masked_where(deviation > _STRAY_DEVIATIONS * spread, values)
    return kept.mean(axis=0).filled(0).astype(frames.dtype)
