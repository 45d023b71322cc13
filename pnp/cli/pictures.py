"""The inputs of `deblur`, `denoise` and `inpaint`, as slices to restore."""

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

import pnp
from pnp import io
from pnp.cli.jobs import Job
from pnp.cli.messages import warn
from pnp.cli.source import Source, given
from pnp.errors import InputError
from pnp.solvers import Result


@contextmanager
def _opened(job: Job, arguments: argparse.Namespace) -> Iterator[io.Picture]:
    with io.open_stack(job.source) as picture:
        io.check_output(job.output, overwrite=arguments.overwrite, stack=picture.stack and len(picture.pixels) > 1)
        if sigma := arguments.sigma:
            pixels = _plane(picture.pixels, picture, len(picture.pixels) // 2)
            peak = float(np.nanmax(abs(pixels), initial=0))
            if (pixels.dtype.kind in "iu" and sigma < 0.25 and peak > 10) or (100 < peak < 500 and sigma < 0.1):
                meant = sigma * (picture.white or 255)
                warn(f"--sigma is in the file's own units, and {job.source} runs to {peak:g}; did you mean {meant:g}?")
        yield picture


def _plane(array: Any, picture: io.Picture, index: int) -> np.ndarray:
    return np.asarray(array[index] if picture.stack else array)


def _slices(picture: io.Picture, restore: Callable[[np.ndarray, int], Result]) -> Source:
    def read(index: int) -> np.ndarray:
        return _plane(picture.pixels, picture, index)

    indices = range(len(picture.pixels) if picture.stack else 1)
    return Source(indices, lambda index: restore(read(index), index), read, picture, picture.stack)


def _any_channels(
    task: Callable[..., Result], pixels: np.ndarray, *rest: Any, ndim: int = 2, **keywords: Any
) -> Result:
    """A microscope's file can have more channels than a task takes for colours; they then go one by one."""
    if pixels.ndim == ndim or pixels.shape[-1] <= 4:
        return task(pixels, *rest, **keywords)
    result = task(np.moveaxis(pixels, -1, 0), *rest, **keywords)
    result.image = np.moveaxis(result.image, 0, -1)
    return result


@contextmanager
def denoise(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    options = options | given(arguments, "noise", "tile")
    with _opened(job, arguments) as picture:
        yield _slices(picture, lambda pixels, _: _any_channels(pnp.denoise, pixels, **options))


@contextmanager
def deblur(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    kernel, options = io.read_kernel(arguments.kernel), options | given(arguments, "boundary", "noise", "tile")
    with _opened(job, arguments) as picture:
        if any(k > 2 * n + 1 for k, n in zip(kernel.shape[-2:], picture.pixels.shape[picture.stack :], strict=False)):
            warn(f"{arguments.kernel} is far larger than the image; check that the two are not swapped.")
        if kernel.ndim == 2:
            yield _slices(picture, lambda pixels, _: _any_channels(pnp.deblur, pixels, kernel, **options))
            return
        if not picture.stack:
            raise InputError(f"{arguments.kernel} is a 3-D kernel, but {job.source} is one image; give a stack.")
        volume, options["spacing"] = np.asarray(picture.pixels), arguments.spacing or picture.spacing
        yield Source(
            [0], lambda _: _any_channels(pnp.deblur, volume, kernel, ndim=3, **options), lambda _: volume, picture
        )


@contextmanager
def inpaint(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    with _opened(job, arguments) as picture:
        shape, opaque = picture.pixels.shape[: 2 + picture.stack], picture.white or 1
        mask, own = None, os.path.realpath(arguments.mask or job.source) == os.path.realpath(job.source)
        if arguments.mask and not (own and picture.alpha is not None):
            slices = shape[0] if picture.stack else None
            mask = io.read_mask(arguments.mask, shape[-2:], invert=arguments.invert_mask, slices=slices)
            mask = np.broadcast_to(mask, shape)
        elif picture.alpha is not None:
            mask = np.asarray(picture.alpha) < opaque / 2
        if not arguments.mask and picture.pixels.dtype.kind != "f" and (mask is None or not mask.any()):
            raise InputError(f"{job.source} has no transparent or NaN pixels to fill; give a --mask.")

        def restore(pixels: np.ndarray, index: int) -> Result:
            missing = np.zeros(pixels.shape[:2], bool) if mask is None else _plane(mask, picture, index)
            return _any_channels(pnp.inpaint, pixels, missing, **options, **given(arguments, "tile"))

        source = _slices(picture, restore)
        if mask is not None and picture.alpha is not None:  # what is filled is to be seen
            source.like = replace(picture, alpha=np.where(mask, opaque, picture.alpha).astype(picture.alpha.dtype))
        yield source
