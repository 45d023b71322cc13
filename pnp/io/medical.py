"""DICOM and NIfTI, through the `medical` extra."""

import gzip
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.limits import DEFLATE_RATIO, MAX_PIXELS, check_holds, check_size, size_text
from pnp.io.paths import require_medical
from pnp.io.picture import Picture, full_scale

_NIFTI_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def read_dicom(path: Path) -> Picture:
    require_medical(path, "pydicom")
    import pydicom

    data = pydicom.dcmread(path)
    if "Rows" not in data:
        raise InputError(f"{path} is a DICOM file without an image, or is truncated; choose a file with pixel data.")
    frames = int(data.get("NumberOfFrames") or 1)
    check_size(path, (data.Rows, data.Columns), MAX_PIXELS)
    check_size(path, (frames, data.Rows, data.Columns))
    pixels = data.pixel_array
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    white = 2.0 ** (data.BitsStored - (pixels.dtype.kind == "i")) - 1 if full_scale(pixels.dtype) else None
    rescales = [_frame_tags(data, "PixelValueTransformationSequence", i) for i in range(frames)]
    slope = np.array([float(tags.get("RescaleSlope") or 1) for tags in rescales])
    intercept = np.array([float(tags.get("RescaleIntercept") or 0) for tags in rescales])
    if data.PhotometricInterpretation == "PALETTE COLOR":
        pixels = pydicom.pixels.apply_color_lut(pixels, data)
        white = full_scale(pixels.dtype)
    elif "ModalityLUTSequence" in data:
        pixels, white = pydicom.pixels.apply_modality_lut(pixels, data).astype(np.float32), None
    elif (slope != 1).any() or intercept.any():
        pixels, white = (pixels.T * slope + intercept).T.astype(np.float32), None
    elif data.PhotometricInterpretation == "MONOCHROME1" and white and pixels.dtype.kind == "u":
        pixels = int(white) - pixels
    picture = Picture(pixels, white=white, stack=frames > 1)
    measures = _frame_tags(data, "PixelMeasuresSequence", 0)
    if (steps := measures.get("PixelSpacing")) and min(steps) > 0:
        dz = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or steps[0]
        picture.spacing, picture.unit = (abs(float(dz)), float(steps[0]), float(steps[1])), "mm"
    return picture


def _frame_tags(data: Any, sequence: str, frame: int) -> Any:
    """Enhanced DICOM keeps in groups, for one frame or for all, what the classic form has at the top."""
    for name, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if data.get(name) and data[name][index].get(sequence):
            return data[name][index][sequence][0]
    return data


def read_nifti(path: Path) -> Picture:
    """NIfTI's (x, y, z) becomes (Z, H, W), so that slices come first."""
    require_medical(path, "nibabel")
    import nibabel

    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    stream: Any
    with gzip.open(path) if zipped else path.open("rb") as stream:
        version = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        image: Any = version.from_file_map(version.make_file_map({"image": stream}), mmap=False)
        check_size(path, image.shape)
        check_holds(path, prod(image.shape) * image.get_data_dtype().itemsize / (DEFLATE_RATIO if zipped else 1))
        if prod(image.shape[3:]) > 1 or image.get_data_dtype().names:
            raise InputError(
                f"{path} is a series or in colour ({size_text(image.shape)}); save one grey volume a file."
            )
        pixels = np.asarray(image.dataobj).reshape((*image.shape, 1, 1)[:3]).T
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    dx, dy, dz = (abs(float(step)) or 1.0 for step in image.header["pixdim"][1:4])
    return Picture(
        pixels if len(pixels) > 1 else pixels[0],
        white=full_scale(pixels.dtype),
        stack=len(pixels) > 1,
        spacing=(dz, dy, dx),
        unit=_NIFTI_UNITS.get(image.header.get_xyzt_units()[0]),
        nifti_header=image.header,
    )


def write_nifti(path: Path, volume: np.ndarray, like: Picture) -> None:
    import nibabel

    header = like.nifti_header
    affine = np.diag([*(like.spacing or (1, 1, 1))[::-1], 1.0]) if header is None else header.get_best_affine()
    version = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = version(volume.T, affine, header, dtype=volume.dtype)
    if header is None:
        names = {"um": "micron", "micron": "micron"} | {short: name for name, short in _NIFTI_UNITS.items()}
        image.header.set_xyzt_units(names.get(like.unit or "", "unknown"))
    data = image.to_bytes()
    path.write_bytes(gzip.compress(data, 1, mtime=0) if path.suffix.lower() == ".gz" else data)
