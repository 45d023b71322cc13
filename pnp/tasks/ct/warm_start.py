"""A dense slice starts from the one before it, if that explains this slice's data about as well as its own."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.measurement import Measurement
from pnp.tasks.ct.model_errors import AsInTheImage
from pnp.tasks.ct.rule import Slice

_STEPS = 3  # the last of the schedule; the first ones only remove noise that the slice before has lost already
_ALIKE = 1.1  # times its own misfit, which is mostly noise


@torch.no_grad()
def misfit(whole: Slice, image: Tensor) -> float:
    """The root mean square, as it shows in an image. `image` may be only the middle, as it is returned."""
    filtered = AsInTheImage(whole.A)
    return float(filtered.filtered(whole.A(_filled_out(whole, image)) - whole.y).square().mean().sqrt())


def from_neighbour(measurement: Measurement, whole: Slice, image: Tensor, own_misfit: float) -> Measurement | None:
    """With the neighbour's `image` as its first guess, and a shorter schedule. None if the two differ too much."""
    if not misfit(whole, image) <= _ALIKE * own_misfit:
        return None
    assert measurement.rule is not None
    schedule = measurement.rule.schedule
    first = float(np.geomspace(schedule.first, schedule.last, schedule.steps)[-_STEPS])
    rule = replace(measurement.rule, schedule=schedule._replace(first=first, steps=_STEPS))
    return replace(measurement, rule=rule, first_guess=_filled_out(whole, image))


def _filled_out(whole: Slice, image: Tensor) -> Tensor:
    """With the slice's own back-projection around it."""
    margins = [(whole.A.shape[0] - len(image)) // 2] * 4
    is_inside = F.pad(torch.ones_like(image, dtype=torch.bool), margins)
    return F.pad(image, margins).where(is_inside, whole.first_guess.detach().clamp_min(0))
