"""Denoising a slice again, from the average of it and its neighbours."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import with_image, working
from pnp.automatic.direct_method import takes_a_map
from pnp.noise import anscombe
from pnp.noise.models import Noise, PhotonNoise
from pnp.tasks.image.attempts import Attempt, best_attempt
from pnp.tasks.image.metadata import NO_METADATA

_LEAST_LEVEL = 1e-6


def places_around(place: tuple[int, ...], shape: tuple[int, ...], neighbours: int) -> list[tuple[int, ...]]:
    """Along the last axis of a stack's `shape`, or along the one before it if that has more to give."""
    if not shape:
        return []
    axis = len(shape) - 1
    if axis and shape[axis] <= 2 * neighbours and shape[axis] < shape[axis - 1]:
        axis -= 1
    near = range(max(place[axis] - neighbours, 0), min(place[axis] + neighbours + 1, shape[axis]))
    return [(*place[:axis], index, *place[axis + 1 :]) for index in near if index != place[axis]]


@torch.no_grad()
def with_neighbours(own: Attempt, others: Sequence[Attempt], given: Any) -> Attempt:
    """All were denoised alone. They stay as they are, since each also serves the slices around it."""
    alone = own._replace(result=deepcopy(own.result))
    x = own.defects.mended
    others = [each for each in others if each.defects.mended.shape == x.shape and not each.estimates.is_blank]
    if own.estimates.is_blank or own.result.stop_reason == "cancelled":
        return alone
    average = _average(own, others)
    if average is None:
        return alone
    change, left = average
    defects = own.defects._replace(mended=x + own.estimates.units.scale * change.to(x))
    task = own.task
    noise = own.estimates.noise
    if own.estimates.findings is None and takes_a_map(task.choices, len(x)):
        noise = replace(noise, left=working(left.to(x), given, task.choices.device))
        attempt = best_attempt(task, defects, given, NO_METADATA, replace(own.estimates, noise=noise))
    else:
        # Other priors take one level. So each pixel lies between the results for the least noise and for all of it.
        least = float(left.min())
        choices = replace(task.choices, sigma=least * noise.sigma * own.estimates.units.scale)
        task = replace(task, noise=own.estimates.noise_estimate.kind, choices=choices)
        attempt = best_attempt(task, defects, given, NO_METADATA, None)
        shares = ((left - least) / max(1 - least, _LEAST_LEVEL)).clamp_max(1).square()
        image = attempt.result.image
        with_image(attempt.result, image.lerp(own.result.image.to(image), shares.to(image)))
    attempt.result.settings = own.result.settings | {"noise_left": float(left.square().mean().sqrt())}
    attempt.result.diagnostics = list(own.result.diagnostics)
    return attempt


def _average(own: Attempt, others: Sequence[Attempt]) -> tuple[Tensor, Tensor] | None:
    """What to add to the slice, in working units, and the share of its noise that is then left."""
    from pnp.tasks.image.neighbours import Slice, averaged  # late, since OpenCV is slow to load

    units = own.estimates.units
    noise = own.estimates.noise

    def evened(image: Tensor) -> np.ndarray:
        return _evened(units.inward(image.cpu()).float(), noise).contiguous().numpy()

    first, *rest = (Slice(evened(each.defects.mended), evened(each.result.image)) for each in (own, *others))
    data = torch.from_numpy(first.data)
    levels = torch.ones_like(data[:1]) if isinstance(noise, PhotonNoise) else noise.levels(data)
    found = averaged(first, rest, levels[0].clamp_min(_LEAST_LEVEL).numpy())
    if found is None:
        return None
    change, left = map(torch.from_numpy, found)
    if isinstance(noise, PhotonNoise):
        change = noise.photon * (anscombe.counts_of(data + change) - anscombe.counts_of(data))
    return change, left[None]


def _evened(y: Tensor, noise: Noise) -> Tensor:
    """Counts are averaged behind the transform, whose unbiased inverse then holds for their average too."""
    if isinstance(noise, PhotonNoise):
        return anscombe.transform((y - noise.zero) / noise.photon)
    return y
