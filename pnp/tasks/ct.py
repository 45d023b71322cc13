"""Computed tomography."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant
from pnp.errors import InputError, InputWarning
from pnp.estimate import sinogram as measure
from pnp.estimate.axis import find_axis
from pnp.io.limits import check_size
from pnp.operators import Radon
from pnp.priors import Box
from pnp.solvers import Result
from pnp.tasks.arrays import Units, as_given, each_item, finished, numbers, planes, working
from pnp.tasks.distributed import by_views
from pnp.tasks.engine import Plan, run
from pnp.tasks.limited_arc import gathered, missing_share
from pnp.tasks.options import Choices, Options, count
from pnp.tasks.weights import Schedule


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
    """Attenuation per pixel width, from line integrals shaped (views, bins) or (slices, views, bins).

    `angles` are in degrees; by default, evenly over half a turn, or a full one for a fan.
    `center` is the axis in bins, and is found if not given. The image is `size` pixels a side (by default, the bins),
    each as wide as a bin is at the axis. `rings` suppresses the stripes of faulty bins. A fan beam needs the distances
    from the source to the axis and to the detector, and `bin_size`, in one unit.

    `solver="fbp"` gives plain filtered back-projection. With `split_views`, the ranks of a `torch.distributed` group
    share the views; each must make the same call.
    """
    plain = options.get("solver") == "fbp"
    choices = Choices(**(options | {"solver": None} if plain else options))  # type: ignore[arg-type]
    fan = fan_lengths(source_distance, detector_distance, bin_size)
    y, degrees = oriented(numbers(sinogram, "sinogram"), angles, bool(fan))
    if center is None:
        center = find_axis(planes(y).mean(0), degrees, bool(fan))
    build: Callable[..., Radon] = partial(Radon, angles=degrees, bins=y.shape[-1], center=center, **fan)
    side = checked_size(size, center, y.shape[-1])

    def restore(item: Tensor, _: tuple) -> Result:
        data = working(item, sinogram, choices.device)
        if rings:
            data = data - constant(measure.stripes(planes(data)[0]), data)
        if plain:
            image = build((side, side)).fbp(data)
            result = Result.direct(image, {"solver": "fbp"})
        else:
            result = reconstruct(
                build, data[None], side, partial(by_views, build, degrees) if split_views else run, choices
            )
        result.settings |= {"center": center, "size": side}
        return finished(result, result.image.to(item.dtype))

    return as_given(each_item(y, 2, restore, sinogram), sinogram)


def oriented(y: Tensor, angles: Any, fan: bool) -> tuple[Tensor, np.ndarray]:
    """The sinogram as (..., views, bins), and its angles in degrees."""
    if y.ndim < 2:
        raise InputError(f"A sinogram is (views, bins), not {tuple(y.shape)}.")
    degrees = None if angles is None else numbers(angles, "list of angles").detach().cpu().double().numpy().ravel()
    views = None if degrees is None else len(degrees)
    y = y.mT if measure.is_transposed(planes(y).mean(0), views, y.shape[:-2].numel()) else y
    mean = planes(y).mean(0)
    if measure.edge_level(mean).mean() > 1.2 * mean.mean() > 0:
        message = "The sinogram is highest at its edges, as raw counts are; it should be -log(counts / flat field)."
        warnings.warn(message, InputWarning, stacklevel=3)
    return y, measure.in_degrees(degrees, mean, fan)


def checked_size(size: int | None, center: float, bins: int) -> int:
    if not -bins <= center <= 2 * bins:
        raise InputError(f"The center is {center:g}, far off a detector of {bins} bins; give it in bins, from 0.")
    side = bins if size is None else count(size, "size, the side of a square,")
    check_size("The reconstruction", [side, side])
    return side


def fan_lengths(source: float | None, detector: float | None, bin_size: float | None) -> dict[str, Any]:
    """The keywords of `Radon`, whose unit is the pixel."""
    if source is None and detector is None:
        return {}
    bin_size = 1.0 if bin_size is None else bin_size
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


def reconstruct(
    build: Callable[..., Radon], y: Tensor, side: int, solve: Callable[[Plan, Choices], Result], choices: Choices
) -> Result:
    """One (1, views, bins) slice. `solve` turns the plan into a result, in this process or across several."""
    A, margin = _covering(build, y, side)
    first = A.fbp(y)
    units = Units.of(F.avg_pool2d(first, min(4, side)), keep_zero=True)
    y, first = units.inward(y), units.inward(first)
    data, angles = planes(y)[0], A.geometry.angles
    # No scanner, and no projector, is exact: the last part stands for that.
    errors = measure.noise(data), 0.75 * measure.inconsistency(data, angles), 1e-3 * float(data.std()) + 1e-4
    sigma, share = choices.noise(units.scale) or max(errors), missing_share(np.rad2deg(angles))
    last = 0.16 * (sigma / len(angles) ** 0.5) ** 0.6
    plan = Plan(
        A,
        y,
        sigma,
        0.7 * sigma * len(angles) ** 0.5,
        0.52 * sigma**2,
        Schedule(max(0.16, 3 * last), last, 20),
        prior="tv" if share else "cnn",
        convex_solver="ncs",
        tol=5e-4,
        x0=first.clamp_min(0),
        bound=Box(),
        cg_steps=3,
    )
    if share:
        plan.x0, cost = gathered(A, y, plan.tv_weight * choices.strength, share)
        plan.bound = cost if choices.build_prior("tv")[0] == "tv" else plan.bound
    result = units.outward(solve(plan, choices), y.dtype)
    return finished(result, result.image[0, margin : margin + side, margin : margin + side])


def _covering(build: Callable[..., Radon], y: Tensor, side: int) -> tuple[Radon, int]:
    """An operator whose image holds all that the rays crossed, and its margin around the part that was asked for."""
    A, data = build((side, side)), planes(y)[0]
    if measure.is_truncated(data):
        needed = 1.3 * data.shape[1]
    else:
        missed = planes(A(torch.ones_like(y[:, :1, :1]).expand(1, side, side)))[0] == 0
        outside = (data[missed] > 0.1 * data.max() + 5 * measure.noise(data)).sum() > len(data) / 4
        needed = data.shape[1] if outside else side
    needed = min(needed, 1.4 * A.geometry.source)
    margin = max(0, math.ceil((needed - side) / 2))
    return build((side + 2 * margin,) * 2) if margin else A, margin
