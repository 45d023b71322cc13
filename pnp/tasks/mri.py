"""Cartesian MRI, with one coil or many."""

import warnings
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp.errors import InputError, InputWarning
from pnp.estimate.coils import espirit, kspace_noise, low_resolution
from pnp.operators import Fourier
from pnp.solvers import Result
from pnp.tasks.arrays import Units, as_given, each_item, finished, numbers, working
from pnp.tasks.engine import Plan, run
from pnp.tasks.options import Choices, Options
from pnp.tasks.weights import Schedule, schedule


def mri(kspace: Any, mask: Any = None, *, maps: Any = None, **options: Unpack[Options]) -> Result:
    """A complex image from centred k-space, shaped (H, W), (coils, H, W) or (slices, coils, H, W).

    `mask` is true where k-space was sampled; by default, where it is not zero. `maps` are the coils' sensitivities,
    shaped as `kspace`; by default ESPIRiT finds them. `sigma` is that of the real part, and of the imaginary part.
    """
    choices, data = Choices(**options), numbers(kspace, "k-space", is_complex=True)
    if data.ndim < 2:
        raise InputError(f"k-space is (H, W) or (coils, H, W), not {tuple(data.shape)}.")
    data = data[None] if data.ndim == 2 else data
    if data.shape[-3] > 64 and 2 * data.shape[-1] <= min(data.shape[-3:-1]):
        raise InputError(f"k-space is (coils, H, W), but this is {tuple(data.shape)}; move the coils to the front.")
    sampled = (data != 0).any(-3) if mask is None else _matched(numbers(mask, "mask") != 0, data[..., 0, :, :], "mask")
    given = None if maps is None else _matched(numbers(maps, "array of coil maps", is_complex=True), data, "maps")

    def restore(item: Tensor, index: tuple[int, ...]) -> Result:
        y = working(item, kspace, choices.device)
        result = _restore(y, sampled[index].to(y.device), None if given is None else given[index].to(y), choices)
        return finished(result, result.image.to(item.dtype))

    return as_given(each_item(data, 3, restore, kspace), kspace)


def _matched(array: Tensor, data: Tensor, name: str) -> Tensor:
    try:
        return array.expand(data.shape)
    except RuntimeError:
        raise InputError(
            f"The shape of the {name}, {tuple(array.shape)}, must be k-space's, {tuple(data.shape)}."
        ) from None


def _restore(y: Tensor, sampled: Tensor, maps: Tensor | None, choices: Choices) -> Result:
    y = y * sampled
    if not y.any():
        return Result.direct(y[0])
    _warn_if_off_centre(y)
    peak = float(y.detach().abs().max())  # scanners' units can be small enough for their squares to underflow
    y = y / peak
    if maps is None and len(y) > 1:
        maps = espirit(y.detach(), sampled)
    gain = 1.0 if maps is None else float(maps.detach().abs().square().sum(0).max().sqrt()) or 1.0
    phase: Tensor | float = 1.0
    if maps is None:
        A = Fourier(sampled)
    else:
        # With its smooth phase moved into the maps, the image is nearly real, and the prior has less to explain.
        smooth = (low_resolution(y.detach(), sampled) * maps.detach().conj()).sum(0)
        phase = torch.exp(1j * smooth.angle())
        A, y = Fourier(sampled, maps=maps * phase / gain), y[None] / gain
    units = Units.of(A.adjoint(y).abs(), keep_zero=True)
    y = units.inward(y)
    units.scale *= peak
    sigma = choices.noise(units.scale * gain) or max(kspace_noise(y.detach().flatten(0, -3), sampled), 1e-3)
    last = max(schedule(0.8 * sigma).last, 4 / 255)
    plan = Plan(
        A,
        y,
        sigma,
        sigma**2 / (sigma + 0.1),
        0.5 * sigma**2,
        Schedule(max(0.16, 2 * last), last, 48 if maps is None else 20),
        convex_solver="admm" if maps is None else "salsa",
        tol=5e-4,
        measured=2 * int(sampled.expand_as(y).sum()),
        cg_steps=3,
    )
    result = units.outward(run(plan, choices), y.dtype)
    result.settings["sigma"] *= gain
    return finished(result, result.image[0] * phase * (1 if maps is None else (maps != 0).any(0)))


def _warn_if_off_centre(y: Tensor) -> None:
    peak = torch.unravel_index(y.detach().abs().sum(0).argmax(), y.shape[1:])
    if any(abs(int(at) - n // 2) > max(2, 0.4 * n) for at, n in zip(peak, y.shape[1:], strict=True)):
        message = "k-space peaks at its edge, but must have zero frequency in the middle; apply fftshift to it."
        warnings.warn(message, InputWarning, stacklevel=2)
