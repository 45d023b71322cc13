"""NIfTI, through the `medical` extra. Its (x, y, z) is our (Z, H, W), so that slices come first."""

import gzip
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import require_extra
from pnp.io.limits import DEFLATE_RATIO, MAX_PIXELS, check_holds, check_size, size_text
from pnp.io.picture import Picture, full_scale
from pnp.io.stored import native

_OUR_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
_NIFTI_UNITS = {"m": "meter", "mm": "mm", "µm": "micron", "um": "micron", "micron": "micron"}
_GZIP_LEVEL = 1  # noisy voxels gain little from the slower ones
_QFORM_ROUNDING = 1e-3  # mm a voxel; its quaternion is in single precision


def read_nifti(path: Path) -> Picture:
    require_extra(path, "nibabel")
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
    check_size(path, image.shape[:2], MAX_PIXELS)
    check_size(path, image.shape)
    check_holds(path, prod(image.shape) * dtype.itemsize / most_compression)
    if prod(image.shape[3:]) > 1 or dtype.names:
        raise InputError(
            f"{path} is a series or in colour ({size_text(image.shape)}); save one grey volume a file.",
        )
    three_axes = (*image.shape, 1, 1)[:3]
    volume = image.dataobj.get_unscaled().reshape(three_axes).T
    volume = volume.astype(native(volume.dtype))
    slope = float(image.dataobj.slope)
    intercept = float(image.dataobj.inter)
    if slope == 1 and intercept == 0:
        return volume, image.header

    scaled = volume.astype(np.result_type(volume.dtype, np.float32))  # nibabel would take float64
    scaled *= slope
    scaled += intercept
    image.header.set_slope_inter(slope, intercept)  # nibabel clears them as it loads
    return scaled, image.header


def write_nifti(path: Path, volume: np.ndarray, like: Picture) -> None:
    if volume.dtype == np.float16:  # NIfTI has no such type
        volume = volume.astype(np.float32)
    if like.nifti_header is None:
        image = _new_image(volume.T, like)
    else:
        image = _image_like(volume.T, like.nifti_header)
    data = image.to_bytes()
    if path.suffix.lower() == ".gz":
        data = gzip.compress(data, _GZIP_LEVEL, mtime=0)
    path.write_bytes(data)


def _new_image(voxels: np.ndarray, like: Picture) -> Any:
    import nibabel

    affine = like.affine
    if affine is None:
        dz, dy, dx = like.spacing or (1, 1, 1)
        affine = np.diag([dx, dy, dz, 1.0])
    elif voxels.ndim == 2:
        voxels = voxels[..., None]  # or the header would drop the slice's thickness
    image = nibabel.Nifti1Image(voxels, affine, dtype=voxels.dtype)
    image.header.set_xyzt_units(_NIFTI_UNITS.get(like.unit or "", "unknown"))
    if like.affine is not None:
        image.set_sform(affine, "scanner")
        # Some programs read only the qform, which cannot hold the shear of a tilted gantry.
        if np.allclose(image.get_qform(), affine, atol=_QFORM_ROUNDING):
            image.set_qform(affine, "scanner")
    return image


def _image_like(voxels: np.ndarray, header: Any) -> Any:
    """With the input's header, and in scaled integers if it had those."""
    import nibabel

    version: Any = nibabel.Nifti1Image
    if isinstance(header, nibabel.Nifti2Header):
        version = nibabel.Nifti2Image
    affine = header.get_best_affine()
    slope, intercept = header.get_slope_inter()
    dtype = native(header.get_data_dtype())
    was_scaled = slope is not None and dtype.kind in "iu" and voxels.dtype.kind == "f"
    if not was_scaled or not np.isfinite(voxels).all():
        return version(voxels, affine, header, dtype=voxels.dtype)

    stored = np.rint((voxels - intercept) / slope)
    limits = np.iinfo(dtype)
    if float(stored.min()) < limits.min or float(stored.max()) > limits.max:
        return version(voxels, affine, header, dtype=dtype)  # nibabel finds a scaling that fits
    image = version(stored.astype(dtype), affine, header, dtype=dtype)
    image.header.set_slope_inter(slope, intercept)
    return image
