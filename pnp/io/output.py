"""Writing a result in the format that its extension names, with what the input's file carried."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from math import prod
from pathlib import Path

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.destinations import atomic, check_output
from pnp.io.formats.cfl import write_cfl
from pnp.io.formats.hdf5 import write_hdf5
from pnp.io.formats.matlab import write_mat
from pnp.io.formats.mrc import write_mrc
from pnp.io.formats.nifti import write_nifti
from pnp.io.formats.npy import write_npy, write_npz
from pnp.io.formats.png import write_png
from pnp.io.formats.pnm import write_pnm
from pnp.io.formats.raster import write_raster
from pnp.io.levels import Levels, display_levels, is_measured_light, own_levels
from pnp.io.limits import size_text
from pnp.io.metadata import photo
from pnp.io.overflow import with_room
from pnp.io.paths import ARRAY_FORMATS, STACK_FORMATS, Spec, output_format
from pnp.io.picture import Picture, channel_count, full_scale

# What each format can hold. One that is not listed has no such limit.
_LONGEST_SIDE = {"jpeg": 65500, "webp": 16383}
_HOLD_TIME_AND_DEPTH = ("tiff", "npy", "npz", "mat", "hdf5")
_CHANNEL_COUNTS = {
    "png": (1, 3, 4),
    "webp": (1, 3, 4),
    "jpeg": (1, 3),
    "bmp": (1, 3),
    "pnm": (1, 3),
    "nifti": (1,),
    "mrc": (1,),
}


def write_image(
    path: Spec,
    pixels: np.ndarray,
    like: Picture | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write an image or a stack, whole or not at all.

    Parameters
    ----------
    path : str or Path
        Its extension chooses the format. Missing folders are created.
    pixels : array
        (H, W), (H, W, C), (Z, H, W) or (Z, H, W, C), in the units of `like`. If that is a
        time-lapse of stacks, T comes first.
    like : Picture, optional
        The input, whose depth, alpha and metadata the file keeps where its format can. Measured light
        that passes the range of its type is written as floats in TIFF, NIfTI and MRC.
    overwrite : bool
        Whether an existing file may be replaced.

    Raises
    ------
    InputError
        If the file exists or cannot be written, or its format cannot hold the image.

    Warns
    -----
    InputWarning
        If measured values were clipped, rescaled or written as floats, or transparency was lost.

    Examples
    --------
    >>> import tempfile
    >>> from pnp.io import read_image
    >>> source = Picture(np.zeros((1, 2), np.uint8))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_image(f"{folder}/a.png", np.array([[7.4, 199.6]]), like=source)
    ...     read_image(f"{folder}/a.png").pixels
    array([[  7, 200]], dtype=uint8)
    """
    pixels = np.asarray(pixels)
    if like is not None and like.time_lapse and pixels.ndim == like.pixels.ndim:
        like = _with_frames(like, pixels.shape[:2])
        pixels = pixels.reshape(-1, *pixels.shape[2:])
    if _is_stack(pixels, like):
        _write(Path(path), pixels, len(pixels), like, overwrite, has_z_axis=True)
    else:
        _write(Path(path), [pixels], 1, like, overwrite, has_z_axis=False)


