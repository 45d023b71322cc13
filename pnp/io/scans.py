"""CT scans and their angles."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, Arrays, choose, is_matrix, open_arrays
from pnp.io.detect import detect
from pnp.io.images import grey, open_stack, read_image
from pnp.io.limits import MAX_PIXELS, MAX_VIEWS, check_size, size_text
from pnp.io.paths import Spec, split_spec
from pnp.io.picture import Stored
from pnp.io.text import read_table

Raw = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


@dataclass
class Scan:
    """A scan whose slices are read on demand. Lengths are in the file's own unit."""

    slices: int
    raw: Callable[[int], Raw]  # one slice, uncorrected: data (views, bins), dark (bins,) and flat (bins,)
    angles: np.ndarray | None = None  # degrees
    source_distance: float | None = None  # source to axis
    detector_distance: float | None = None  # source to detector
    bin_size: float | None = None


def read_angles(spec: Spec, views: int) -> np.ndarray:
    """Angles from a file, as written there, or from `START:STOP` or `START:STOP:STEP`. STOP is excluded."""
    text = str(spec).strip()
    if re.fullmatch(r"[-+\d.,eE\s]*(:[-+\d.,eE\s]*)+", text) and not os.path.exists(text):
        return _angle_range(text, views)
    path, name = split_spec(spec)
    kind = detect(path)
    if kind == "text" and name is None:
        return _angle_list(spec, read_table(path, column=True))
    if kind not in CONTAINERS:
        return _angle_list(spec, read_image(spec).pixels)
    with open_arrays(path) as arrays:
        name = choose(path, arrays, name, ("angles", "theta"), lambda a: not is_matrix(a) and math.prod(a.shape) > 1)
        return _angle_list(spec, arrays[name])


def _angle_range(text: str, views: int) -> np.ndarray:
    try:
        numbers = [float(word) for word in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) not in (2, 3) or not math.isfinite(numbers[1] - numbers[0]) or numbers[0] == numbers[1]:
        raise InputError(f"{text} is not a range of angles; write START:STOP or START:STOP:STEP, as in 0:180:1.5.")
    start, stop, *step = numbers
    if not step:
        _check_views(text, views)
        return np.linspace(start, stop, views, endpoint=False)
    count = (stop - start) / step[0] - 1e-9 if step[0] else 0  # 0:2.1:0.7 has three angles, despite rounding
    if count < 1:  # also MATLAB's order, 0:1:179
        raise InputError(f"{text} does not step from {start:g} to {stop:g}; write START:STOP:STEP, as in 0:180:1.5.")
    _check_views(text, count)
    return start + step[0] * np.arange(math.ceil(count))


def _angle_list(source: object, array: Any) -> np.ndarray:
    if is_matrix(array) or array.dtype.kind == "c":
        raise InputError(f"{source} holds {size_text(array.shape)} values; give the angles as one real row or column.")
    _check_views(source, math.prod(array.shape))
    angles = np.asarray(array, np.float64).ravel()
    if not np.isfinite(angles).all():
        raise InputError(f"{source} holds angles that are NaN or infinite; correct them.")
    return angles


def _check_views(source: object, views: float) -> None:
    if views > MAX_VIEWS:
        raise InputError(f"{source} is over the limit of {MAX_VIEWS:,} views; use fewer.")


@contextmanager
def open_scan(spec: Spec) -> Iterator[Scan]:
    """Open Data Exchange HDF5, a Helsinki struct, or sinograms as (views, bins) or (slices, views, bins)."""
    path, name = split_spec(spec)
    with ExitStack() as files:
        if detect(path) in CONTAINERS:
            arrays = files.enter_context(open_arrays(path))
            scan = _from_arrays(path, arrays, choose(path, arrays, name, ("exchange/data", "sinogram", "sino")))
        else:
            picture = files.enter_context(open_stack(spec))
            stack = picture.pixels if picture.stack else picture.pixels[None]
            _check_sinogram(path, stack, stack.shape[1:3])
            scan = Scan(len(stack), lambda i: (_real(grey(stack[i], path) if stack.ndim > 3 else stack[i]), None, None))
        yield scan


