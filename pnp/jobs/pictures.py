"""Opens images and stacks for the tasks that give an image back."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pnp import io
from pnp.errors import InputError
from pnp.io.enlarge import for_enlarged
from pnp.jobs.notes import warn
from pnp.jobs.options import Kind
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source
from pnp.solvers import Result

_MOST_COLOURS = 4  # a task takes a longer last axis for a width

# A σ that was meant for an image on [0, 1] is tiny beside the values of the file.
_TINY_SIGMA_FOR_INTEGERS = 0.25  # below the noise of rounding, 0.29
_FEWEST_LEVELS = 10  # integers that end lower are labels or counts, whose σ may be that small
_TINY_SIGMA_FOR_BYTES = 0.1
_PEAK_OF_BYTES = (100, 500)  # floats that peak in here are probably on 0 to 255


@contextmanager
def open_slices(job: Job) -> Iterator[Source]:
    """For any task that takes an image, and its options as keywords."""
    options = _read_options(job)
    with _opened(job) as picture:
        source = _slice_by_slice(job, picture, lambda _: options)
        if job.task.enlarged_by:
            source = _enlarged(source, picture, int(options[job.task.enlarged_by]))
        yield source


@contextmanager
def open_blurred(job: Job) -> Iterator[Source]:
    """As `open_slices`, but under a 3-D kernel the stack is one volume."""
    options = _read_options(job)
    kernel = options["kernel"]
    kernel_name = job.request.options["kernel"]
    spacing = options.pop("spacing", None)
    with _opened(job) as picture:
        sides = zip(kernel.shape[-2:], picture.slice_shape[:2], strict=True)
        if any(kernel_side > 2 * side + 1 for kernel_side, side in sides):
            warn(f"{kernel_name} is far larger than the image; check that the two are not swapped.")
        if kernel.ndim == 2:
            yield _slice_by_slice(job, picture, lambda _: options)
        elif picture.stack:
            yield _as_volume(job, picture, options | {"spacing": spacing or picture.spacing})
        else:
            raise InputError(
                f"{kernel_name} is a 3-D kernel, but {job.input} is one image; give a stack.",
            )


@contextmanager
def open_damaged(job: Job) -> Iterator[Source]:
    """As `open_slices`, with each slice's `missing` pixels from a mask or from transparency."""
    options = _read_options(job)
    mask_name = options.pop("mask", None)
    invert = options.pop("invert_mask", False)
    with _opened(job) as picture:
        missing = _missing_pixels(job, picture, mask_name, invert)

        def slice_options(index: int) -> Keywords:
            return options | {"missing": np.array(_slice(missing, picture, index))}

        source = _slice_by_slice(job, picture, slice_options)
        if picture.alpha is not None:  # what is filled is to be seen
            alpha = np.where(missing, picture.white or 1, picture.alpha)
            source.like = replace(picture, alpha=alpha.astype(picture.alpha.dtype))
        yield source


def _missing_pixels(job: Job, picture: io.Picture, mask_name: str | None, invert: bool) -> np.ndarray:
    """True where to fill, shaped as the picture without its channels. NaN is filled as well."""
    frame = picture.slice_shape[:2]
    slices = None
    shape = frame
    if picture.stack:
        slices = len(picture.pixels)
        shape = (slices, *frame)

    has_other_mask = mask_name and os.path.realpath(mask_name) != os.path.realpath(job.input)
    if picture.alpha is not None and not has_other_mask:
        missing = np.asarray(picture.alpha) < (picture.white or 1) / 2
    elif mask_name:
        missing = io.read_mask(mask_name, frame, invert=invert, slices=slices)
    else:
        missing = np.zeros(frame, bool)

    may_hold_nan = picture.pixels.dtype.kind == "f"
    if not (mask_name or may_hold_nan or missing.any()):
        raise InputError(f"{job.input} has no transparent or NaN pixels to fill; give a --mask.")
    return np.broadcast_to(missing, shape)


def _read_options(job: Job) -> Keywords:
    """The task's own options, with any kernel read."""
    values = job.request.own_options()
    for option in job.task.options:
        if option.kind is Kind.KERNEL and option.name in values:
            values[option.name] = io.read_kernel(values[option.name])
    return values


@contextmanager
def _opened(job: Job) -> Iterator[io.Picture]:
    with io.open_stack(job.input) as picture:
        several = picture.stack and len(picture.pixels) > 1
        io.check_output(job.output, overwrite=job.request.overwrite, stack=several)
        if job.request.method.sigma:
            _check_units(job.request.method.sigma, picture, job.input)
        yield picture


def _check_units(sigma: float, picture: io.Picture, name: str) -> None:
    pixels = _slice(picture.pixels, picture, len(picture.pixels) // 2)
    peak = float(np.nanmax(abs(pixels), initial=0))
    has_many_levels = pixels.dtype.kind in "iu" and peak > _FEWEST_LEVELS
    looks_like_bytes = _PEAK_OF_BYTES[0] < peak < _PEAK_OF_BYTES[1]
    tiny_for_integers = has_many_levels and sigma < _TINY_SIGMA_FOR_INTEGERS
    tiny_for_bytes = looks_like_bytes and sigma < _TINY_SIGMA_FOR_BYTES
    if tiny_for_integers or tiny_for_bytes:
        meant = sigma * (picture.white or 255)
        warn(
            f"--sigma is in the file's own units, and {name} runs to {peak:g}; did you mean {meant:g}?",
        )


def _slice(array: Any, picture: io.Picture, index: int) -> np.ndarray:
    """One slice of `array`, which is laid out as `picture` is."""
    if picture.stack:
        return np.asarray(array[index])
    return np.asarray(array)


def _slice_by_slice(job: Job, picture: io.Picture, options_of: Callable[[int], Keywords]) -> Source:
    task = job.task.function()

    def read(index: int) -> np.ndarray:
        return _slice(picture.pixels, picture, index)

    def restore(index: int, shared: Keywords) -> Result:
        return _with_any_channels(task, read(index), 2, shared | options_of(index))

    indices = range(1)
    if picture.stack:
        indices = range(len(picture.pixels))
    size = math.prod(picture.slice_shape)
    return Source(indices, restore, read, size, like=picture, is_stack=picture.stack)


def _enlarged(source: Source, picture: io.Picture, factor: int) -> Source:
    def view(index: int) -> np.ndarray:
        """At the result's size, so that the figure gives both one grey scale."""
        return source.view(index).repeat(factor, axis=0).repeat(factor, axis=1)

    like = for_enlarged(picture, factor)
    return replace(source, view=view, size=source.size * factor**2, like=like)


def _as_volume(job: Job, picture: io.Picture, options: Keywords) -> Source:
    volume = np.asarray(picture.pixels)

    def restore(_: int, shared: Keywords) -> Result:
        return _with_any_channels(job.task.function(), volume, 3, shared | options)

    return Source([0], restore, lambda _: volume, volume.size, like=picture)


def _with_any_channels(
    task: Callable[..., Result],
    pixels: np.ndarray,
    spatial_axes: int,
    keywords: Keywords,
) -> Result:
    """A microscope's file can have more channels than a task takes for colours; they go singly."""
    if pixels.ndim == spatial_axes or pixels.shape[-1] <= _MOST_COLOURS:
        return task(pixels, **keywords)
    result = task(np.moveaxis(pixels, -1, 0), **keywords)
    result.image = np.moveaxis(result.image, 0, -1)
    return result
