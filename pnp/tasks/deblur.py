"""Deblurring."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from pnp.errors import InputError
from pnp.solvers import Result
from pnp.tasks.arrays import each_image, numbers
from pnp.tasks.imaging import Imaging
from pnp.tasks.options import Choices, Options
from pnp.tasks.tiles import TILE


def deblur(
    image: Any,
    kernel: Any,
    *,
    boundary: str = "open",
    noise: str = "gaussian",
    spacing: Sequence[float] | None = None,
    tile: int = TILE,
    **options: Unpack[Options],
) -> Result:
    """Undo the blur of a known `kernel`: a 2-D one for an image or each slice of a stack, or a 3-D one for a volume.

    `boundary` is "open" (the scene continues past the frame) or "periodic". `noise` is "gaussian", "poisson" (photon
    counts) or "impulse" (outliers). `spacing` is a volume's (dz, dy, dx). Images over `tile` a side are done in parts.
    """
    psf = numbers(kernel, "kernel").detach().cpu().double().numpy()
    psf = psf.reshape(psf.shape[-2:]) if psf.ndim > 2 and psf.size == np.prod(psf.shape[-2:]) else psf
    if psf.ndim not in (2, 3) or not psf.sum() > 1e-6 * abs(psf).sum():
        raise InputError(
            f"The kernel must be 2-D or 3-D with a positive sum; it is {psf.shape}, and sums to {psf.sum():g}."
        )
    if boundary not in ("open", "periodic"):
        raise InputError(f"The boundary must be 'open' or 'periodic', not {boundary!r}.")
    steps = tuple(map(float, (1, 1, 1) if spacing is None else spacing))[-psf.ndim :]
    if len(steps) != psf.ndim or not min(steps) > 0:
        raise InputError(f"The spacing must be {psf.ndim} sizes above 0, not {spacing}.")
    spacing = tuple(step / steps[-1] for step in steps)
    imaging = Imaging(psf / psf.sum(), boundary == "periodic", noise, spacing, tile, Choices(**options))
    return each_image(image, psf.ndim, lambda x, _: imaging.restore(x, image))