def _from_arrays(path: Path, arrays: Arrays, name: str) -> Scan:
    data = arrays[name]
    group, _, leaf = name.rpartition("/")

    def beside(*fields: str) -> Stored | None:
        return next((arrays[key] for field in fields if (key := f"{group}/{field}".lstrip("/")) in arrays), None)

    def length(*fields: str) -> float | None:
        value = beside(*(f"parameters/{field}" for field in fields))
        return None if value is None else float(np.asarray(value).flat[0])

    dark, flat = (beside("data_dark"), beside("data_white")) if leaf == "data" else (None, None)
    source_distance = length("distanceSourceOrigin")
    if data.ndim != 2 and (data.ndim != 3 or source_distance):
        mend = (
            "save the cone beam's central slice" if source_distance else "save (views, bins) or (slices, views, bins)"
        )
        raise InputError(f"{path} holds an array of {size_text(data.shape)} values; {mend}.")
    # Data Exchange stores projections, (views, slices, bins), unless its `axes` attribute says otherwise.
    exchange = leaf == "data" and (group.startswith("exchange") or flat is not None)
    axis = _slice_axis(data, 1 if exchange else 0)
    slices, bins = data.shape[axis] if data.ndim == 3 else 1, data.shape[-1]
    _check_sinogram(path, data, (data.shape[1 - axis], bins) if data.ndim == 3 else data.shape)

    def frames(array: Stored | None, i: int) -> np.ndarray | None:
        if array is None:
            return None
        along = _slice_axis(array, axis) if array.ndim == 3 else 0
        per_slice = array.ndim == 3 or (array.ndim == 2 and data.ndim == 3)
        if array.shape[-1:] != (bins,) or (array.shape[along] if per_slice else 1) != slices:
            raise InputError(
                f"{path} has dark or flat frames of {size_text(array.shape)} for data of {size_text(data.shape)}; "
                "crop them alike."
            )
        return _robust_mean(_real(array[(slice(None),) * along + (i,)] if per_slice else array[()]).reshape(-1, bins))

    def raw(i: int) -> Raw:
        i = range(slices)[i]
        return (
            _real(data[(slice(None),) * axis + (i,)] if data.ndim == 3 else data[()]),
            frames(dark, i),
            frames(flat, i),
        )

    angles = None
    if (theta := beside("theta", "angles", "parameters/angles")) is not None:
        angles = _angle_list(path, theta)
        if "rad" in str(theta.attrs.get("units", "")).lower():
            angles = np.degrees(angles)
    bin_size = length("pixelSizePost", "pixelSize")  # "Post" is after binning
    return Scan(slices, raw, angles, source_distance, length("distanceSourceDetector"), bin_size)


def _slice_axis(array: Stored, default: int) -> int:
    order = re.search(r"(y:theta)|theta\w*:y", str(array.attrs.get("axes", "")))
    return default if order is None else 0 if order[1] else 1


def _check_sinogram(path: Path, data: Any, shape: tuple[int, ...]) -> None:
    if data.dtype.kind == "c":
        raise InputError(f"{path} holds complex values, which no CT scan has; give a real sinogram.")
    _check_views(path, shape[0])
    check_size(path, shape, MAX_PIXELS)


def _real(values: np.ndarray) -> np.ndarray:
    """Counts become floats, so that subtracting the dark field cannot wrap round."""
    return values.astype(np.result_type(values.dtype, np.float32))


def _robust_mean(frames: np.ndarray) -> np.ndarray:
    """The mean over frames, less stray hits. A median would reject those too, but is noisier, and makes rings."""
    values = np.ma.masked_invalid(frames)
    deviation = np.ma.abs(values - np.ma.median(values, axis=0))
    spread = np.ma.median(deviation, axis=0)
    spread = np.ma.maximum(spread, np.ma.median(spread))  # a few frames give a poor estimate in any one bin
    return np.ma.masked_where(deviation > 9 * spread, values).mean(axis=0).filled(0).astype(frames.dtype)
