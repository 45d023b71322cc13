"""Opens images and stacks for the tasks that give an image back."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from pnp import io
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.image.enlarge import for_enlarged
from pnp.io.image.visible import is_no_data, visible
from pnp.io.masks import erased, read_holes
from pnp.io.metadata.curves import carries_srgb_curve
from pnp.io.picture import channel_count
from pnp.io.stored import in_frames, stack_of
from pnp.jobs.channels import arranged, each_channel, middle_slice
from pnp.jobs.kernels import KERNEL_OPTIONS, channel_kernels
from pnp.jobs.options import Kind
from pnp.jobs.parts import FilmEstimates, Part, RecentAttempts, image_task
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source
from pnp.jobs.spacing import with_typed_spacing
from pnp.solvers import Result
from pnp.tasks.image.denoise import Denoise
from pnp.tasks.image.masked import Frame, enlarged_alpha
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.upscale import Upscale

Place = tuple[int, ...]  # of a slice or a volume, along the axes before it
OptionsOf = Callable[[Place, int], Keywords]  # a task's own keywords, for a place and a channel

_FLOAT_ROUNDING = 1e-6
# A σ that was meant for an image on [0, 1] is tiny beside the values of the file.
_TINY_SIGMA_FOR_INTEGERS = 0.25  # below the noise of rounding, 0.29
_FEWEST_LEVELS = 10  # integers that end lower are labels or counts, whose σ may be that small
_TINY_SIGMA_FOR_BYTES = 0.1
_PEAK_OF_BYTES = (100, 500)  # floats that peak in here are probably on 0 to 255


@contextmanager
def open_slices(job: Job) -> Iterator[Source]:
    """For any task that takes an image, and its options as keywords."""
    options = _read_options(job)
    with _opened(job) as (picture, separate):
        source = _part_by_part(job, picture, lambda *_: options, separate=separate)
        if job.task.enlarged_by:
            source = _enlarged(job, source, picture, options)
        yield source


@contextmanager
def open_blurred(job: Job) -> Iterator[Source]:
    """As `open_slices`, but each channel may have its own kernel, and under 3-D ones a stack is one volume."""
    options = _read_options(job, but=KERNEL_OPTIONS)
    with _opened(job) as (picture, separate):
        kernels = channel_kernels(job, picture)
        volumes = bool(kernels) and kernels[0].ndim == 3
        separate = separate or len(kernels) > 1
        if job.request.save_kernel and (separate or np.prod(picture.stack_shape) > 1):
            raise InputError(f"{job.input} holds several images, and --save-kernel writes the kernel of one.")
        if volumes:
            options["spacing"] = job.request.options.get("spacing") or picture.spacing

        def channel_options(_: Place, channel: int) -> Keywords:
            if not kernels:
                return options
            kernel = kernels[channel % len(kernels)]
            return options | {"kernel_grid" if kernel.ndim == 4 else "kernel": kernel}

        # A shake differs from frame to frame, and with it all that is measured.
        frames_are_alike = bool(kernels)
        source = _part_by_part(
            job, picture, channel_options, separate=separate, volumes=volumes, shares=frames_are_alike
        )
        yield replace(source, like=with_typed_spacing(picture, job.request.options))


@contextmanager
def open_damaged(job: Job) -> Iterator[Source]:
    """As `open_slices`, with each slice's `missing` pixels from a mask, or else from transparency and no-data."""
    options = _read_options(job)
    mask_name = options.pop("mask", None)
    invert = options.pop("invert_mask", False)
    with _opened(job) as (picture, separate):
        missing = _missing_pixels(job, picture, mask_name, invert)
        is_measurement = separate or (picture.no_data is not None and not mask_name)
        if is_measurement and options.get("fill") != "texture":
            options["fill"] = "smooth"

        def slice_options(place: Place, _: int) -> Keywords:
            return options | {"missing": np.array(missing[place])}

        source = _part_by_part(job, picture, slice_options, separate=separate)
        if picture.alpha is not None:  # what is filled is to be seen
            alpha = np.where(missing, picture.white or 1, picture.alpha)
            source.like = replace(picture, alpha=alpha.astype(picture.alpha.dtype))
        yield source


