"""Each command's input file as a series of slices, with the call that restores one."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import pnp
from pnp import io
from pnp.cli.jobs import Job
from pnp.cli.messages import warn
from pnp.errors import InputError
from pnp.estimate.axis import find_axis
from pnp.estimate.sinogram import in_degrees, is_transposed, line_integrals
from pnp.io.paths import output_format
from pnp.solvers import Result


@dataclass
class Source:
    indices: Sequence[int]
    read: Callable[[int], np.ndarray]
    restore: Callable[[np.ndarray], Result]
    like: io.Picture | None = None  # whose depth and metadata the output keeps
    stack: bool = False
    view: Callable[[np.ndarray], np.ndarray] = np.asarray  # of the input, for the figure


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


@contextmanager
def _pictures(job: Job, arguments: argparse.Namespace) -> Iterator[tuple[io.Picture, Callable[..., Source]]]:
    with io.open_stack(job.source) as picture:
        io.check_output(job.output, overwrite=arguments.overwrite, stack=picture.stack and len(picture.pixels) > 1)
        _check_sigma_units(job.source, picture, arguments.sigma)

        def source(restore: Callable[[np.ndarray], Result], like: io.Picture = picture) -> Source:
            if picture.stack:
                return Source(range(len(picture.pixels)), picture.pixels.__getitem__, restore, like, stack=True)
            return Source([0], lambda _: np.asarray(picture.pixels), restore, like)

        yield picture, source


def _check_sigma_units(name: str, picture: io.Picture, sigma: float | None) -> None:
    if not sigma:
        return
    pixels = np.asarray(picture.pixels[0] if picture.stack else picture.pixels)
    finite = abs(pixels[np.isfinite(pixels)].astype(np.float32)) if pixels.dtype.kind in "fc" else pixels
    peak = float(finite.max(initial=0))
    if (pixels.dtype.kind in "iu" and sigma < 0.25 and peak > 10) or (peak > 100 and sigma < 2e-4 * peak < 0.1):
        meant = sigma * (picture.white or 255)
        warn(f"--sigma is in the file's own units, and {name} runs to {peak:g}; did you mean {meant:g}?")
    elif 0 < peak < sigma:
        warn(f"--sigma is in the file's own units, and {name} runs only to {peak:.3g}; did you mean {sigma / 255:.3g}?")


@contextmanager
def denoise(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    with _pictures(job, arguments) as (_, source):
        yield source(_any_channels(pnp.denoise, **_given(arguments, "noise", "tile"), **options))


def _any_channels(
    task: Callable[..., Result], *given: Any, ndim: int = 2, **keywords: Any
) -> Callable[[np.ndarray], Result]:
    """A microscope's file can have more channels than a task takes for colours; they then go one by one."""

    def restore(pixels: np.ndarray) -> Result:
        if pixels.ndim == ndim or pixels.shape[-1] <= 4:
            return task(pixels, *given, **keywords)
        result = task(np.moveaxis(pixels, -1, 0), *given, **keywords)
        result.image = np.moveaxis(result.image, 0, -1)
        return result

    return restore


