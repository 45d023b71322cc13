"""Blur kernels, from a file or by name. The centre is index `size // 2`."""

import math
import os
import re

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, choose, open_arrays
from pnp.io.detect import detect, warn
from pnp.io.images import grey, loaded, open_stack
from pnp.io.limits import MAX_KERNEL_SIDE, size_text
from pnp.io.paths import Spec, split_spec

_FORMS = "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES or box:SIDE"


def read_kernel(spec: Spec) -> np.ndarray:
    """A 2-D kernel or 3-D PSF as float64. A file's values are not normalised; a named kernel sums to 1."""
    text = str(spec).strip()
    named = re.fullmatch(r"([A-Za-z]{2,})\s*(?::(.*))?", text, re.DOTALL)
    if named and not os.path.exists(named[1]) and not os.path.exists(text):
        return _named(text, named[1].lower(), named[2] or "")
    kernel = _from_file(spec)
    if not np.isfinite(kernel).all():
        raise InputError(f"{spec} holds NaN or infinite values; replace them with 0.")
    if not kernel.any():
        raise InputError(f"{spec} is all zeros, so it is no kernel; if it was rounded on saving, save it as .npy.")
    if kernel.sum() <= 1e-6 * np.abs(kernel).sum():
        raise InputError(f"{spec} sums to zero or less, so it is no blur; give a kernel with a positive sum.")
    if kernel.ndim == 2 and min(kernel.shape) > 4:
        border = np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]])
        if (border == kernel.max()).mean() > 0.9 and kernel.min() < kernel.max() / 2:
            warn(f"{spec} is dark on a bright ground; a kernel is bright on black, so it may need inverting.")
    return kernel


def _from_file(spec: Spec) -> np.ndarray:
    path, name = split_spec(spec)
    if detect(path) in CONTAINERS:
        with open_arrays(path) as arrays:
            stored = arrays[choose(path, arrays, name, ("kernel", "psf"), lambda array: math.prod(array.shape) > 1)]
            _check_side(spec, stored.shape)
            values = np.asarray(stored)
        if np.iscomplexobj(values) and np.abs(values.imag).max() > 1e-6 * np.abs(values).max():
            raise InputError(f"{spec} is complex; give the point-spread function, not its Fourier transform.")
        values = np.atleast_2d(values.real.squeeze() if values.ndim > 2 else values.real).astype(np.float64)
        if values.ndim > 3:
            raise InputError(f"{spec} is {size_text(values.shape)}; a kernel has two axes, or three for a volume.")
        return grey(values[..., :3], spec) if values.shape[2:] in ((3,), (4,)) and min(values.shape[:2]) > 4 else values
    with open_stack(spec) as picture:
        _check_side(spec, picture.pixels.shape)
        picture = loaded(picture)
    values = picture.pixels.astype(np.float64)
    if values.ndim > 2 + picture.stack:
        values = grey(values, spec)
    if picture.alpha is not None and np.ptp(picture.alpha):  # drawn on a transparent layer
        values = (values if values.any() else 1) * (picture.alpha / picture.alpha.max())
    return values


def _check_side(spec: Spec, shape: tuple[float, ...]) -> None:
    if max(shape, default=0) > MAX_KERNEL_SIDE:
        raise InputError(
            f"{spec} is over the limit of {MAX_KERNEL_SIDE} pixels a side for a kernel; use a smaller one."
        )


def _named(spec: str, name: str, arguments: str) -> np.ndarray:
    counts = {"gaussian": (1,), "disk": (1,), "box": (1,), "motion": (1, 2)}
    if name not in counts:
        raise InputError(f"{spec} is neither a file nor a known kernel; give a file, {_FORMS}.")
    try:
        numbers = [float(word) for word in arguments.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in counts[name] or not all(map(math.isfinite, numbers)) or numbers[0] <= 0:
        raise InputError(f"{spec} is not a valid kernel; write {_FORMS}, with a positive size and decimal points.")
    size = numbers[0]
    if name == "box":
        if not size.is_integer():
            raise InputError(f"{spec} has a fractional side; give a whole number of pixels.")
        _check_side(spec, (size,))
        return np.full((int(size), int(size)), 1 / size**2)
    reach = {"gaussian": 4 * size + 0.5, "disk": size + 0.499, "motion": size / 2}[name]
    _check_side(spec, (2 * reach + 1,))
    y, x = np.ogrid[-int(reach) : int(reach) + 1, -int(reach) : int(reach) + 1]
    if int(reach) == 0:
        return np.ones((1, 1))
    if name == "gaussian":
        kernel = np.exp(-(x**2 + y**2) / (2 * size**2))
    elif name == "disk":
        # The area of each pixel inside the circle: exact heights, in 32 strips across the pixel.
        heights = (np.sqrt(np.maximum(size**2 - (x + dx) ** 2, 0)) for dx in (np.arange(32) - 15.5) / 32)
        kernel = sum(np.clip(y + 0.5, -height, height) - np.clip(y - 0.5, -height, height) for height in heights)
        kernel = kernel + np.transpose(kernel)
    else:
        # Weight falls to zero one pixel from the path. Rows count downwards, hence the sign of the sine.
        angle = math.radians(numbers[1] if len(numbers) > 1 else 0)
        dx, dy = math.cos(angle), -math.sin(angle)
        along = np.clip(x * dx + y * dy, -(size - 1) / 2, (size - 1) / 2)
        kernel = np.maximum(1 - np.hypot(x - along * dx, y - along * dy), 0).round(12)
    return kernel / kernel.sum()
