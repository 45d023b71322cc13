"""Pixels that are no part of the picture: those that are transparent, and those that hold the no-data value.

A task sees the picture's continuation in their place, and they are put back afterwards.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from pnp.automatic.arrays import gradients_for, with_image
from pnp.io.image.visible import is_no_data
from pnp.solvers import Result
from pnp.tasks.image.attempts import Attempt
from pnp.tasks.image.continuation import extended
from pnp.tasks.image.deblur import Deblur
from pnp.tasks.image.inpaint import Inpaint
from pnp.tasks.image.layout import only_image
from pnp.tasks.image.metadata import Metadata
from pnp.tasks.image.task import ImageTask
from pnp.tasks.image.upscale import Upscale

# Of the highest opacity. A fainter pixel's colour was stored with few levels, and counts in proportion.
_FULL_WEIGHT_FROM = 1 / 8
_ALPHA_SIGMA = 0.3 / 255  # of its range; opacity is drawn, and has only the noise of rounding


class Frame(NamedTuple):
    """One image or volume as a file holds it, with any channels last."""

    pixels: np.ndarray
    metadata: Metadata
    alpha: np.ndarray | None = None
    no_data: float | None = None

    @property
    def is_all_picture(self) -> bool:
        return (self.alpha is None and self.no_data is None) or np.iscomplexobj(self.pixels)


class _Gaps(NamedTuple):
    """Of a frame. All have a channel axis, the last."""

    values: np.ndarray
    weights: np.ndarray  # how far each value belongs to the picture
    is_absent: np.ndarray  # it holds the no-data value
    is_hole: np.ndarray  # it is the task's to fill


def estimate_frame(task: ImageTask, frame: Frame) -> Any:
    """The task's estimates, on which transparent and no-data pixels have no bearing."""
    if not frame.is_all_picture:
        task, frame = _continued_frame(task, frame, _gaps(task, frame), estimates=None)
    return task.estimates_of(frame.pixels, frame.metadata)


def attempt_frame(task: ImageTask, frame: Frame, estimates: Any = None) -> Attempt:
    """The task's attempt at the frame's continuation."""
    if not frame.is_all_picture:
        task, frame = _continued_frame(task, frame, _gaps(task, frame), estimates)
    with gradients_for(frame.pixels):
        return task.attempt(only_image(frame.pixels, task.axes), frame.pixels, frame.metadata, estimates)


def restore_frame(task: ImageTask, frame: Frame, estimates: Any = None) -> Result:
    """The task's result, on which they have none either. By default the estimates are the frame's own."""
    if frame.is_all_picture:
        return task.run(frame.pixels, frame.metadata, estimates)
    gaps = _gaps(task, frame)
    task, continued = _continued_frame(task, frame, gaps, estimates)
    result = task.run(continued.pixels, continued.metadata, estimates)

    image = result.image.reshape(*result.image.shape[: task.axes], -1)
    if image.shape == gaps.values.shape:
        image = _put_back(image, gaps.values, continued.pixels.reshape(image.shape), gaps.weights)
    else:
        image = _put_back_enlarged(image, gaps.values, gaps.weights)
    if frame.no_data is not None:
        collides = is_no_data(image, frame.no_data)  # as a solver's bound of 0 may
        image[collides] = np.nextafter(image[collides], np.inf)
        image[_repeated(gaps.is_absent & ~gaps.is_hole, image.shape)] = frame.no_data
    if result.uncertainty is not None:  # what is no part of the picture has no error
        is_hidden = gaps.weights == 0
        if image.shape != is_hidden.shape:
            is_hidden = _repeated(is_hidden, image.shape)
        result.uncertainty[is_hidden.reshape(result.image.shape)] = 0
    return with_image(result, image.reshape(result.image.shape))


