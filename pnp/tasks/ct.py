"""Computed tomography."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from pnp._tensors import constant
from pnp.automatic.arrays import as_given, numbers, planes, with_image, working
from pnp.automatic.batches import each_item
from pnp.automatic.options import Choices, Options, whole_number, with_shared_keywords
from pnp.automatic.reconstruct import reconstruct
from pnp.automatic.rules.ct import describe, units_of
from pnp.errors import InputError, InputWarning
from pnp.estimate import sinogram as measure
from pnp.estimate.axis import find_axis
from pnp.io.limits import check_size
from pnp.operators import Radon
from pnp.priors import Box
from pnp.solvers import Result
from pnp.tasks import limited_arc
from pnp.tasks.distributed import by_views

BuildRadon = Callable[[tuple[int, int]], Radon]  # from the image's shape, with the scan's geometry filled in

_RAW_EDGE_LEVEL = 1.2  # of the mean; line integrals are lowest at the edges, in air
_TRUNCATED_WIDTH = 1.3  # of the detector: room for an object that reaches past it, whose true width is unknown
# A ray that misses the image shows matter outside it, if it stands this far above zero.
_MATTER_SHARE = 0.1  # of the largest line integral
_MATTER_DEVIATIONS = 5  # of the noise
_WIDEST_IN_A_FAN = 1.4  # times the source's distance; a wider square would reach the source


@with_shared_keywords
def ct(
    sinogram: Any,
    angles: Any = None,
    *,
    center: float | None = None,
    size: int | None = None,
    rings: bool = False,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    bin_size: float | None = None,
    split_views: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Reconstruct slices from a parallel-beam or fan-beam scan.

    Beside the usual solvers, ``solver="fbp"`` gives plain filtered back-projection.

    Parameters
    ----------
    sinogram : array or tensor
        Line integrals, −log(counts / flat), shaped (views, bins) or (slices, views, bins).
    angles : array, optional
        Of the views, in degrees. By default they are even over half a turn, or a full one for a fan.
    center : float, optional
        Where the axis projects, in bins from 0. By default it is found.
    size : int, optional
        The image's side in pixels, each as wide as a bin is at the axis. By default, the bins.
    rings : bool, default False
        Suppress the stripes of faulty bins, which show as rings.
    source_distance, detector_distance, bin_size : float, optional
        For a fan: from the source to the axis, from the source to the flat detector, and the
        width of a bin (by default 1), all in one unit.
    split_views : bool, default False
        Share the views among the ranks of a `torch.distributed` group. Each must make the same call.
    **options

    Returns
    -------
    Result
        Its `image` is (size, size) or (slices, size, size), in attenuation per pixel width.

    References
    ----------
    Sidky and Pan, "Image reconstruction in circular cone-beam computed tomography by constrained,
    total-variation minimization", 2008.
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", 2013.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> offsets = np.arange(32) - 15.5
    >>> chords = 2 * np.sqrt(np.maximum(10**2 - offsets**2, 0))  # through a disc of attenuation 1
    >>> image = pnp.ct(np.tile(chords, (12, 1)), np.arange(0, 180, 15), center=15.5).image
    >>> round(float(image[12:20, 12:20].mean()), 1)
    1.0
    """
    only_back_project = options.get("solver") == "fbp"
    if only_back_project:
        options["solver"] = None
    choices = Choices(**options)
    fan = fan_lengths(source_distance, detector_distance, bin_size)
    y, degrees = oriented(numbers(sinogram, "sinogram"), angles, bool(fan))
    bins = y.shape[-1]
    if center is None:
        center = find_axis(planes(y).mean(0), degrees, bool(fan))
    side = checked_size(size, center, bins)

    def build(shape: tuple[int, int]) -> Radon:
        return Radon(shape, degrees, bins, center, **fan)

    def restore(item: Tensor, _: tuple[int, ...]) -> Result:
        data = working(item, sinogram, choices.device)
        if rings:
            data = data - constant(measure.stripes(planes(data)[0]), data)
        if only_back_project:
            result = Result.direct(build((side, side)).fbp(data), {"solver": "fbp"})
        else:
            result = _restore_slice(build, data[None], side, choices, split_views)
        result.settings |= {"center": center, "size": side}
        return with_image(result, result.image.to(item.dtype))

    return as_given(each_item(y, 2, restore, sinogram), sinogram)


