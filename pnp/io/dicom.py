"""DICOM, through the `medical` extra."""

from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import require_medical
from pnp.io.limits import MAX_PIXELS, check_size
from pnp.io.picture import Picture, full_scale
from pnp.io.stored import native


def read_dicom(path: Path) -> Picture:
    require_medical(path, "pydicom")
    import pydicom

    data = pydicom.dcmread(path)
    if "Rows" not in data:
        raise InputError(
            f"{path} is a DICOM file without an image, or is truncated; choose a file with pixel data.",
        )
    frames = int(data.get("NumberOfFrames") or 1)
    check_size(path, (data.Rows, data.Columns), MAX_PIXELS)
    check_size(path, (frames, data.Rows, data.Columns))
    pixels, white = _values(data, frames)
    picture = Picture(pixels, white=white, stack=frames > 1)

    measures = _frame_tags(data, "PixelMeasuresSequence", 0)
    steps = measures.get("PixelSpacing")
    if steps and min(steps) > 0:
        dz = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or steps[0]
        picture.spacing = (abs(float(dz)), float(steps[0]), float(steps[1]))
        picture.unit = "mm"
    return picture


def _values(data: Any, frames: int) -> tuple[np.ndarray, float | None]:
    """What the stored samples stand for, and the value of white if that has one."""
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    pixels = data.pixel_array.astype(native(data.pixel_array.dtype))
    if data.PhotometricInterpretation == "PALETTE COLOR":
        pixels = apply_color_lut(pixels, data)
        return pixels, full_scale(pixels.dtype)
    if "ModalityLUTSequence" in data:
        return apply_modality_lut(pixels, data).astype(np.float32), None

    rescales = [_frame_tags(data, "PixelValueTransformationSequence", i) for i in range(frames)]
    slopes = np.array([float(tags.get("RescaleSlope") or 1) for tags in rescales])
    intercepts = np.array([float(tags.get("RescaleIntercept") or 0) for tags in rescales])
    if (slopes != 1).any() or intercepts.any():
        frames_last = pixels.T * slopes + intercepts
        return frames_last.T.astype(np.float32), None

    if full_scale(pixels.dtype) is None:
        return pixels, None
    sign_bits = int(pixels.dtype.kind == "i")
    white = 2.0 ** (data.BitsStored - sign_bits) - 1
    if data.PhotometricInterpretation == "MONOCHROME1" and pixels.dtype.kind == "u":
        pixels = int(white) - pixels  # there, 0 is white
    return pixels, white


def _frame_tags(data: Any, sequence: str, frame: int) -> Any:
    """Enhanced DICOM keeps in groups, for one frame or all, what the classic form has on top."""
    places = {"PerFrameFunctionalGroupsSequence": frame, "SharedFunctionalGroupsSequence": 0}
    for groups, index in places.items():
        if data.get(groups) and data[groups][index].get(sequence):
            return data[groups][index][sequence][0]
    return data
