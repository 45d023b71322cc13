"""Problems for the unrolled network: clean crops as a shaken camera, a simulation or a reduction would give them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lab.training.crops import with_channels
from lab.training.dice import chance, log_uniform, normal, one_of, uniform
from lab.training.kernels import Spread, estimated, random_spread, thin_shake
from lab.training.noises import filters
from lab.training.noises.camera import processed_noise
from lab.training.noises.jpeg import compressed
from lab.training.scenes import varied
from pnp.networks.hypernetwork import MOST_KERNEL_ERROR, Conditions, band_gains
from pnp.operators import Blur, Downsample, Mask, Operator
from pnp.operators.transfer_curves import SrgbCurve, TransferCurve, light_to_srgb, srgb_to_light
from pnp.solvers.unrolled_problem import Problem
from pnp.tasks.image.highlights import clipping_level, highlights
from pnp.tasks.image.rules.blur import LEAST_SIGMA
from pnp.tasks.image.spectrum import fit_spectrum

_LONGEST_SHARE = 0.6  # of the crop's side, for a shake
_USUAL_LONGEST = 36  # pixels; most exact kernels are shorter, however large the crop
_THIN_SHARE = 0.5  # of the exact blurs; there the data hold the most detail, and the steps have the most to learn
_LEAST_REAL_ERROR = 0.05  # of the kernel's power; a tone curve and clipping show as such an error too
_WIDEST_MARGIN = 16  # pixels beyond an open frame; more would leave little of the crop


@dataclass(frozen=True)
class Example:
    problem: Problem
    truth: Tensor
    scored: Tensor  # (1, H, W): 1 where the result counts
    ceiling: float = math.inf  # a result is clipped here, as its file would be

    def to(self, device: torch.device) -> "Example":
        problem = self.problem
        moved = replace(problem, light=problem.light.to(device), first_guess=problem.first_guess.to(device))
        return replace(self, problem=moved, truth=self.truth.to(device), scored=self.scored.to(device))


def random_example(photo: Tensor) -> Example:
    """From a square crop. Most photographs that are enlarged are in colour."""
    photo = varied(photo, blurred_share=0.0).clamp(0, 1)
    odds = [4.2, 5, 0.8] if len(photo) == 1 else [3.6, 5.2, 1.2]
    return one_of([simulated, photographed, reduced], odds)(photo)


def simulated(photo: Tensor) -> Example:
    """The model is exact."""
    longest = _LONGEST_SHARE * photo.shape[-1]
    if chance(0.8):
        longest = min(longest, _USUAL_LONGEST)
    if chance(_THIN_SHARE):
        kernel = thin_shake(0.8 * longest)
        sigma = log_uniform(1, 8) / 255
    else:
        spread = random_spread(longest)
        kernel = spread.kernel(spread.side())
        sigma = one_of([log_uniform(0.3, 45), log_uniform(1.5, 12)]) / 255
    values = Blur(kernel, photo.shape[1:])(photo) + sigma * torch.randn_like(photo)
    example = _described(values, kernel, photo, TransferCurve())
    if chance(0.15):  # the user gives σ
        return _told(example, white_noise=sigma, kernel_error=0.0)
    return example


def photographed(photo: Tensor) -> Example:
    """With a tone curve, clipping, a camera's noise, and a kernel that is not quite right."""
    if chance(0.25):
        photo = filters.softened(photo)
    curve = one_of([0.0, uniform(0.7, 1.15)], [1, 1.3])
    scene = srgb_to_light(photo).lerp(photo, 1 - min(curve, 1)) ** max(curve, 1)
    if chance(0.35):
        scene = with_highlights(scene)

    spread = random_spread(_LONGEST_SHARE * photo.shape[-1])
    side = spread.side()
    kernel = estimated(spread, side) if chance(0.8) else spread.kernel(side)
    here = spread.kernel(side)
    there = spread.rolled(log_uniform(0.3, 1 + side / 25)).kernel(side) if chance(0.5) else here
    shoulder = one_of([1.0, uniform(0.55, 0.95)])
    values, coarse_noise = noisy(displayed(unevenly_blurred(scene, here, there), curve, shoulder))

    transfer = TransferCurve()
    if curve and chance(0.7):
        transfer = SrgbCurve.of(values, black=0, white=1)
    truth = displayed(scene, curve, shoulder).clamp_max(1)
    example = _described(values, kernel, truth, transfer, coarse_noise, is_clipped=bool(scene.max() > 1))

    # A whole photograph shows a kernel's error far more surely than this crop does.
    error = float((here - kernel).square().sum() + (there - kernel).square().sum()) / 2
    conditions = example.problem.conditions
    shown = (error + _LEAST_REAL_ERROR * conditions.kernel_power) * math.exp(normal(0.6)) / 2
    shown = min(shown, MOST_KERNEL_ERROR * conditions.kernel_power)
    return replace(_told(example, kernel_error=max(conditions.kernel_error, shown)), ceiling=1.0)


def _told(example: Example, **changes: Any) -> Example:
    conditions = example.problem.conditions._replace(**changes)
    return replace(example, problem=replace(example.problem, conditions=conditions))