def oriented(y: Tensor, angles: Any, fan: bool) -> tuple[Tensor, np.ndarray]:
    """The sinogram as (..., views, bins), and its angles in degrees."""
    if y.ndim < 2:
        raise InputError(f"A sinogram is (views, bins), not {tuple(y.shape)}.")
    degrees = None
    views = None
    if angles is not None:
        degrees = numbers(angles, "list of angles").detach().cpu().double().numpy().ravel()
        views = len(degrees)

    mean_slice = planes(y).mean(0)
    if measure.is_transposed(mean_slice, views, y.shape[:-2].numel()):
        y = y.mT
        mean_slice = mean_slice.T
    if measure.edge_level(mean_slice).mean() > _RAW_EDGE_LEVEL * mean_slice.mean() > 0:
        message = "The sinogram is highest at its edges, as raw counts are; it should be -log(counts / flat field)."
        warnings.warn(message, InputWarning, stacklevel=3)
    return y, measure.in_degrees(degrees, mean_slice, fan)


def checked_size(size: int | None, center: float, bins: int) -> int:
    if not -bins <= center <= 2 * bins:
        raise InputError(f"The center is {center:g}, far off a detector of {bins} bins; give it in bins, from 0.")
    side = bins if size is None else whole_number(size, "size, the side of a square,")
    check_size("The reconstruction", [side, side])
    return side


def fan_lengths(source: float | None, detector: float | None, bin_size: float | None) -> dict[str, Any]:
    """The keywords of `Radon`, whose unit is the pixel."""
    if source is None and detector is None:
        return {}
    if bin_size is None:
        bin_size = 1.0
    if source is None or detector is None or not min(source, detector, bin_size) > 0:
        raise InputError("A fan beam needs the source distance and the detector distance, and all lengths above 0.")
    if detector < source:
        message = (
            f"The detector distance, {detector:g}, is below the source's, so it is taken as measured from the axis."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        detector += source
    pixel = bin_size * source / detector
    return {"source_distance": source / pixel, "detector_distance": detector / pixel, "bin_size": detector / source}


def _restore_slice(build: BuildRadon, y: Tensor, side: int, choices: Choices, split_views: bool) -> Result:
    """`y` is (1, views, bins)."""
    A = _covering(build, y, side)
    back_projection = A.fbp(y)
    units = units_of(back_projection)
    measurement = describe(
        A,
        units.inward(y),
        sigma=choices.working_sigma(units.scale),
        first_guess=units.inward(back_projection).clamp_min(0),
        bound=Box(lower=0),
    )
    measurement = limited_arc.adapted(measurement, A, choices)

    if split_views:
        result = by_views(A, measurement, choices)
    else:
        result = reconstruct(measurement, **choices.options())

    result = units.outward(result, y.dtype)
    margin = (A.shape[0] - side) // 2
    return with_image(result, result.image[0, margin : margin + side, margin : margin + side])


def _covering(build: BuildRadon, y: Tensor, side: int) -> Radon:
    """An operator whose image holds all that the rays crossed, with the `side` that was asked for in its middle."""
    A = build((side, side))
    data = planes(y)[0]
    bins = data.shape[1]
    needed: float = side
    if measure.is_truncated(data):
        needed = _TRUNCATED_WIDTH * bins
    elif _shows_matter_outside(A, y):
        needed = bins
    needed = min(needed, _WIDEST_IN_A_FAN * A.geometry.source)
    margin = math.ceil((needed - side) / 2)
    if margin <= 0:
        return A
    return build((side + 2 * margin, side + 2 * margin))


def _shows_matter_outside(A: Radon, y: Tensor) -> bool:
    """Whether rays that miss the image meet something, as often as once in four views."""
    data = planes(y)[0]
    misses_image = planes(A(y.new_ones(1, *A.shape)))[0] == 0
    least = _MATTER_SHARE * data.max() + _MATTER_DEVIATIONS * measure.noise(data)
    return bool((data[misses_image] > least).sum() > len(data) / 4)
