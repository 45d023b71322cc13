"""NIfTI, through the `medical` extra. Its (x, y, z) is our (Z, H, W), so that slices come first."""

import gzip
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import require_medical
from pnp.io.limits import DEFLATE_RATIO, check_holds, check_size, size_text
from pnp.io.picture import Picture, full_scale
from pnp.io.stored import native

_OUR_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
_NIFTI_UNITS = {"m": "meter", "mm": "mm", "µm": "micron", "um": "micron", "micron": "micron"}
_GZIP_LEVEL = 1  # noisy voxels gain little from the slower ones


def read_nifti(path: Path) -> Picture:
    require_medical(path, "nibabel")
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    if is_zipped:
        with gzip.open(path) as unzipped:
            volume, header = _read_volume(path, unzipped, DEFLATE_RATIO)
    else:
        with path.open("rb") as file:
            volume, header = _read_volume(path, file, 1)

    dx, dy, dz = (abs(float(step)) or 1.0 for step in header["pixdim"][1:4])
    picture = Picture(
        volume,
        white=full_scale(volume.dtype),
        stack=len(volume) > 1,
        spacing=(dz, dy, dx),
        unit=_OUR_UNITS.get(header.get_xyzt_units()[0]),
        nifti_header=header,
    )
    if not picture.stack:
        picture.pixels = volume[0]
    return picture


def _read_volume(path: Path, stream: Any, most_compression: float) -> tuple[np.ndarray, Any]:
    """The voxels as (Z, H, W), and the header."""
    import nibabel

    version: Any = nibabel.Nifti1Image
    if stream.read(8)[4:7] == b"n+2":
        version = nibabel.Nifti2Image
    stream.seek(0)
    # From a stream, since nibabel would go by a path's extension.
    image = version.from_file_map(version.make_file_map({"image": stream}), mmap=False)
    dtype = image.get_data_dtype()
    check_size(path, image.shape)
    check_holds(path, prod(image.shape) * dtype.itemsize / most_compression)
    if prod(image.shape[3:]) > 1 or dtype.names:
        raise InputError(
            f"{path} is a series or in colour ({size_text(image.shape)}); save one grey volume a file.",
        )
    three_axes = (*image.shape, 1, 1)[:3]
    volume = np.asarray(image.dataobj).reshape(three_axes).T
    return volume.astype(native(volume.dtype)), image.header


def write_nifti(path: Path, volume: np.ndarray, like: Picture) -> None:
    import nibabel

    if volume.dtype == np.float16:  # NIfTI has no such type
        volume = volume.astype(np.float32)
    header = like.nifti_header
    version = nibabel.Nifti1Image
    if isinstance(header, nibabel.Nifti2Header):
        version = nibabel.Nifti2Image
    if header is None:
        dz, dy, dx = like.spacing or (1, 1, 1)
        image = version(volume.T, np.diag([dx, dy, dz, 1.0]), dtype=volume.dtype)
        image.header.set_xyzt_units(_NIFTI_UNITS.get(like.unit or "", "unknown"))
    else:
        image = version(volume.T, header.get_best_affine(), header, dtype=volume.dtype)
    data = image.to_bytes()
    if path.suffix.lower() == ".gz":
        data = gzip.compress(data, _GZIP_LEVEL, mtime=0)
    path.write_bytes(data)
