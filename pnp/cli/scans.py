"""The inputs of `ct` and `mri`, as slices to reconstruct."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import pnp
from pnp import io
from pnp.cli.jobs import Job
from pnp.cli.source import Source, given
from pnp.errors import InputError
from pnp.estimate import sinogram
from pnp.estimate.axis import find_axis
from pnp.io.kspace import read_maps, read_sampling
from pnp.io.paths import output_format
from pnp.solvers import Result
from pnp.tasks.arrays import numbers

_LENGTHS = ("source_distance", "detector_distance", "bin_size")


def _chosen(job: Job, arguments: argparse.Namespace, count: int, complex_values: bool = False) -> list[int]:
    parts = [range(count)[part] for part in arguments.slices or [slice(None)]]
    if not all(parts):
        raise InputError(f"{job.source} has the slices 0 to {count - 1}; choose --slices among them.")
    indices = [index for part in parts for index in part]
    io.check_output(job.output, overwrite=arguments.overwrite, stack=len(indices) > 1, complex_values=complex_values)
    return indices


@contextmanager
def ct(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    with io.open_scan(job.source) as scan:
        indices = _chosen(job, arguments, scan.slices)
        options = options | {name: getattr(scan, name) for name in _LENGTHS}
        options |= given(arguments, *_LENGTHS, "size", "rings", "center", "split_views")

        def corrected(index: int) -> np.ndarray:
            counts, dark, flat = scan.raw(index)
            return counts if flat is None else sinogram.line_integrals(counts, dark, flat).astype(np.float32)

        # The slices of one scan share their layout and axis, which are found from a few of them together.
        typical = np.mean([corrected(index) for index in indices[len(indices) // 10 :: len(indices) // 5 + 1]], 0)
        numbers(typical, "sinogram")
        angles = io.read_angles(arguments.angles, len(typical)) if arguments.angles else scan.angles
        # A range such as 0:180 fits any number of views, so it says nothing about the layout.
        elastic = bool(arguments.angles) and len(io.read_angles(arguments.angles, 1)) == 1
        if transposed := sinogram.is_transposed(
            typical, None if angles is None or elastic else len(angles), scan.slices
        ):
            typical = typical.T
            angles = io.read_angles(arguments.angles, len(typical)) if elastic else angles
        fan = options["source_distance"] is not None
        degrees = sinogram.in_degrees(angles, typical, fan)
        if arguments.center is None:
            options["center"] = find_axis(typical, degrees, fan)

        def read(index: int) -> np.ndarray:
            return corrected(index).T if transposed else corrected(index)

        yield Source(indices, lambda index: pnp.ct(read(index), degrees, **options), read, stack=len(indices) > 1)


@contextmanager
def mri(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[Source]:
    if arguments.complex and arguments.magnitude:
        raise InputError("--complex and --magnitude exclude each other; give one.")
    keep_phase = arguments.complex or (output_format(job.output) in ("npy", "cfl") and not arguments.magnitude)
    kspace = io.read_kspace(job.source)
    indices = _chosen(job, arguments, len(kspace), keep_phase)
    mask = read_sampling(arguments.mask, kspace.shape[-2:]) ^ arguments.invert_mask if arguments.mask else None
    maps = read_maps(arguments.maps) if arguments.maps else None
    if maps is not None and (maps.shape[1:] != kspace.shape[1:] or len(maps) not in (1, len(kspace))):
        raise InputError(f"{arguments.maps} is {maps.shape}, but k-space is {kspace.shape}; give one map a coil.")

    def restore(index: int) -> Result:
        result = pnp.mri(kspace[index], mask, maps=None if maps is None else maps[index % len(maps)], **options)
        result.image = result.image if keep_phase else abs(result.image)
        return result

    def zero_filled(index: int) -> np.ndarray:
        coils = np.fft.ifft2(kspace[index] * (1 if mask is None else mask), norm="ortho")
        return np.fft.fftshift(np.linalg.norm(coils, axis=0))

    yield Source(indices, restore, zero_filled, stack=len(indices) > 1)
