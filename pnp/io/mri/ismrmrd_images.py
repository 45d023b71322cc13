"""From the readouts of an ISMRMRD file to each image's k-space. Rows are phase encoded, and columns read out."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.limits import MAX_PIXELS, check_size, size_text
from pnp.io.mri.ismrmrd_file import Frame, RawFile, Readout, read_raw
from pnp.io.mri.scan import Encoding, MriScan, voxel_size

_MOST_ACCELERATION = 1000  # a matrix that the samples fill less than this is a damaged header's
_NORMALISED_EDGE = 0.55  # stored trajectories run over ±0.5, and measured ones a little further
_OVERSAMPLED_REACH = 1.2  # times the edge of the image's k-space
_SAME_LENGTH = 0.02  # the share by which two fields of view may differ
_SAME_PLACE = 1e-3  # mm

Frames = dict[Frame, list[Readout]]


def read_ismrmrd(path: Path, group: str) -> MriScan:
    raw = read_raw(path, group)
    first = raw.imaging[0]
    encoding = raw.encodings[first.encoding]
    check_size(path, encoding.encoded.matrix)
    check_size(path, encoding.recon.matrix[1:], MAX_PIXELS)
    imaging = [readout for readout in raw.imaging if readout.encoding == first.encoding]
    if len(imaging) < len(raw.imaging):
        note("first-encoding-only", f"{path} holds scans with several encodings; only the first was read.")
    if any(len(readout.data) != len(first.data) for readout in imaging + raw.calibration_only):
        raise InputError(f"{path} has readouts with different numbers of coils; convert one scan a file.")
    if encoding.trajectory == "epi" or (encoding.trajectory == "cartesian" and _runs_both_ways(raw, imaging)):
        raise InputError(f"{path} is an EPI scan, whose ghosts are not corrected here; regrid and correct it first.")

    heights = {readout.frame.slice: readout.height for readout in imaging}
    frames = _in_order(_by_frame(imaging), heights)
    if len(frames) > len(heights):
        _say_order(path, frames)
    if encoding.trajectory == "cartesian":
        scan = _cartesian(path, raw, encoding, frames)
    else:
        scan = _on_trajectory(path, encoding, frames)

    noise = [readout.data for readout in raw.noise if len(readout.data) == len(first.data)]
    if noise:
        scan.noise = np.concatenate(noise, axis=1)
    scan.places = [frame[0].place for frame in frames.values()]
    scan.spacing = voxel_size(encoding.recon)
    gaps = np.diff(sorted(heights.values()))
    if scan.spacing and not scan.is_volume and len(gaps) and gaps.min() > _SAME_PLACE:
        scan.spacing = (float(np.median(gaps)), *scan.spacing[1:])
    return scan


def _runs_both_ways(raw: RawFile, imaging: list[Readout]) -> bool:
    """As EPI does, whatever its header says: one image has lines in both directions, and navigators to match them."""
    if not raw.phase_correction:
        return False
    return any(len({readout.is_reversed for readout in frame}) > 1 for frame in _by_frame(imaging).values())


def _by_frame(readouts: Iterable[Readout]) -> Frames:
    frames: Frames = defaultdict(list)
    for readout in readouts:
        frames[readout.frame].append(readout)
    return frames


def _in_order(frames: Frames, heights: dict[int, float]) -> Frames:
    """Slices may be numbered as they were acquired, so their places come first."""
    order = sorted(frames, key=lambda frame: (*frame[:-1], round(heights[frame.slice] / _SAME_PLACE), frame.slice))
    return {frame: frames[frame] for frame in order}


def _say_order(path: Path, frames: Frames) -> None:
    counts = {name: len({getattr(frame, name) for frame in frames}) for name in Frame._fields}
    parts = [f"{count} {name}s" for name, count in counts.items() if count > 1]
    note(
        "several-images",
        f"{path} holds {', each of '.join(parts)}; every one is an image of the stack, and --slices picks among them.",
    )


def _on_trajectory(path: Path, encoding: Encoding, frames: Frames) -> MriScan:
    readouts = [readout for frame in frames.values() for readout in frame]
    if len({readout.line[0] for readout in readouts}) > 1 or encoding.encoded.matrix[0] > 1:
        raise InputError(f"{path} is a 3-D {encoding.trajectory} scan, and only 2-D trajectories are handled.")
    shape = encoding.recon.matrix[1:]
    if any(readout.trajectory.shape[1] < 2 for readout in readouts):
        if len({readout.data.shape for readout in readouts}) > 1:
            raise InputError(f"{path} stores no trajectory, and its readouts differ in length; convert it again.")
        kspace = [np.stack([readout.data for readout in frame], axis=1) for frame in frames.values()]
        return MriScan(kspace, trajectories=[], image_shape=shape)

    # The file has (x, y), and after them perhaps a density weight.
    stored = [np.concatenate([readout.trajectory[:, 1::-1] for readout in frame]) for frame in frames.values()]
    scale = _cycles_per_unit(encoding, max(float(abs(points).max()) for points in stored))
    kspace = [np.concatenate([readout.data for readout in frame], axis=1) for frame in frames.values()]
    return MriScan(kspace, trajectories=[points * scale for points in stored], image_shape=shape)


def _cycles_per_unit(encoding: Encoding, reach: float) -> np.ndarray | float:
    """The format fixes no unit: most writers use ±0.5, and some count the samples of the oversampled readout."""
    encoded, recon = encoding.encoded, encoding.recon
    if reach <= _NORMALISED_EDGE:
        return np.array(recon.matrix[1:], float)
    if reach > _OVERSAMPLED_REACH * max(recon.matrix[1:]) / 2 and encoded.matrix[2] > recon.matrix[2]:
        return recon.matrix[2] / encoded.matrix[2]
    return 1.0


def _cartesian(path: Path, raw: RawFile, encoding: Encoding, frames: Frames) -> MriScan:
    references = _reference_lines(path, raw, encoding)
    is_separate = _is_separate(references, frames, encoding)
    if not is_separate:
        for readout in references:
            frames.get(readout.frame, []).append(readout)

    readouts = [readout for frame in frames.values() for readout in frame]
    is_volume = len({readout.line[0] for readout in readouts}) > 1
    grid = _Grid(raw.encodings, encoding, readouts, is_volume)
    coils = len(readouts[0].data)
    check_size(path, grid.shape[-2:], MAX_PIXELS)
    check_size(path, (len(frames), coils, *grid.shape))
    if len(frames) * math.prod(grid.shape) > _MOST_ACCELERATION * sum(each.data.shape[1] for each in readouts):
        raise InputError(f"{path} claims a matrix of {size_text(grid.shape)}, but holds next to none of it.")

    scan = MriScan([grid.filled(frame) for frame in frames.values()], is_volume, origin_is_known=True)
    recon = encoding.recon.matrix[-len(grid.shape) :]
    scan.image_shape = tuple(map(min, recon, grid.shape))
    scan.films = [(frame.slice, frame.set, frame.contrast) for frame in frames]
    if coils > 1 and is_separate:
        scan.calibrations = _calibrations(grid, list(frames), references + raw.calibration_too)
    return scan


def _reference_lines(path: Path, raw: RawFile, encoding: Encoding) -> list[Readout]:
    """Those for calibration alone, unless they have another field of view, whose maps would not fit."""

    def fits(other: Encoding) -> bool:
        return np.allclose(other.encoded.field_of_view[1:], encoding.encoded.field_of_view[1:], rtol=_SAME_LENGTH)

    fitting = [fits(other) for other in raw.encodings]
    lines = [readout for readout in raw.calibration_only if fitting[readout.encoding]]
    if len(lines) < len(raw.calibration_only):
        note(
            "calibration-ignored",
            f"{path} has calibration lines with another field of view than the image's; they were left out.",
        )
    return lines


def _is_separate(references: list[Readout], frames: Frames, encoding: Encoding) -> bool:
    """Such lines may have another contrast. Lines that belong to the image would not be measured twice."""
    if not references:
        return False
    if encoding.calibration_mode in ("separate", "external"):
        return True
    own_encoding = next(iter(frames.values()))[0].encoding
    measured = {(readout.frame, readout.line) for frame in frames.values() for readout in frame}
    return any(each.encoding != own_encoding or (each.frame, each.line) in measured for each in references)


def _calibrations(grid: "_Grid", frames: list[Frame], references: list[Readout]) -> list[np.ndarray]:
    """An image's own reference lines, or else its slice's first."""
    by_frame = _by_frame(references)
    filled = cache(lambda frame: grid.filled(by_frame.get(frame, [])))
    calibrations = []
    for frame in frames:
        of_slice = [other for other in by_frame if other.slice == frame.slice] or [frame]
        calibrations.append(filled(frame if frame in of_slice else of_slice[0]))
    return calibrations


class _Grid:
    """Centred k-space that holds every readout, and that gives the header's size of pixel."""

    def __init__(self, encodings: list[Encoding], encoding: Encoding, readouts: list[Readout], is_volume: bool) -> None:
        self._encodings = encodings
        self._axes = 3 if is_volume else 2
        self._coils = len(readouts[0].data)
        starts = np.array([self._start(readout) for readout in readouts])
        ends = starts + 1
        ends[:, -1] = starts[:, -1] + [readout.data.shape[1] for readout in readouts]
        wanted = [_side_for_pixel(encoding, axis) for axis in range(-self._axes, 0)]
        reaches = zip(wanted, (-starts.min(0)).tolist(), ends.max(0).tolist(), strict=True)
        self.shape = tuple(max(side, 2 * before, 2 * after - 1) for side, before, after in reaches)

    def filled(self, readouts: list[Readout]) -> np.ndarray:
        """(coils, *shape). Lines that were measured several times are averaged."""
        sums = np.zeros((self._coils, *self.shape), np.complex64)
        counts = np.zeros(self.shape, np.float32)
        for readout in readouts:
            *line, first = (start + side // 2 for start, side in zip(self._start(readout), self.shape, strict=True))
            # Only a separate calibration scan can reach further than the grid.
            if all(0 <= index < side for index, side in zip(line, self.shape, strict=False)):
                samples = readout.data[:, max(0, -first) : max(0, self.shape[-1] - first)]
                place: tuple = (..., *line, slice(max(0, first), max(0, first) + samples.shape[1]))
                sums[place] += samples
                counts[place] += 1
        return np.divide(sums, counts.clip(1), out=sums)

    def _start(self, readout: Readout) -> tuple[int, ...]:
        """The frequencies of its first sample."""
        partition, line = readout.line
        centre_partition, centre_line = self._encodings[readout.encoding].centre_lines
        centre_sample = readout.centre_sample or readout.data.shape[1] // 2
        return (partition - centre_partition, line - centre_line, -centre_sample)[-self._axes :]


def _side_for_pixel(encoding: Encoding, axis: int) -> int:
    """The encoded matrix, or more where the scanner saved time on resolution and means to pad with zeros."""
    encoded, recon = encoding.encoded, encoding.recon
    if not recon.field_of_view[axis]:
        return encoded.matrix[axis]
    pixels = recon.matrix[axis] * encoded.field_of_view[axis] / recon.field_of_view[axis]
    return max(encoded.matrix[axis], round(min(pixels, MAX_PIXELS)))