def reduced(photo: Tensor) -> Example:
    side = photo.shape[-1]
    factor = one_of([factor for factor in (2, 3, 4, 4) if side % factor == 0])
    kernel = None
    if chance(0.15):
        dot = Spread(torch.zeros(1, dtype=torch.complex64), torch.ones(1), factor * uniform(0.25, 0.8))
        kernel = one_of([dot.kernel(dot.side()), torch.ones(factor, factor) / factor**2], [3, 1])
    A = Downsample((side, side), factor, kernel)
    sigma = log_uniform(0.5, 25) / 255 if chance(0.3) else 0.0
    small = (255 * (A(photo) + sigma * torch.randn(len(photo), *A.out_shape))).round() / 255

    # Fine detail makes a clean image measure as a little noisy.
    told = max(sigma * math.exp(normal(0.15)), LEAST_SIGMA * log_uniform(1, 4) ** uniform())
    power = float(A.kernel.square().sum())
    conditions = Conditions(told, kernel_power=power, factor=factor, is_grey=len(photo) == 1)
    return Example(
        Problem(A, small, A.first_guess(small), TransferCurve(), conditions), photo, torch.ones_like(photo[:1])
    )


def with_highlights(scene: Tensor) -> Tensor:
    """Lamps, or a sky that is brighter than white."""
    side = scene.shape[-1]
    if chance(0.5):
        start = float(scene.quantile(uniform(0.7, 0.99)))
        return scene + log_uniform(2, 30) * (scene - start).clamp_min(0)
    lamps = torch.zeros_like(scene)
    for _ in range(round(log_uniform(1, 6))):
        point = filters.scattered(side * torch.rand(1, dtype=torch.complex64), torch.ones(1), side)
        lamp = filters.blurred(point, uniform(0.4, 2.5))
        shape = (2 * lamp / lamp.max()).clamp_max(1) ** 3
        lamps += shape * log_uniform(2, 60) * (0.3 * uniform() * torch.randn(len(scene), 1, 1)).exp()
    return log_uniform(0.08, 1) * scene + lamps


def displayed(light: Tensor, curve: float, shoulder: float) -> Tensor:
    """Above the `shoulder`, a camera's curve flattens towards white."""
    values = _encoded(light, curve)
    room = max(1 - shoulder, 1e-3)
    return values.clamp_max(shoulder) + 1.05 * room * ((values - shoulder).clamp_min(0) / (1.05 * room)).tanh()


def _encoded(light: Tensor, curve: float) -> Tensor:
    """Undoes what `photographed` did to get the light: `curve` is 0 for none, and 1 for sRGB's."""
    light = light.clamp_min(0) ** (1 / max(curve, 1))
    if not curve:
        return light
    if curve >= 1:
        return light_to_srgb(light)
    values = torch.linspace(0, 8, 2049)
    lights = srgb_to_light(values).lerp(values, 1 - curve)
    above = torch.searchsorted(lights, light.contiguous()).clamp(1, len(values) - 1)
    share = (light - lights[above - 1]) / (lights[above] - lights[above - 1])
    return values[above - 1].lerp(values[above], share)


def unevenly_blurred(scene: Tensor, here: Tensor, there: Tensor) -> Tensor:
    """A camera that turns about its lens blurs each part of the frame a little differently."""
    light = Blur(here, scene.shape[1:])(scene)
    if there is here:
        return light
    other = Blur(there, scene.shape[1:])(scene)
    waves = torch.arange(scene.shape[-1]) * 2 * math.pi / scene.shape[-1]
    return light.lerp(other, (1 + torch.sin(waves + uniform(0, 2 * math.pi))) / 2)


def noisy(clean: Tensor) -> tuple[Tensor, float]:
    """In 8 bits; and the level of coarse noise, as the noise estimator would read it."""
    shown = clean.clamp(0, 1)
    if chance(0.45):
        noise = log_uniform(0.3, 6) / 255 * torch.randn_like(clean)
        is_coarse = False
    else:
        noise = with_channels(processed_noise(with_channels(shown, 3)), len(clean))
        noise = noise * log_uniform(0.5, 8) / 255 / (noise.std() + 1e-6)
        is_coarse = chance(0.8)
    values = filters.in_8_bits(clean + noise)
    if chance(0.4):
        values = compressed(values, quality=round(100 - log_uniform(2, 40)))
        is_coarse = chance(0.85)
    level = float((values - shown).square().mean().sqrt()) * math.exp(normal(0.25))
    return values, level * is_coarse


def _described(
    values: Tensor,
    kernel: Tensor,
    truth: Tensor,
    transfer: TransferCurve,
    coarse_noise: float = 0.0,
    is_clipped: bool = False,
) -> Example:
    """Measured and masked as `deblur` does it."""
    side = values.shape[-1]
    light = transfer.to_light(values)
    margin = 0
    if chance(0.3):
        margin = min(len(kernel) // 2, _WIDEST_MARGIN)
    inside = slice(margin, side - margin)
    spectrum = fit_spectrum(light[:, inside, inside].numpy(), kernel.double().numpy(), periodic=not margin)
    power = float(kernel.square().sum())
    conditions = Conditions(
        white_noise=max(spectrum.noise, LEAST_SIGMA),
        coarse_noise=coarse_noise,
        kernel_error=min(spectrum.kernel_error, MOST_KERNEL_ERROR * power),
        kernel_power=power,
        is_grey=len(values) == 1,
        is_encoded=isinstance(transfer, SrgbCurve),
        gains=band_gains(kernel.numpy()),
    )

    A: Operator = Blur(kernel, (side, side))
    scored = torch.zeros_like(values[:1])
    scored[:, inside, inside] = 1
    seen = scored.bool().expand_as(values)
    level = clipping_level(values) if is_clipped else None
    if level is not None:
        seen = seen & ~highlights(A, light, values > level, conditions.white_noise)
    first_guess = values
    if margin:
        first_guess = torch.nn.functional.pad(values[:, inside, inside], [margin] * 4, mode="replicate")
    if not seen.all():
        A = Mask(seen) @ A
    return Example(Problem(A, light * seen, first_guess, transfer, conditions), truth, scored)
