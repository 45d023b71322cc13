"""What the readers of MRI data return, and the ISMRMRD header that both raw files and fastMRI's carry."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from pnp.errors import InputError
from pnp.io.mri.position import Place


@dataclass
class MriScan:
    """The k-space of a series of images, with what its file says about them. Lengths are in the arrays' order."""

    kspace: Sequence[np.ndarray] | np.ndarray  # each image's (coils, *sides), or (coils, ..., samples)
    is_volume: bool = False
    trajectories: Sequence[np.ndarray] | None = None  # each image's (..., samples, 2)
    calibrations: Sequence[np.ndarray] | None = None  # each image's separate scan, shaped as its k-space
    films: Sequence[Hashable] | None = None  # for each image, what it shares with the other frames of its slice
    places: Sequence[Place] | None = None  # each image's
    noise: np.ndarray | None = None  # (coils, samples)
    image_shape: tuple[int, ...] | None = None  # to which images are cropped; for a trajectory, their size
    readout_axis: int = -1
    spacing: tuple[float, float, float] | None = None  # (dz, dy, dx), in mm
    bart_dimensions: tuple[int, ...] | None = None  # of the file, if it is BART's
    origin_is_known: bool = False  # a scanner's formats fix where the middle of the image is


class Space(NamedTuple):
    """Each is (z, y, x), where x runs along the readout."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]  # in mm; 0 where the header has none


class Encoding(NamedTuple):
    encoded: Space
    recon: Space
    centre_lines: tuple[int, int]  # the counters (partition, line) at zero frequency
    trajectory: str
    calibration_mode: str


def parse_encodings(path: Path, xml: bytes | str) -> list[Encoding]:
    """Only the few fields that are needed, since converters' headers often stray from the schema."""
    try:
        header = ElementTree.fromstring(xml)
        return [_encoding(element) for element in header.iterfind("{*}encoding")]
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} has a damaged ISMRMRD header ({error}); convert the scan again.") from error


def _encoding(element: ElementTree.Element) -> Encoding:
    encoded = _space(element, "encodedSpace")
    centres = []
    for step, side in zip((2, 1), encoded.matrix, strict=False):
        # A centre of 0 is the schema's default, which writers leave when they know none.
        centres.append(int(_text(element, f"encodingLimits/kspace_encoding_step_{step}/center") or 0) or side // 2)
    return Encoding(
        encoded,
        _space(element, "reconSpace"),
        (centres[0], centres[1]),
        _trajectory(element),
        _text(element, "parallelImaging/calibrationMode"),
    )


def _trajectory(encoding: ElementTree.Element) -> str:
    """siemens_to_ismrmrd calls EPI cartesian, and tells of its train of echoes only in the trajectory's description."""
    name = _text(encoding, "trajectory").lower() or "cartesian"
    if name != "cartesian" or "EPI" not in _text(encoding, "trajectoryDescription/identifier").upper():
        return name
    parameters = encoding.iterfind("{*}trajectoryDescription/{*}userParameterLong")
    values = {_text(parameter, "name"): _text(parameter, "value") for parameter in parameters}
    if values.get("etl") == "1":  # it describes any scan that has ramp times so, even with one echo in the train
        return name
    return "epi"


def _space(encoding: ElementTree.Element, name: str) -> Space:
    if not _text(encoding, f"{name}/matrixSize/x"):
        raise ValueError(f"it has no {name}")
    matrix = tuple(int(_text(encoding, f"{name}/matrixSize/{axis}") or 1) for axis in "zyx")
    lengths = tuple(float(_text(encoding, f"{name}/fieldOfView_mm/{axis}") or 0) for axis in "zyx")
    if min(matrix[1:]) < 1 or not all(0 <= length < math.inf for length in lengths):
        raise ValueError(f"its {name} has a size that is not positive and finite")
    return Space((max(matrix[0], 1), *matrix[1:]), lengths)


def _text(element: ElementTree.Element, path: str) -> str:
    in_any_namespace = "/".join(f"{{*}}{name}" for name in path.split("/"))
    return element.findtext(in_any_namespace, "").strip()


def voxel_size(space: Space) -> tuple[float, float, float] | None:
    dz, dy, dx = (length / side for length, side in zip(space.field_of_view, space.matrix, strict=True))
    if not (dy and dx):
        return None
    return dz or 1.0, dy, dx