def _missing_pixels(job: Job, picture: io.Picture, mask_name: str | None, invert: bool) -> np.ndarray:
    """True where to fill, shaped as the picture without its channels. NaN is filled as well."""
    frame = picture.slice_shape[:2]
    slices = None
    if picture.stack:
        slices = picture.stack_shape[-1]

    has_other_mask = mask_name and os.path.realpath(mask_name) != os.path.realpath(job.input)
    if picture.alpha is not None and not has_other_mask:
        missing = erased(picture)
    elif mask_name:
        missing = read_holes(mask_name, frame, invert=invert, slices=slices)
    else:
        missing = np.zeros(frame, bool)

    if picture.no_data is not None and not mask_name:
        missing = missing | _without_data(picture)

    may_hold_nan = picture.pixels.dtype.kind == "f"
    if not (mask_name or may_hold_nan or missing.any()):
        raise InputError(f"{job.input} has no transparent or NaN pixels to fill; give a --mask.")
    return np.broadcast_to(missing, picture.stack_shape + frame)


def _without_data(picture: io.Picture) -> np.ndarray:
    """The pixels that have no channel measured. A slice with nothing else in it cannot be filled, and stays."""
    frame = picture.slice_shape[:2]
    gaps = np.empty(picture.stack_shape + frame, bool)
    for place in np.ndindex(picture.stack_shape):
        is_gap = is_no_data(picture.pixels[place], picture.no_data).reshape(*frame, -1).all(-1)
        gaps[place] = is_gap & ~is_gap.all()
    return gaps


def _read_options(job: Job, but: tuple[str, ...] = ()) -> Keywords:
    """The task's own keywords, with any kernel read."""
    values = {name: value for name, value in job.request.own_options().items() if name not in ("channels", *but)}
    for option in job.task.options:
        if option.kind is Kind.KERNEL and option.name in values:
            values[option.name] = io.read_kernel(values[option.name])
    return values


@contextmanager
def _opened(job: Job) -> Iterator[tuple[io.Picture, bool]]:
    """The input, and whether each of its channels is restored alone."""
    with io.open_stack(job.input) as picture:
        several = picture.stack and len(picture.pixels) > 1
        io.check_output(job.output, overwrite=job.request.overwrite, stack=several)
        if job.request.method.sigma:
            _check_units(job.request.method.sigma, picture, job.input)
        yield arranged(picture, job.request.options.get("channels"), job.input)


def _check_units(sigma: float, picture: io.Picture, name: str) -> None:
    pixels = middle_slice(picture)
    peak = float(np.nanmax(abs(pixels), initial=0))
    has_many_levels = picture.pixels.dtype.kind in "iu" and peak > _FEWEST_LEVELS
    looks_like_bytes = _PEAK_OF_BYTES[0] < peak < _PEAK_OF_BYTES[1]
    tiny_for_integers = has_many_levels and sigma < _TINY_SIGMA_FOR_INTEGERS
    tiny_for_bytes = looks_like_bytes and sigma < _TINY_SIGMA_FOR_BYTES
    if tiny_for_integers or tiny_for_bytes:
        meant = sigma * (picture.white or 255)
        note(
            "sigma-units",
            f"--sigma is in the file's own units, and {name} runs to {peak:g}; did you mean {meant:g}?",
        )


