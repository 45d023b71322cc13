"""What the readers return: pixels, and the metadata that a result inherits."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pnp.io.stored import channels_of


@dataclass(frozen=True)
class JpegSource:
    """A JPEG's own bytes, and the orientation with which they are shown."""

    data: bytes = field(repr=False)
    orientation: int = 1


@dataclass
class Picture:
    """An image in its file's own type and units.

    Parameters
    ----------
    pixels : array
        (H, W) or (H, W, C), after a Z axis if `stack`, and that after a T axis if `time_lapse`.
        From `open_stack`, a stack may be an array-like object that reads a slice when it is indexed.
    alpha : array, optional
        Opacity, laid out as `pixels` without the channel axis, and on the same scale.
    white : float, optional
        The nominal full scale of integer data, such as 255 or 4095.
    stack : bool
        Whether the first axis counts slices.
    spacing : (float, float, float), optional
        A voxel's (dz, dy, dx), in `unit`.
    unit : str, optional
        Such as "µm" or "mm".
    dpi : (float, float), optional
        Pixels per inch, along x and y.
    profile : bytes, optional
        The ICC profile.
    bits : int, optional
        The depth of a TIFF with packed samples, such as 12.
    frame_interval : float, optional
        Of a stack that is a time series, in the file's unit of time; 0 if unknown.
    colour_chunks : tuple of bytes
        A PNG's gamma and primaries.
    exif : bytes, optional
        Without the orientation, which has been applied, and without the maker's note or any preview.
    ome : bool
        Whether it came from an OME-TIFF, and is to be written as one.
    hyperstack : bool
        Whether the channels are a microscope's, stored as planes, and not red, green and blue.
    nifti_header : nibabel header, optional
        Holds the affine, and the scaling of stored integers.
    affine : (4, 4) array, optional
        Of DICOM or ISMRMRD: from (column, row, slice, 1) to millimetres towards the patient's
        right, front and head.
    mrc_header : record array, optional
        Holds an MRC file's origin and cell.
    time_lapse : bool
        Whether it is a series of stacks, (T, Z, H, W) or (T, Z, H, W, C).
    unlabelled : bool
        Whether it was saved as a bare array, so that what its channels are is a guess.
    guessed_dz : bool
        Whether the file gives only the pixels' size, so that the first of `spacing` is a stand-in.
    imagej : dict, optional
        ImageJ's display mode, colour tables, ranges, calibration and labels.
    ome_xml : str, optional
        OME's description of the image, with its channels and its microscope.
    bart_dimensions : tuple of int, optional
        The 16 that a result is to have in a BART file.
    jpeg_steps : (8, 8) array, optional
        A JPEG's quantisation table for brightness, turned as the pixels were.
    no_data : float, optional
        The value that marks a pixel as not measured, in the units of `pixels`.
    geotiff : dict, optional
        The values of the tags that place a GeoTIFF on the Earth, and of GDAL's metadata, by their codes.
    xmp : bytes, optional
        The XMP packet, without any embedded picture.
    iptc : bytes, optional
        The IPTC records of a JPEG or a TIFF, without any preview.
    jpeg : JpegSource, optional
        A JPEG's own data, which a JPEG result copies if its pixels are unchanged.
    retouched : bool
        Whether a result differs only in places, so that a JPEG is to keep the input's tables and subsampling.

    Examples
    --------
    >>> picture = Picture(np.zeros((5, 4, 6), np.uint16), white=4095, stack=True)
    >>> picture.slice_shape
    (4, 6)
    """

    pixels: Any
    alpha: Any = None
    white: float | None = None
    stack: bool = False
    spacing: tuple[float, float, float] | None = None
    unit: str | None = None
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None
    bits: int | None = None
    frame_interval: float | None = None
    colour_chunks: tuple[bytes, ...] = ()
    exif: bytes | None = None
    ome: bool = False
    hyperstack: bool = False
    nifti_header: Any = None
    affine: np.ndarray | None = None
    mrc_header: Any = None
    time_lapse: bool = False
    unlabelled: bool = False
    guessed_dz: bool = False
    imagej: dict[str, Any] | None = None
    ome_xml: str | None = None
    bart_dimensions: tuple[int, ...] | None = None
    jpeg_steps: np.ndarray | None = None
    no_data: float | None = None
    geotiff: dict[int, Any] | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    jpeg: JpegSource | None = None
    retouched: bool = False

    @property
    def slice_shape(self) -> tuple[int, ...]:
        """(H, W) or (H, W, C), whether or not this is a stack."""
        return self.pixels.shape[len(self.stack_shape) :]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The axes that count slices: (), (Z,) or (T, Z)."""
        return self.pixels.shape[: int(self.stack) + int(self.time_lapse)]

    def split_alpha(self) -> None:
        """Move the last channel of `pixels` to `alpha`."""
        colours = self.pixels.shape[-1] - 1
        self.alpha = channels_of(self.pixels, colours)
        if colours > 1:
            self.pixels = channels_of(self.pixels, slice(colours))
        else:
            self.pixels = channels_of(self.pixels, 0)


def loaded(picture: Picture) -> Picture:
    """The picture in memory, with the plain strides that torch needs."""
    picture = replace(picture, pixels=np.ascontiguousarray(picture.pixels))
    if picture.alpha is not None:
        picture.alpha = np.ascontiguousarray(picture.alpha)
    return picture


def channel_count(slice_shape: tuple[int, ...]) -> int:
    if len(slice_shape) > 2:
        return slice_shape[2]
    return 1


def is_no_data(pixels: np.ndarray, no_data: float) -> np.ndarray:
    """Where `pixels` hold that value, as nearly as their type can."""
    if np.isnan(no_data):
        return np.isnan(pixels)
    with np.errstate(over="ignore"):
        return pixels == float(no_data)  # a Python number takes the array's precision


def full_scale(dtype: np.dtype) -> float | None:
    """The value of white, where the type tells it."""
    if dtype.kind == "b":
        return 1.0
    # Wider integers are counts or NumPy's default type, whose largest value says nothing.
    if dtype.kind in "iu" and dtype.itemsize <= 2:
        return float(np.iinfo(dtype).max)
    return None