def enlarged_alpha(task: Upscale, alpha: np.ndarray) -> np.ndarray:
    """An outline was reduced as the colours were, so it is enlarged as they are. Even opacity stays exactly even."""
    factor = int(task.factor)
    shape = (factor * alpha.shape[0], factor * alpha.shape[1])
    values = alpha.astype(np.float32)
    lowest = _repeated(ndimage.minimum_filter(values, 3), shape)
    highest = _repeated(ndimage.maximum_filter(values, 3), shape)
    if np.array_equal(lowest, highest):
        return _repeated(alpha, shape)
    choices = replace(task.choices, sigma=_ALPHA_SIGMA * float(np.ptp(values)), strength=1.0, callback=None)
    large = replace(task, noise="gaussian", uncertainty=False, choices=choices).run(values).image
    large = large.clip(lowest, highest)
    if alpha.dtype.kind != "f":
        large = np.rint(large)
    return large.astype(alpha.dtype)


def _gaps(task: ImageTask, frame: Frame) -> _Gaps:
    values = frame.pixels.reshape(*frame.pixels.shape[: task.axes], -1)
    is_absent = is_no_data(values, frame.no_data)
    weights = _weights(frame.alpha, is_absent)
    is_hole = np.zeros(values.shape, bool)
    if isinstance(task, Inpaint):
        is_hole |= task.missing[..., None] | (np.isnan(values) & ~is_absent)
    weights[is_hole] = 1
    return _Gaps(values, weights, is_absent, is_hole)


def _weights(alpha: np.ndarray | None, is_absent: np.ndarray) -> np.ndarray:
    weights = (~is_absent).astype(np.float32)
    if alpha is not None:
        opacity = np.nan_to_num(alpha.astype(np.float32))
        weights *= (opacity / (_FULL_WEIGHT_FROM * opacity.max() or 1)).clip(0, 1)[..., None]
    return weights


def _continued_frame(task: ImageTask, frame: Frame, gaps: _Gaps, estimates: Any) -> tuple[ImageTask, Frame]:
    """A frame with no gaps. Only a continuation that is blurred as the picture is does not ring."""
    if gaps.weights.min() == 1:
        return task, frame
    metadata = frame.metadata
    if isinstance(task, Inpaint):  # a faint pixel is partly continuation, and so no source of patches
        metadata = replace(metadata, visible=np.asarray((gaps.weights == 1).all(-1)))
    elif gaps.weights.min() == 0:
        metadata = replace(metadata, visible=np.asarray((gaps.weights > 0).all(-1)))

    def continued(kernel: np.ndarray | None) -> np.ndarray:
        return _continued(gaps, kernel, task).reshape(frame.pixels.shape)

    if not isinstance(task, Deblur):
        return task, Frame(continued(None), metadata)
    if task.psf is not None:
        return task, Frame(continued(task.psf), metadata)
    found = estimates.found if estimates else task.found
    if found is None:
        rough = continued(np.ones((1, 1)))
        found = task.search(task.defects(only_image(rough, task.axes)).mended, rough, metadata)
    return replace(task, found=found), Frame(continued(found.kernel), metadata)


def _continued(gaps: _Gaps, kernel: np.ndarray | None, task: ImageTask) -> np.ndarray:
    """In the type of the values, so that counts stay counts. Stray NaN stay too, for the task to refuse."""
    values = gaps.values
    floats = values.astype(np.result_type(values.dtype, np.float32))
    weights = np.where(gaps.is_hole | ~np.isfinite(floats), 0, gaps.weights)
    may_cancel = partial(task.choices.stop_if_cancelled, torch.empty(0))
    guess = np.moveaxis(extended(np.moveaxis(floats, -1, 0), np.moveaxis(weights, -1, 0), kernel, may_cancel), 0, -1)
    if values.dtype.kind != "f":
        guess = np.rint(guess)
    return np.where(gaps.weights < 1, guess.astype(values.dtype), values)


def _put_back(image: np.ndarray, values: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A faint pixel gets the change that the task made, and a hidden one stays as it was."""
    is_faint = (weights > 0) & (weights < 1)
    image = np.where(weights == 0, values, image)
    image[is_faint] = values[is_faint] + (image[is_faint] - seen[is_faint])
    return image


def _put_back_enlarged(image: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """An enlarged outline may reach into the next pixel, which therefore keeps the picture's continuation."""
    is_far = ndimage.maximum_filter(weights, 3, axes=(0, 1)) == 0
    return np.where(_repeated(is_far, image.shape), _repeated(values, image.shape), image)


def _repeated(small: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return small.repeat(shape[0] // small.shape[0], axis=0).repeat(shape[1] // small.shape[1], axis=1)