def write_stack(
    path: Spec,
    slices: Iterable[np.ndarray],
    count: int,
    like: Picture | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """As `write_image`, a slice at a time. TIFF, .npy and HDF5 hold only one in memory.

    Parameters
    ----------
    path : str or Path
        Its extension chooses the format.
    slices : iterable of arrays
        All (H, W) or all (H, W, C), in the units of `like`. If it raises, no file is left.
    count : int
        How many slices there will be; in a time-lapse of stacks, those of all frames.
    like : Picture, optional
        The input, whose depth, alpha and metadata the file keeps where its format can.
    overwrite : bool
        Whether an existing file may be replaced.

    Examples
    --------
    >>> import tempfile
    >>> slices = (np.full((4, 6), level) for level in range(3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_stack(f"{folder}/a.npy", slices, 3)
    ...     np.load(f"{folder}/a.npy").shape
    (3, 4, 6)
    """
    _write(Path(path), slices, count, like, overwrite, has_z_axis=True)


def _with_frames(like: Picture, stack_shape: tuple[int, ...]) -> Picture:
    """The time-lapse `like`, for a result that may have fewer frames or slices."""
    if stack_shape == like.stack_shape:
        return like
    blank = np.broadcast_to(np.zeros((), like.pixels.dtype), stack_shape + like.slice_shape)
    return replace(like, pixels=blank, alpha=None, imagej=None)


def _is_stack(pixels: np.ndarray, like: Picture | None) -> bool:
    if pixels.ndim != 3:
        return pixels.ndim == 4
    if like is not None and like.stack:
        return True
    if like is not None and like.pixels.shape[2:] == pixels.shape[2:]:  # it has the same channels
        return False
    return pixels.shape[-1] not in (1, 3, 4)


def _write(
    path: Path,
    slices: Iterable[np.ndarray],
    count: int,
    like: Picture | None,
    overwrite: bool,
    *,
    has_z_axis: bool,
) -> None:
    check_output(path, overwrite=overwrite, stack=count > 1)
    kind = output_format(path)
    first, given = _peek(_counted(path, slices, count))
    check_output(path, overwrite=overwrite, complex_values=first.dtype.kind == "c")
    _check_fits(path, kind, first.shape)
    like = _inherited(path, kind, like or Picture(np.empty((0, 0), np.float32)), first.shape, count)
    levels = _levels(path, kind, first, like)
    stack_shape: tuple[int, ...] = ()
    if like.time_lapse:
        stack_shape = like.stack_shape
    elif has_z_axis:
        stack_shape = (count,)

    with atomic(path, overwrite=overwrite) as temporary, ExitStack() as files:
        if levels and kind in STACK_FORMATS and levels.dtype.kind != "f" and is_measured_light(like):
            given, levels = files.enter_context(with_room(given, levels, temporary.parent))
        head, stored = _peek(_encoded(given, like, levels))
        shape = stack_shape + head.shape
        if kind != "jpeg":  # which may be stored the other way round
            like = photo.as_stored(like, head.shape)

        def whole() -> np.ndarray:
            return np.stack(list(stored)).reshape(shape)

        if kind == "tiff":
            from pnp.io.formats.tiff_output import write_tiff  # tifffile is slow to import

            write_tiff(temporary, stored, (count, *head.shape), head.dtype, like)
        elif kind == "npy":
            write_npy(temporary, stored, shape, head.dtype)
        elif kind == "hdf5":
            write_hdf5(temporary, stored, shape, head.dtype, like)
        elif kind == "npz":
            write_npz(temporary, whole())
        elif kind == "mat":
            write_mat(temporary, whole())
        elif kind == "nifti":
            write_nifti(temporary, whole(), like)
        elif kind == "mrc":
            write_mrc(temporary, whole(), like)
        elif kind == "cfl":
            with atomic(path.with_suffix(".hdr"), overwrite=overwrite) as header:
                write_cfl(temporary, header, whole(), has_z_axis, like.bart_dimensions)
        elif kind == "png":
            write_png(temporary, head, like)
        elif kind == "jpeg":
            from pnp.io.formats.jpeg import write_jpeg  # and so is Pillow

            write_jpeg(temporary, path, head, like)
        elif kind == "pnm" and levels:
            write_pnm(temporary, head, white=int(levels.bounds[1]))
        else:
            write_raster(temporary, kind, head, like)
        for _ in stored:  # lets the producer finish, and finds a surplus slice
            pass
    if levels:
        levels.report()


def _peek(slices: Iterator[np.ndarray]) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """The first slice, and all of them."""
    first = next(slices)
    return first, chain([first], slices)


def _counted(path: Path, slices: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """`slices`, refused unless they are `count` images of one shape."""
    seen = 0
    shape = None
    for pixels in map(np.asarray, slices):
        seen += 1
        shape = shape or pixels.shape
        is_image = pixels.ndim in (2, 3) and pixels.size > 0
        if not is_image or pixels.shape != shape or seen > count:
            raise InputError(
                f"{path}: slice {seen} of {count} is {size_text(pixels.shape)}; give equal 2-D images.",
            )
        yield pixels
    if seen != count or not seen:
        raise InputError(f"{path} was to hold {count} slices but {seen} came; give the right count.")


def _check_fits(path: Path, kind: str, shape: tuple[int, ...]) -> None:
    too_long = kind in _LONGEST_SIDE and max(shape) > _LONGEST_SIDE[kind]
    wrong_channels = kind in _CHANNEL_COUNTS and channel_count(shape) not in _CHANNEL_COUNTS[kind]
    if too_long or wrong_channels:
        raise InputError(
            f"{path} cannot hold an image of {size_text(shape)}; write .tif or .npy instead.",
        )


def _inherited(path: Path, kind: str, like: Picture, shape: tuple[int, ...], count: int) -> Picture:
    """`like`, less what does not apply to slices of `shape`, or fit this format."""
    channels = channel_count(shape)
    like = _with_layout(path, kind, like, channels, count)
    alpha = like.alpha
    if alpha is not None and not like.stack:
        alpha = alpha[None]  # from here on it has a Z axis
    if alpha is not None and like.time_lapse:
        alpha = np.asarray(alpha).reshape(count, *alpha.shape[2:])
    if alpha is not None and alpha.shape != (count, *shape[:2]):
        alpha = None
    if alpha is not None and not _holds_alpha(kind, channels):
        if any((plane != (like.white or 1)).any() for plane in alpha):
            note(
                "alpha-dropped",
                f"{path} cannot hold transparency, so it was dropped; write .png or .tif to keep it.",
            )
        alpha = None
    like = replace(like, alpha=alpha)
    if channel_count(like.slice_shape) != channels:
        like.profile = None
    return like


def _with_layout(path: Path, kind: str, like: Picture, channels: int, count: int) -> Picture:
    """`like`, less what it says of channels and slices that the result does not have."""
    has_all_slices = count == prod(like.stack_shape)
    if not has_all_slices or channels != channel_count(like.slice_shape):
        like = replace(like, imagej=None)
    if like.time_lapse and not has_all_slices:  # one of its volumes, say
        blank = np.empty((0, *like.slice_shape), like.pixels.dtype)
        like = replace(like, pixels=blank, alpha=None, time_lapse=False, frame_interval=None)
    if like.time_lapse and kind not in _HOLD_TIME_AND_DEPTH:
        raise InputError(f"{path} cannot hold both time and depth; write .tif or .npy instead.")
    if like.hyperstack and channels == 4 and kind in ("png", "webp"):
        note(
            "channel-shown-as-alpha",
            f"{path} shows the fourth channel as transparency; write .tif to keep it as a channel.",
        )
    return like


def _holds_alpha(kind: str, channels: int) -> bool:
    if kind in ("png", "webp"):
        return channels in (1, 3)
    if kind in ARRAY_FORMATS:
        return channels == 3  # only a fourth channel is read back as alpha
    return kind == "tiff"


def _levels(path: Path, kind: str, first: np.ndarray, like: Picture) -> Levels | None:
    """None where the values are stored as they are."""
    if kind in ARRAY_FORMATS:
        return None
    levels = own_levels(path, like) if kind in STACK_FORMATS else display_levels(path, kind, first, like)
    levels.is_photograph = like.pixels.dtype.kind in "ub" and not is_measured_light(like)
    return levels


def _encoded(
    slices: Iterator[np.ndarray],
    like: Picture,
    levels: Levels | None,
) -> Iterator[np.ndarray]:
    """The slices as they are stored, with their alpha."""
    for index, pixels in enumerate(slices):
        if levels and pixels.shape[2:] == (1,):
            pixels = pixels[..., 0]
        if levels:
            pixels = levels(pixels)
        if like.alpha is not None:
            alpha = _stored_alpha(like.alpha[index], like.white, levels)
            pixels = np.dstack([pixels, alpha.astype(pixels.dtype)])
        yield pixels


def _stored_alpha(alpha: np.ndarray, white: float | None, levels: Levels | None) -> np.ndarray:
    if levels is None or (levels.dtype == alpha.dtype and levels.gain == 1):
        return alpha
    opacity = alpha / (white or full_scale(alpha.dtype) or _likely_scale(alpha))
    if levels.dtype.kind == "f":
        return opacity
    return np.rint(opacity.clip(0, 1) * levels.bounds[1])


def _likely_scale(alpha: np.ndarray) -> float:
    if alpha.max() <= 1:
        return 1
    return 255