def _part_by_part(
    job: Job,
    picture: io.Picture,
    options_of: OptionsOf,
    *,
    separate: bool,
    volumes: bool = False,
    shares: bool = True,
) -> Source:
    """The picture as a series of slices, or of `volumes`, of which one is in memory at a time.

    If it is a film and `shares`, what is measured of its frames holds for all.
    """
    outer_shape = picture.stack_shape
    if volumes:
        outer_shape = outer_shape[:-1]
    places = list(np.ndindex(outer_shape))
    is_film = shares and len(places) > 1 and picture.frame_interval is not None
    metadata = Metadata(picture.jpeg_steps, picture.white, carries_srgb_curve(picture))
    window = 1 + 2 * job.request.own_options().get("neighbours", 0)
    restore_part = job.stand_in or Part.restore

    def pixels_at(place: Place, channel: int) -> np.ndarray:
        pixels = last_read(place)
        if separate:
            return np.ascontiguousarray(pixels[..., channel])
        return pixels

    @lru_cache(window)  # for all of its channels and neighbours
    def last_read(place: Place) -> np.ndarray:
        return picture.pixels[place]

    def part_at(place: Place, channel: int, shared: Keywords) -> Part:
        alpha = None if picture.alpha is None else picture.alpha[place]
        frame = Frame(pixels_at(place, channel), metadata, alpha, picture.no_data)
        position = int(np.ravel_multi_index(place, outer_shape)) if place else 0
        return Part(position, channel, image_task(job.task, shared | options_of(place, channel)), frame)

    def visible_at(place: Place, channel: int) -> np.ndarray:
        pixels = visible(picture, place)
        return pixels[..., channel] if separate else pixels

    films: dict[tuple[Place, int], FilmEstimates] = {}  # for each depth and channel
    recent = RecentAttempts()

    def estimated_part(place: Place, channel: int, shared: Keywords) -> Part:
        part = part_at(place, channel, shared)
        if not is_film:
            return part
        frame, *depth = place
        if (key := (place[1:], channel)) not in films:
            films[key] = FilmEstimates(
                outer_shape[0],
                lambda frame: visible_at((frame, *depth), channel),
                lambda frame: part_at((frame, *depth), channel, shared),
                is_preview=job.stand_in is not None,
            )
        return films[key].applied_to(part, frame)

    def with_neighbours(part: Part, place: Place, shared: Keywords) -> Part:
        if not isinstance(part.task, Denoise):
            return part
        around = part.task.places_around(place, outer_shape)
        neighbours = tuple(estimated_part(other, part.channel, shared) for other in around)
        recent.keep_near(part.position, max((abs(each.position - part.position) for each in neighbours), default=0))
        return part._replace(neighbours=neighbours, alone=recent)

    def read(index: int) -> np.ndarray:
        return visible(picture, places[index])

    def restore(index: int, shared: Keywords) -> Result:
        place = places[index]

        def restore_channel(channel: int) -> Result:
            return restore_part(with_neighbours(estimated_part(place, channel, shared), place, shared))

        if separate:
            return each_channel(restore_channel, channel_count(picture.slice_shape))
        return restore_channel(0)

    size = math.prod(picture.pixels.shape[len(outer_shape) :])
    source = Source(
        range(len(places)), restore, read, size, like=picture, is_stack=bool(outer_shape), run=2 * window - 1
    )
    source.in_any_order = True
    source.is_input = lambda index, image: _holds_same_values(last_read(places[index]), image)
    if volumes and picture.time_lapse:
        source.depth = picture.stack_shape[-1]
    return source


def _holds_same_values(pixels: np.ndarray, image: np.ndarray) -> bool:
    """Once the image is stored as the pixels were."""
    if image.shape != pixels.shape:
        return False
    rounding = 0.5 if pixels.dtype.kind in "iub" else 0
    rows = zip(image, pixels, strict=True)  # the first one nearly always tells
    return all(np.allclose(new, old, rtol=_FLOAT_ROUNDING, atol=rounding, equal_nan=True) for new, old in rows)


def _enlarged(job: Job, source: Source, picture: io.Picture, options: Keywords) -> Source:
    factor = int(options[job.task.enlarged_by or ""])

    def view(index: int) -> np.ndarray:
        """At the result's size, so that the figure gives both one grey scale."""
        return source.view(index).repeat(factor, axis=0).repeat(factor, axis=1)

    like = for_enlarged(replace(picture, alpha=None), factor)
    enlarged = replace(source, view=view, size=source.size * factor**2, like=like)
    if picture.alpha is None or job.stand_in:
        return enlarged

    keywords = dict(options)
    places = list(np.ndindex(picture.stack_shape))
    frame = tuple(factor * side for side in picture.slice_shape[:2])

    @lru_cache(1)  # from its slice's restoration until that is written
    def alpha_at(index: int) -> np.ndarray:
        task = image_task(job.task, keywords)
        assert isinstance(task, Upscale)
        return enlarged_alpha(task, picture.alpha[places[index]])

    def restore(index: int, shared: Keywords) -> Result:
        keywords.update(shared)
        alpha = alpha_at(index)
        if not picture.stack:
            like.alpha[...] = alpha
        return source.restore(index, shared)

    if picture.stack:  # the rank that writes makes those of the other ranks' slices
        like.alpha = stack_of(Path(job.input), (len(places), *frame), picture.alpha.dtype, alpha_at)
    else:
        like.alpha = np.empty(frame, picture.alpha.dtype)
    if picture.time_lapse:
        like.alpha = in_frames(like.alpha, picture.stack_shape[0])
    return replace(enlarged, restore=restore, in_any_order=False)
