"""Blur kernels from files. The centre is index `size // 2`."""

import os
import re
from pathlib import Path

import numpy as np

from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, is_no_scalar, open_arrays
from pnp.io.detect import detect
from pnp.io.image.named_kernels import named_kernel
from pnp.io.images import grey, open_stack
from pnp.io.limits import check_kernel_side, size_text
from pnp.io.paths import Spec, split_spec
from pnp.io.picture import Picture, loaded

# NAME or NAME:ARGUMENTS. A name of one letter would be a Windows drive.
_FORMULA = re.compile(r"([A-Za-z]{2,})\s*(?::(.*))?", re.DOTALL)
_ROUNDING = 1e-6  # relative; what single precision leaves of a value that should be 0
_SMALL_SIDE = 4  # up to this, an axis may count channels, and a kernel is nearly all border
_BRIGHT_BORDER = 0.9  # the share of the border at the peak value that marks a white ground


def read_kernel(spec: Spec) -> np.ndarray:
    """Read a blur kernel from a file, or make one from a formula.

    Parameters
    ----------
    spec : str or Path
        An image, a stack, an array, a text table or ``FILE:name``. Or one of ``gaussian:SIGMA``,
        ``disk:RADIUS``, ``motion:LENGTH,DEGREES`` and ``box:SIDE``, with sizes in pixels.

    Returns
    -------
    ndarray
        float64, 2-D or 3-D, centred at index ``size // 2``. A file's values are not normalised;
        those of a formula sum to 1.

    Raises
    ------
    InputError
        If the formula is faulty, or the kernel holds NaN or has no positive sum.

    Examples
    --------
    >>> read_kernel("box:2").tolist()
    [[0.25, 0.25], [0.25, 0.25]]
    >>> read_kernel("gaussian:1.5").shape
    (13, 13)
    """
    formula = split_formula(spec)
    if formula:
        return named_kernel(str(spec).strip(), *formula)
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        return _checked(spec, _one_kernel(spec, array_values(spec, path, name)))
    return _checked(spec, _from_picture(spec, _read_picture(spec)))


def split_formula(spec: Spec) -> tuple[str, str] | None:
    """The name and the arguments of NAME:ARGUMENTS; None for a file."""
    text = str(spec).strip()
    formula = _FORMULA.fullmatch(text)
    if formula and not os.path.isfile(formula[1]) and not os.path.isfile(text):
        return formula[1].lower(), formula[2] or ""
    return None


def read_channel_kernels(spec: Spec) -> tuple[list[np.ndarray], Picture | None]:
    """As `read_kernel`, but a microscope's file gives one for each channel. Also the picture, if it is one.

    A single image may have any size, since it may be a whole photograph of one point.
    """
    if split_formula(spec):
        return [read_kernel(spec)], None
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        values = array_values(spec, path, name)
        if values.ndim != 4:
            return [_checked(spec, _one_kernel(spec, values))], None
        if values.shape[-1] < values.shape[0]:  # there are fewer channels than slices or columns
            values = np.moveaxis(values, -1, 0)
        return [_checked(spec, kernel) for kernel in values], None

    picture = _read_picture(spec, may_be_photograph=True)
    if not picture.hyperstack:
        return [_checked(spec, _from_picture(spec, picture))], picture
    channels = np.moveaxis(picture.pixels.astype(np.float64), -1, 0)
    return [_checked(spec, kernel) for kernel in channels], picture


def _checked(spec: Spec, kernel: np.ndarray) -> np.ndarray:
    if not np.isfinite(kernel).all():
        raise InputError(f"{spec} holds NaN or infinite values; replace them with 0.")
    if not kernel.any():
        raise InputError(
            f"{spec} is all zeros, so it is no kernel; if it was rounded on saving, save it as .npy.",
        )
    if abs(kernel).max() > np.finfo(np.float64).max / kernel.size:
        raise InputError(f"{spec} holds values that are too large to compute with; scale it to a sum of 1.")
    if kernel.sum() <= _ROUNDING * np.abs(kernel).sum():
        raise InputError(
            f"{spec} sums to zero or less, so it is no blur; give a kernel with a positive sum.",
        )
    if _is_dark_on_bright(kernel):
        note(
            "kernel-inverted",
            f"{spec} is dark on a bright ground; a kernel is bright on black, so it may need inverting.",
        )
    return kernel


def _is_dark_on_bright(kernel: np.ndarray) -> bool:
    if kernel.ndim != 2 or min(kernel.shape) <= _SMALL_SIDE:
        return False
    border = np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]])
    peak = kernel.max()
    return bool((border == peak).mean() > _BRIGHT_BORDER and kernel.min() < peak / 2)


def array_values(spec: Spec, path: Path, name: str | None, squeezed: bool = True) -> np.ndarray:
    with open_arrays(path) as arrays:
        stored = arrays[choose(path, arrays, name, usual=("kernel", "psf"), suits=is_no_scalar)]
        check_kernel_side(spec, max(stored.shape, default=0))
        values = np.asarray(stored)
    if np.iscomplexobj(values) and np.abs(values.imag).max() > _ROUNDING * np.abs(values).max():
        raise InputError(
            f"{spec} is complex; give the point-spread function, not its Fourier transform.",
        )
    if values.ndim > 2 and squeezed:
        values = values.squeeze()
    return np.atleast_2d(values.real).astype(np.float64)


def _one_kernel(spec: Spec, values: np.ndarray) -> np.ndarray:
    if values.ndim > 3:
        raise InputError(
            f"{spec} is {size_text(values.shape)}; a kernel has two axes, or three for a volume.",
        )
    is_colour = values.shape[2:] in ((3,), (4,)) and min(values.shape[:2]) > _SMALL_SIDE
    if is_colour:
        return grey(values[..., :3], spec)
    return values


def _read_picture(spec: Spec, may_be_photograph: bool = False) -> Picture:
    with open_stack(spec) as picture:
        if picture.stack or not may_be_photograph:
            check_kernel_side(spec, max(picture.pixels.shape))
        if picture.time_lapse:
            raise InputError(f"{spec} has both time and depth; a kernel is one image or one stack.")
        return loaded(picture)


def _from_picture(spec: Spec, picture: Picture) -> np.ndarray:
    values = picture.pixels.astype(np.float64)
    if len(picture.slice_shape) > 2:
        values = grey(values, spec)
    if picture.alpha is None or not np.ptp(picture.alpha):
        return values
    # It was drawn on a transparent layer.
    opacity = picture.alpha / picture.alpha.max()
    if values.any():
        return values * opacity
    return opacity  # in black
