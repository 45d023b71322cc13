"""The readouts of an ISMRMRD file, through the `mri` extra."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import reading, require_extra
from pnp.io.formats.hdf5 import open_file
from pnp.io.formats.hdf5_sources import BrokenLinks, check_sources
from pnp.io.limits import check_holds, check_size
from pnp.io.mri.position import Place
from pnp.io.mri.scan import Encoding, parse_encodings

_LEAST_BYTES = 16  # of a readout; HDF5 compresses no data of variable length
_BYTES_PER_SAMPLE = 8
_READ_AT_ONCE = 256  # readouts

_NOT_FOR_THE_IMAGE = (
    "ACQ_IS_NAVIGATION_DATA",
    "ACQ_IS_HPFEEDBACK_DATA",
    "ACQ_IS_DUMMYSCAN_DATA",
    "ACQ_IS_RTFEEDBACK_DATA",
    "ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA",
    "ACQ_IS_PHASE_STABILIZATION_REFERENCE",
    "ACQ_IS_PHASE_STABILIZATION",
)


class Frame(NamedTuple):
    """The counters that tell one image from another, slowest first. Averages and segments do not."""

    repetition: int
    set: int
    phase: int
    contrast: int
    slice: int


class Readout(NamedTuple):
    data: np.ndarray  # (coils, samples), less those that are to be discarded
    trajectory: np.ndarray  # (samples, dimensions), where there may be none
    centre_sample: int | None
    line: tuple[int, int]  # the counters (partition, line)
    frame: Frame
    encoding: int
    place: Place
    is_reversed: bool  # it was read out backwards, and `data` has been turned round

    @property
    def height(self) -> float:
        """Of its slice, along the slice's normal, in mm."""
        return float(self.place.centre @ self.place.directions[:, 2])


class RawFile(NamedTuple):
    encodings: list[Encoding]
    imaging: list[Readout]
    calibration_only: list[Readout]
    calibration_too: list[Readout]  # these are among `imaging` as well
    noise: list[Readout]
    phase_correction: list[Readout]


def raw_group(path: Path, name: str | None) -> str | None:
    """The group of an HDF5 file that holds raw data, if one does. `name` may pick it."""
    with ExitStack() as files, reading(path):
        file = open_file(path, files)
        groups = [key for key in ([name] if name else file) if _is_raw(file.get(key))]
    if len(groups) > 1:
        raise InputError(f"{path} holds several scans; pick one of {', '.join(groups)}, as in {path.name}:{groups[0]}.")
    return next(iter(groups), None)


def _is_raw(node: Any) -> bool:
    if not hasattr(node, "keys"):
        return False
    if node.get("data") is not None:  # a broken link is "in" its group too
        return "head" in (getattr(getattr(node["data"], "dtype", None), "names", None) or ())
    return "xml" in node


def read_raw(path: Path, group: str) -> RawFile:
    require_extra(path, "ismrmrd")
    import ismrmrd

    broken = BrokenLinks(path)
    for part in ("xml", "data"):
        broken.check(f"{group.strip('/')}/{part}")
    with ExitStack() as files, reading(path):
        node = open_file(path, files)[group]
        if "xml" not in node:
            raise InputError(f"{path} has no ISMRMRD header; convert the scan again.")
        raw = RawFile(parse_encodings(path, node["xml"][0]), [], [], [], [], [])
        if "data" not in node or not node["data"].size:
            raise InputError(f"{path} holds no readouts; convert the scan again, or give the file with the raw data.")
        check_sources(path, node["data"])
        _check_claims(path, node["data"])
        acquisitions = ismrmrd.file.Acquisitions(node["data"])
        for start in range(0, len(acquisitions), _READ_AT_ONCE):
            for acquisition in acquisitions[start : start + _READ_AT_ONCE]:
                _sort_into(raw, acquisition, path)
    if not raw.imaging:
        raise InputError(f"{path} holds only noise, calibration or other scans with no image; give the imaging scan.")
    return raw


def _check_claims(path: Path, records: Any) -> None:
    path = Path(records.file.filename)  # a link may have led to another file
    check_holds(path, _LEAST_BYTES * records.size)
    heads = records["head"]
    values = int(heads["number_of_samples"].astype(np.int64) @ heads["active_channels"].astype(np.int64))
    check_size(path, [values])
    check_holds(path, _BYTES_PER_SAMPLE * values)


def _sort_into(raw: RawFile, acquisition: Any, path: Path) -> None:
    import ismrmrd

    def has(flag: str) -> bool:
        return bool(acquisition.is_flag_set(getattr(ismrmrd, flag)))

    if any(map(has, _NOT_FOR_THE_IMAGE)):
        return
    readout = _readout(acquisition, is_reversed=has("ACQ_IS_REVERSE"))
    if has("ACQ_IS_PHASECORR_DATA"):
        raw.phase_correction.append(readout)
        return
    if not readout.data.size:
        raise InputError(f"{path} is damaged: a readout has no samples; convert the scan again.")
    if not (np.isfinite(readout.data).all() and np.isfinite(readout.trajectory).all()):
        raise InputError(f"{path} holds NaN or infinite values; convert the scan again.")
    if has("ACQ_IS_NOISE_MEASUREMENT"):
        raw.noise.append(readout)
        return
    if readout.encoding >= len(raw.encodings):
        raise InputError(f"{path} is damaged: its header lacks its readouts' encoding; convert the scan again.")
    if has("ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING"):
        raw.calibration_too.append(readout)
        raw.imaging.append(readout)
    elif has("ACQ_IS_PARALLEL_CALIBRATION"):
        raw.calibration_only.append(readout)
    else:
        raw.imaging.append(readout)


def _readout(acquisition: Any, is_reversed: bool) -> Readout:
    kept = slice(acquisition.discard_pre, max(0, acquisition.number_of_samples - acquisition.discard_post))
    step = -1 if is_reversed else 1
    centre = None
    if acquisition.center_sample:  # 0 is what writers leave when they know none
        centre = acquisition.center_sample - acquisition.discard_pre
    counters = acquisition.idx
    directions = (acquisition.read_dir, acquisition.phase_dir, acquisition.slice_dir)
    return Readout(
        data=acquisition.data[:, kept][:, ::step],
        trajectory=acquisition.traj[kept][::step],
        centre_sample=centre,
        line=(counters.kspace_encode_step_2, counters.kspace_encode_step_1),
        frame=Frame(*(getattr(counters, name) for name in Frame._fields)),
        encoding=acquisition.encoding_space_ref,
        place=Place(np.array(acquisition.position, float), np.array(directions, float).T),
        is_reversed=is_reversed,
    )
