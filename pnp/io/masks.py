"""Masks: white is what to fill."""

import numpy as np

from pnp.errors import InputError
from pnp.io.failures import warn
from pnp.io.images import open_stack
from pnp.io.limits import size_text
from pnp.io.paths import Spec
from pnp.io.picture import Picture, loaded

_MOST_LABELS = 15  # integers from 0 to no more than this are labels, and not dark greys
_MOST_GREY = 0.25  # the share of pixels; soft edges and JPEG leave far fewer, a photograph more
_ONE_COLOUR = 0.02  # of the brightest value: the spread that rounding leaves in a flat colour


def read_mask(
    spec: Spec,
    shape: tuple[int, ...],
    *,
    invert: bool = False,
    slices: int | None = None,
) -> np.ndarray:
    """Read which pixels are marked: those that are white, or erased to transparency.

    Parameters
    ----------
    spec : str or Path
        An image or an array, or ``FILE:name``.
    shape : tuple of int
        The image's (H, W), in pixels. Any further axis is ignored.
    invert : bool
        Mark the other pixels.
    slices : int, optional
        If the image is a stack, how many slices it has. The file may then hold a mask for each.

    Returns
    -------
    ndarray of bool
        (H, W), or (slices, H, W).

    Raises
    ------
    InputError
        If the sizes differ, or the mask holds NaN.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/mask.npy", [[0, 255], [240, 10]])
    ...     read_mask(f"{folder}/mask.npy", (2, 2)).tolist()
    [[False, True], [True, False]]
    """
    with open_stack(spec, usual=("mask",)) as picture:
        _check_shape(spec, picture, tuple(shape[:2]), slices)
        picture = loaded(picture)
    return _marked(spec, picture) ^ invert


def _check_shape(spec: Spec, picture: Picture, frame: tuple[int, ...], slices: int | None) -> None:
    found = picture.stack_shape + picture.slice_shape[:2]
    wanted = frame
    if slices:
        wanted = (slices, *frame)
    if found in (frame, wanted):
        return
    mend = "make them the same size"
    if found[::-1] == frame:
        mend = "transpose it"
    raise InputError(
        f"{spec} is {size_text(found)} but the image is {size_text(wanted)} (rows × columns); {mend}.",
    )


def _marked(spec: Spec, picture: Picture) -> np.ndarray:
    values = _brightness(spec, picture)
    alpha = picture.alpha
    if alpha is not None and alpha.min() < alpha.max() / 2:
        return _marked_by_alpha(spec, values, opaque=alpha > alpha.max() / 2)
    low = values.min()
    high = values.max()
    are_labels = picture.pixels.dtype.kind in "iu" and low == 0 and high <= _MOST_LABELS
    if low == high or are_labels:
        return values > 0
    middle = (low + high) / 2
    is_grey = np.abs(values - middle) < (high - low) / 4
    if is_grey.mean() > _MOST_GREY:
        warn(f"{spec} is largely grey, unlike a mask; its brighter half was taken as white.")
    return values > middle


def _brightness(spec: Spec, picture: Picture) -> np.ndarray:
    values = picture.pixels
    if np.iscomplexobj(values):
        values = np.abs(values)
    values = values.astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(
            f"{spec} holds NaN or infinite values; a mask is 1 where to fill and 0 elsewhere.",
        )
    if len(picture.slice_shape) > 2:
        return values.mean(axis=-1)
    return values


def _marked_by_alpha(spec: Spec, values: np.ndarray, opaque: np.ndarray) -> np.ndarray:
    visible = values[opaque]
    if np.ptp(visible) <= _ONE_COLOUR * visible.max():
        # Strokes painted on a clear layer, or holes cut in a filled one. Damage is usually the less.
        doubt = f"{spec} is one colour with transparency; the smaller,"
        if opaque.mean() < 0.5:
            warn(f"{doubt} opaque part was taken as white.")
            return opaque
        warn(f"{doubt} transparent part was taken as white.")
        return ~opaque
    if len(np.unique(visible)) == 2 and visible.min() == 0:  # black and white, with a clear margin
        return opaque & (values > 0)
    return ~opaque  # a picture with parts erased
