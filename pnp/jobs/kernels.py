"""The kernels with which to deblur a picture: one for all its channels, or one for each."""

import math

import numpy as np

from pnp import io
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS
from pnp.io.detect import detect
from pnp.io.image.kernel_grids import holds_grid, read_kernel_grid
from pnp.io.image.kernels import read_channel_kernels, split_formula
from pnp.io.limits import check_kernel_side
from pnp.io.metadata.curves import carries_srgb_curve, is_from_a_camera
from pnp.io.metadata.lengths import Voxel, voxel_of
from pnp.io.picture import channel_count
from pnp.jobs.microscope import channel_optics, stack_voxel
from pnp.jobs.options import as_list
from pnp.jobs.request import Job
from pnp.jobs.table import MICROSCOPES
from pnp.tasks.image.microscopy.optics import optical_psf
from pnp.tasks.image.microscopy.psf import prepare
from pnp.tasks.image.point_source import prepare_point

_OPTICS_OPTIONS = ("na", "wavelength", "immersion")
KERNEL_OPTIONS = ("kernel", "kernel_grid", "raw_kernel", "spacing", *_OPTICS_OPTIONS)  # those that are dealt with here

_MOST_ZOOM = 10  # voxels that differ by more have a wrong unit, or a size that was never set


def channel_kernels(job: Job, picture: io.Picture) -> list[np.ndarray]:
    """All 2-D or all 3-D, or else one grid; and ready to use. There are none if they are to be found."""
    specs = [str(spec) for spec in as_list(job.request.options.get("kernel"))]
    channels = channel_count(picture.slice_shape)
    _check_optics_are_used(job, specs)
    grid = job.request.options.get("kernel_grid")
    if grid and specs:
        raise InputError("Give --kernel or --kernel-grid, not both.")
    if len(specs) == 1 and not picture.stack and holds_grid(specs[0]):  # as --save-kernel wrote it
        grid = specs[0]
    if grid:
        return [_grid(job, str(grid))]
    if not specs:
        return []
    if len(specs) == 1 and _is_microscope(specs[0]):
        specs *= channels  # each has its own wavelength
    _check_count(job, len(specs), channels)

    kernels: list[np.ndarray] = []
    for channel, spec in enumerate(specs):
        if _is_microscope(spec):
            kernels.append(_from_optics(job, picture, spec, channel))
        else:
            kernels += _from_file(job, picture, spec)
    _check_count(job, len(kernels), channels)
    if len({kernel.ndim for kernel in kernels}) > 1:
        raise InputError("Some of the kernels are 2-D and some 3-D; give the same kind for every channel.")
    if kernels[0].ndim == 3 and picture.frame_interval is not None and not picture.time_lapse:
        note(
            "time-as-depth",
            f"{job.input} is a series in time, which was taken for depth; if it is time, give a 2-D kernel.",
        )
    return kernels


def _is_microscope(spec: str) -> bool:
    formula = split_formula(spec)
    return formula is not None and formula[0] in MICROSCOPES


def _check_optics_are_used(job: Job, specs: list[str]) -> None:
    for name in _OPTICS_OPTIONS:
        if job.request.options.get(name) and not any(map(_is_microscope, specs)):
            raise InputError(f"--{name} is for --kernel widefield or confocal; leave it out with another kernel.")


def _check_count(job: Job, kernels: int, channels: int) -> None:
    if kernels not in (1, channels):
        raise InputError(
            f"There are {kernels} kernels, but the channels of {job.input} number {channels}; "
            "give one, or one for each.",
        )


def _from_file(job: Job, picture: io.Picture, spec: str) -> list[np.ndarray]:
    """A formula counts as a file."""
    if picture.stack and holds_grid(spec) and detect(io.split_spec(spec)[0]) not in CONTAINERS:
        raise InputError(f"{spec} is a grid of kernels; give it to --kernel-grid.")
    kernels, source = read_channel_kernels(spec)
    channels = channel_count(picture.slice_shape)
    if len(kernels) not in (1, channels):
        note(
            "kernel-channels-averaged",
            f"{spec} has {len(kernels)} channels and {job.input} has {channels}, so they were averaged; "
            "if they are its slices, save it as a Z stack.",
        )
        kernels = [np.mean(kernels, axis=0)]
    if kernels[0].ndim == 3 and not picture.stack:
        raise InputError(f"{spec} is a 3-D kernel, but {job.input} is one image; give a stack.")
    if not job.request.options.get("raw_kernel"):
        names = [spec] if len(kernels) == 1 else [f"channel {index + 1} of {spec}" for index in range(len(kernels))]
        zoom = _zoom(job, picture, spec, voxel_of(source) if source else None) if kernels[0].ndim == 3 else []
        for index, name in enumerate(names):
            if kernels[index].ndim == 3:
                kernels[index], done = prepare(kernels[index], zoom, _volume_shape(picture))
            else:
                kernels[index], done = _prepared_point(job, kernels[index], source)
            _say_prepared(name, done)
    check_kernel_side(spec, max(kernels[0].shape))
    sides = zip(kernels[0].shape[-2:], picture.slice_shape[:2], strict=True)
    if any(kernel_side > 2 * side + 1 for kernel_side, side in sides):
        note("kernel-too-large", f"{spec} is far larger than the image; check that the two are not swapped.")
    return kernels


