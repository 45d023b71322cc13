"""Inpainting."""

import warnings
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.errors import InputError, InputWarning
from pnp.operators import Mask
from pnp.solvers import Result
from pnp.tasks.arrays import Units, each_image, finished, numbers, working
from pnp.tasks.engine import Plan, run
from pnp.tasks.options import Choices, Options
from pnp.tasks.tiles import TILE, tiled
from pnp.tasks.weights import Schedule

_EXACT = 0.5 / 255  # the σ that stands for data without noise
_MARGIN = 64


def inpaint(image: Any, missing: Any = None, *, tile: int = TILE, **options: Unpack[Options]) -> Result:
    """Fill the pixels where `missing` is true, and those that are NaN.

    `missing` is (H, W), or has the image's shape. The other pixels stay as they are, unless `sigma` says that they
    are noisy. Images over `tile` a side are done in parts.
    """
    choices = Choices(**options)
    x = numbers(image, "image", finite=False)
    marked = x.masked_fill(_holes(x, missing, isinstance(image, Tensor)), torch.nan)
    del x  # a large photograph's copy need not live through the solve
    data = marked if isinstance(image, Tensor) else marked.numpy()
    return each_image(data, 2, lambda x, _: _restore(x, image, tile, choices), finite=False)


def _holes(x: Tensor, missing: Any, channels_first: bool) -> Tensor:
    """A mask that broadcasts against the image."""
    if missing is None:
        if x.isfinite().all():
            raise InputError("Nothing is marked as missing; give a mask, or set those pixels to NaN.")
        return ~x.isfinite()
    holes = numbers(missing, "mask").to(x.device)
    labels = holes.max() <= 15 and torch.equal(holes, holes.round())
    holes = holes > (0 if labels else holes.max() / 2)
    channels_last = not channels_first and x.ndim > 2 and x.shape[-1] <= 4
    holes = holes.unsqueeze(-1) if channels_last and holes.ndim < x.ndim else holes
    sizes = [a.shape[-3:-1] if channels_last else a.shape[-2:] for a in (holes, x)]
    if (
        sizes[0] != sizes[1]
        or holes.ndim > x.ndim
        or any(m not in (1, n) for m, n in zip(holes.shape[::-1], x.shape[::-1], strict=False))
    ):
        raise InputError(
            f"The mask is {tuple(numbers(missing, 'mask').shape)} but the image is {tuple(x.shape)}; make them match."
        )
    _warn_if_inverted(x, holes.expand_as(x))
    return holes


def _warn_if_inverted(x: Tensor, holes: Tensor) -> None:
    """Damage is usually blank, and usually the smaller part."""
    stride, any_hole = x.numel() // 2**18 | 1, holes.any()
    values, holes = x.detach().flatten()[::stride].nan_to_num(0), holes.flatten()[::stride]
    if not any_hole:
        if x.isfinite().all():
            message = "Nothing is marked to be filled; white (True) in the mask, or NaN, is what gets filled."
            warnings.warn(message, InputWarning, stacklevel=4)
    elif holes.any() and not holes.all():
        filled, kept = (len(part.unique()) <= 3 for part in (values[holes], values[~holes]))
        if not filled and (kept or holes.float().mean() > 0.75):
            message = (
                f"The mask fills {holes.float().mean():.0%} of the image and may be inverted; "
                "white (True) is what gets filled (see --invert-mask)."
            )
            warnings.warn(message, InputWarning, stacklevel=4)


def _restore(x: Tensor, given: Any, tile: int, choices: Choices) -> Result:
    known = x.isfinite()
    if not known.flatten(1).any(1).all():
        raise InputError("Every pixel is marked as missing, so there is nothing to fill from; check the mask.")
    units = Units.of(torch.where(known, x, x[known].median()))
    y = working(units.inward(x).masked_fill(~known, 0), given, choices.device)
    sigma = choices.noise(units.scale)
    seen = known.to(y.device) & ((y - 0.5).abs() < 1.5)  # hot pixels would bleed into the holes
    y = y * seen

    def restore_tile(y: Tensor, known: Tensor, first: Tensor) -> Result:
        level = max(sigma or 0, _EXACT)
        if known.all() and not choices.sigma:
            return Result.direct(y, {"sigma": level})
        plan = Plan(
            Mask(known),
            y,
            level,
            0.6 * level**2 / (level + 0.01),
            0.6 * level**2,
            Schedule(max(30 / 255, 2 * level), max(8 / 255, 1.3 * level), 32, 0.5),
            convex_solver="admm" if choices.prior == "wavelet" else "salsa",
            measured=int(known.sum()),
            x0=first,
        )
        return run(plan, choices)

    result = units.outward(tiled(restore_tile, [y, seen, _smooth_fill(y, seen.to(y.dtype))], tile, _MARGIN), x.dtype)
    untouched = known & ~seen.to(x.device) if choices.sigma else known
    return finished(result, torch.where(untouched, x, result.image.to(x.device)))


def _smooth_fill(y: Tensor, known: Tensor) -> Tensor:
    """Holes filled from their rims, coarse to fine: close to the harmonic fill, however large they are."""
    if max(y.shape[-2:]) == 1:
        return y
    coverage, sums = (F.avg_pool2d(a, 2, ceil_mode=True) for a in (known, y * known))
    coarse = _smooth_fill(sums / coverage.clamp_min(1e-12), (coverage > 0).to(y.dtype))
    x = F.interpolate(coarse[None], y.shape[-2:], mode="bilinear")[0]
    for _ in range(6):
        x = F.avg_pool2d(F.pad(x.lerp(y, known), (1, 1, 1, 1), mode="replicate"), 3, stride=1)
    return x.lerp(y, known)