@contextmanager
def deblur(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    kernel = io.read_kernel(arguments.kernel)
    with _pictures(job, arguments) as (picture, source):
        keywords = {"spacing": picture.spacing} if kernel.ndim == 3 else {}
        keywords |= _given(arguments, "boundary", "noise", "tile", "spacing") | options
        restore = _any_channels(pnp.deblur, kernel, ndim=kernel.ndim, **keywords)
        if kernel.ndim == 3 and not picture.stack:
            raise InputError(f"{arguments.kernel} is a 3-D kernel, but {job.source} is one image; give a stack.")
        if any(k > 2 * n + 1 for k, n in zip(kernel.shape[-2:], picture.pixels.shape[picture.stack :], strict=False)):
            warn(f"{arguments.kernel} is far larger than the image; check that the two are not swapped.")
        yield (
            source(restore) if kernel.ndim == 2 else Source([0], lambda _: np.asarray(picture.pixels), restore, picture)
        )


@contextmanager
def inpaint(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    with _pictures(job, arguments) as (picture, source):
        missing, like = None, picture
        mask = arguments.mask or (job.source if picture.alpha is not None and not picture.stack else None)
        if mask:
            missing = io.read_mask(mask, picture.pixels.shape[picture.stack :][:2], invert=arguments.invert_mask)
            like = replace(picture, alpha=None) if mask == job.source else picture  # the holes are to be opaque
        elif picture.pixels.dtype.kind != "f":
            raise InputError(f"{job.source} has no transparent or NaN pixels to fill; give a --mask.")
        yield source(_any_channels(pnp.inpaint, missing, **_given(arguments, "tile"), **options), like)


def _chosen(job: Job, arguments: argparse.Namespace, count: int, complex_values: bool = False) -> list[int]:
    parts = [range(count)[part] for part in arguments.slices or [slice(None)]]
    if not all(parts):
        raise InputError(f"{job.source} has the slices 0 to {count - 1}; choose --slices among them.")
    indices = [index for part in parts for index in part]
    io.check_output(job.output, overwrite=arguments.overwrite, stack=len(indices) > 1, complex_values=complex_values)
    return indices


@contextmanager
def ct(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    from pnp.tasks.arrays import numbers

    with io.open_scan(job.source) as scan:
        indices = _chosen(job, arguments, scan.slices)

        def corrected(index: int) -> np.ndarray:
            counts, dark, flat = scan.raw(index)
            return counts if flat is None else line_integrals(counts, dark, flat).astype(np.float32)

        # The slices of one scan share their axis, which is found from a few of them together.
        typical = np.mean([corrected(index) for index in indices[len(indices) // 10 :: len(indices) // 5 + 1]], 0)
        numbers(typical, "sinogram")
        angles = io.read_angles(arguments.angles, len(typical)) if arguments.angles else scan.angles
        adapts = angles is None or (arguments.angles and len(io.read_angles(arguments.angles, 1)) != len(angles))
        transposed = is_transposed(typical, None if angles is None or adapts else len(angles))
        typical = typical.T if transposed else typical
        if angles is None or adapts:
            angles = io.read_angles(arguments.angles or "0:180", len(typical))
        lengths = ("source_distance", "detector_distance", "bin_size")
        keywords = {name: getattr(scan, name) for name in lengths} | _given(
            arguments, *lengths, "size", "rings", "center"
        )
        keywords |= options | {"angles": in_degrees(angles)}
        if arguments.center is None:
            keywords["center"] = find_axis(typical, keywords["angles"], keywords["source_distance"] is not None)
        if arguments.split_views:
            keywords["split_views"] = True
        yield Source(
            indices,
            lambda index: corrected(index).T if transposed else corrected(index),
            lambda sinogram: pnp.ct(sinogram, **keywords),
            stack=len(indices) > 1,
        )


@contextmanager
def mri(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    if arguments.complex and arguments.magnitude:
        raise InputError("--complex and --magnitude exclude each other; give one.")
    keep_phase = arguments.complex or (output_format(job.output) in ("npy", "cfl") and not arguments.magnitude)
    kspace = io.read_kspace(job.source)
    indices = _chosen(job, arguments, len(kspace), keep_phase)
    mask = arguments.mask and io.read_mask(arguments.mask, kspace.shape[-2:], invert=arguments.invert_mask)
    maps = io.read_kspace(arguments.maps) if arguments.maps else None
    if maps is not None and (maps.shape[1:] != kspace.shape[1:] or len(maps) not in (1, len(kspace))):
        raise InputError(
            f"{arguments.maps} is {maps.shape}, but k-space is {kspace.shape}; give one map for each coil."
        )

    def read(index: int) -> np.ndarray:
        return kspace[index][None] if maps is None else np.stack([kspace[index], maps[index % len(maps)]])

    def restore(pair: np.ndarray) -> Result:
        result = pnp.mri(pair[0], mask, maps=None if maps is None else pair[1], **options)
        result.image = result.image if keep_phase else abs(result.image)
        return result

    def zero_filled(pair: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(
            np.linalg.norm(np.fft.ifft2(pair[0] * (1 if mask is None else mask), norm="ortho"), axis=0)
        )

    yield Source(indices, read, restore, stack=len(indices) > 1, view=zero_filled)


SOURCES = {"deblur": deblur, "denoise": denoise, "inpaint": inpaint, "ct": ct, "mri": mri}