def _prepared_point(job: Job, image: np.ndarray, source: io.Picture | None) -> tuple[np.ndarray, list[str]]:
    if source is None:
        return prepare_point(image, srgb_white=None, is_photograph=False)
    gamma = job.request.options.get("gamma") or "auto"
    is_srgb = gamma == "srgb" or (gamma == "auto" and carries_srgb_curve(source))
    return prepare_point(image, source.white if is_srgb else None, is_from_a_camera(source))


def _grid(job: Job, spec: str) -> np.ndarray:
    grid = read_kernel_grid(spec)
    if job.request.options.get("raw_kernel"):
        return grid
    prepared = [_prepared_point(job, kernel, None) for row in grid for kernel in row]
    if not any(done for _, done in prepared):
        return grid
    _say_prepared(f"each kernel of {spec}", ["subtracted its background", "centred it"])
    shape = np.max([kernel.shape for kernel, _ in prepared], axis=0) | 1
    padded = np.zeros((len(prepared), *shape))
    for target, (kernel, _) in zip(padded, prepared, strict=True):
        top, left = shape // 2 - np.array(kernel.shape) // 2
        target[top : top + kernel.shape[0], left : left + kernel.shape[1]] = kernel
    return padded.reshape(*grid.shape[:2], *shape)


def _say_prepared(name: str, done: list[str]) -> None:
    if done:
        note("psf-prepared", f"Prepared {name} as a PSF: {'; '.join(done)}. To use it as it is, pass --raw-kernel.")


def _volume_shape(picture: io.Picture) -> tuple[int, ...]:
    return picture.stack_shape[-1:] + picture.slice_shape[:2]


def _zoom(job: Job, picture: io.Picture, spec: str, own: Voxel | None) -> list[float]:
    """The sides of a PSF's `own` voxel over those of the stack's; 1 where either is not known."""
    options = job.request.options
    target = stack_voxel(options, picture)
    if own is None or target is None:
        return [1.0, 1.0, 1.0]
    unit = 1.0
    if options.get("spacing") and options["spacing"][-1] == target.dx == 1:  # only the voxels' shape was given
        unit = own.dx
    zoom = [mine / (unit * theirs) if mine and theirs else 1.0 for mine, theirs in zip(own, target, strict=True)]
    if not all(1 / _MOST_ZOOM <= factor <= _MOST_ZOOM for factor in zoom):
        note(
            "psf-not-resampled",
            f"The voxels of {spec} ({_sides(own)}) and of {job.input} ({_sides(target)}) are too unlike to be right, "
            "so the PSF was not resampled; check their units.",
        )
        return [1.0, 1.0, 1.0]
    return zoom


def _sides(voxel: Voxel) -> str:
    return "×".join(f"{side:.4g}" for side in voxel if side) + " µm"


def _from_optics(job: Job, picture: io.Picture, spec: str, channel: int) -> np.ndarray:
    optics = channel_optics(job, picture, channel, _pinhole(spec))
    voxel = stack_voxel(job.request.options, picture)
    shape = _volume_shape(picture)
    is_series_of_images = picture.frame_interval is not None and not picture.time_lapse
    if is_series_of_images or shape[:-2] == (1,):
        shape = shape[-2:]
    if voxel is None or (len(shape) == 3 and voxel.dz is None):
        raise InputError(f"{job.input} does not record the size of its voxels; give --spacing DZ,DY,DX in µm.")
    if len(shape) == 2:
        voxel = voxel._replace(dz=None)
    psf = optical_psf(optics, voxel, shape)

    kind = "widefield PSF"
    if optics.pinhole:
        kind = f"confocal PSF (pinhole {optics.pinhole:g} AU, excitation {1000 * optics.excitation:.0f} nm)"
    note(
        "psf-computed",
        f"Made a {kind} for NA {optics.na:g}, emission at {1000 * optics.emission:g} nm, "
        f"a medium of index {optics.index:g} and voxels of {_sides(voxel)}.",
    )
    return psf


def _pinhole(spec: str) -> float | None:
    """Its diameter in Airy units; None for a widefield microscope."""
    name, _, argument = spec.strip().lower().partition(":")
    if name == "widefield" and not argument:
        return None
    try:
        diameter = float(argument or 1)
    except ValueError:
        diameter = math.nan
    if name != "confocal" or not 0 < diameter < math.inf:
        raise InputError(f"{spec} is not a valid kernel; write widefield, confocal or confocal:AIRY_UNITS.")
    return diameter
