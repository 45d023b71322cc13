"""A few ADMM steps, through which the denoiser and each step's ρ and σ were trained together.

    x = t + s·(AᴴA + ρ)⁻¹ Aᴴ(y − At)    with t = z − u, in light
    v = x + e·u                         as a screen shows it
    z, n = D(v, σ)
    u = m·(v − z) + n

ρ varies with frequency, and m stands where plain ADMM has the ratio of this step's ρ to the next. The relaxation s
and the dual scale e are 1 there, and the nudge n, which comes from the denoiser's hidden state, is 0.
The trainer runs the same two updates, on several problems at once.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.networks.hypernetwork import Conditions, Step
from pnp.operators import Gradient, Identity, Operator, VaryingBlur
from pnp.operators.counted import Counted
from pnp.operators.inverse import unseen_data
from pnp.operators.margins import has_narrow_margins, spectrum_with_margins
from pnp.operators.mask import Window
from pnp.operators.spectral import fft, filtered, ifft
from pnp.operators.transfer_curves import TransferCurve

# For the data that were not seen. Later steps start from the denoiser's guess at them, and need fewer.
_FIRST_CG_STEPS = 4
_CG_STEPS = 3


class State(NamedTuple):
    x: Tensor  # the denoiser's last answer, z
    u: Tensor
    is_first: bool = False
    hidden: tuple[Tensor, ...] = ()  # the denoiser's, for each of its tiles


@dataclass(frozen=True, eq=False)
class Problem:
    """One image of (C, H, W)."""

    operator: Operator
    light: Tensor  # the data
    first_guess: Tensor  # as values
    transfer: TransferCurve
    conditions: Conditions
    darkest: float | None = None  # the least value that the image may have

    @property
    def has_own_solve(self) -> bool:
        """Whether a data step solves without asking the operator to."""
        return self._masked_blur is not None or self._varying_blur is not None

    def first_state(self) -> State:
        return State(self.first_guess, torch.zeros_like(self.first_guess), is_first=True)

    def data_step(self, state: State, step: Step) -> Tensor:
        """v."""
        A = self.operator
        target = self.transfer.to_light(state.x - state.u)
        cg_steps = _FIRST_CG_STEPS if state.is_first else _CG_STEPS
        misfit = self.light - A(target)
        if self._varying_blur is not None:
            selection, _ = A.factors()
            penalty = cache(lambda shape: step.penalty(Gradient(shape).normal_spectrum(target)))
            correction = self._varying_blur.wiener(selection.adjoint(misfit), penalty)
        elif self._masked_blur is None:
            solve = A.prepare_solve([self._penalty(step)], target, cg_steps)
            correction = solve(A.adjoint(misfit), torch.zeros_like(target))
        else:
            correction = self._masked_blur.correction(misfit, step.penalty(self._roughness), cg_steps)
        return self.transfer.to_values(target + step.relaxation * correction) + step.dual_scale * state.u

    def with_guides(self, v: Tensor, state: State) -> Tensor:
        """The batch that the denoiser takes: one colour image, or each plane as a grey one."""
        images = [v, state.x, self.first_guess]
        return torch.cat([self._as_batch(image) for image in images], 1)

    def next_state(self, v: Tensor, answer: Tensor, step: Step) -> State:
        """`answer` is the denoiser's batch: z, and then n if it gives one."""
        denoised, *nudges = answer.split(self._as_batch(v).shape[1], 1)
        z = denoised.reshape(v.shape).contiguous()
        if self.darkest is not None:
            z = z.clamp_min(self.darkest)
        u = step.memory * (v - z)
        if nudges:
            u = u + nudges[0].reshape(v.shape)
        return State(z, u)

    def _as_batch(self, image: Tensor) -> Tensor:
        return image[:, None] if self.conditions.is_grey else image[None]

    def _penalty(self, step: Step) -> tuple[Tensor | float, Operator]:
        shape = self.operator.shape
        if self.conditions.factor > 1:  # a reduction's closed form is for one ρ, and its kernel has no zeros to ring
            return step.noise_penalty, Identity(shape)
        return 1.0, _Circulant(step.penalty(self._roughness), shape)

    @cached_property
    def _varying_blur(self) -> VaryingBlur | None:
        _, blur = self.operator.factors()
        if isinstance(blur, Counted):
            blur = blur.A
        return blur if isinstance(blur, VaryingBlur) else None

    @cached_property
    def _masked_blur(self) -> "_MaskedBlur | None":
        selection, blur = self.operator.factors()
        if self.operator.circulant or not blur.circulant:
            return None
        seen = selection.normal_diagonal(self.first_guess)
        if seen is None:
            return None
        return _MaskedBlur(selection, seen, blur, self.first_guess)

    @cached_property
    def _roughness(self) -> Tensor:
        return Gradient(self.operator.shape).normal_spectrum(self.first_guess)


class _MaskedBlur:
    """A periodic blur of which only a part was seen. The general solve is the same, with more FFTs."""

    def __init__(self, selection: Operator, seen: Tensor, blur: Operator, like: Tensor) -> None:
        self.selection = selection
        self.seen = seen
        self.like = like
        point = like.new_zeros(blur.shape)
        point[0, 0] = 1
        self.transfer = fft(blur(point), 2)
        self.power = self.transfer.real**2 + self.transfer.imag**2

    def correction(self, misfit: Tensor, penalty: Tensor, cg_steps: int) -> Tensor:
        """(AᴴA + ρ)⁻¹ Aᴴ·misfit. What was not seen is filled with the misfit that the correction itself predicts."""
        inverse = 1 / (self.power + penalty)
        unexplained = (penalty * inverse).to(self.transfer.dtype)
        spectrum = self._filled_spectrum(misfit, unexplained, cg_steps)
        return ifft(spectrum * (self.transfer.conj() * inverse), self.like, 2)

    def _filled_spectrum(self, misfit: Tensor, unexplained: Tensor, cg_steps: int) -> Tensor:
        if isinstance(self.selection, Window) and has_narrow_margins(self.selection):
            return spectrum_with_margins(misfit, self.selection, unexplained)
        misfit = self.selection.adjoint(misfit)
        predicted = -filtered(misfit, unexplained, 2)
        filling = unseen_data(1 - self.seen, unexplained, predicted, None, self.selection.shape, cg_steps)
        return fft(misfit + filling, 2)


class _Circulant(Operator):
    """A penalty's T, of which a solve needs only the eigenvalues of TᴴT."""

    circulant = True

    def __init__(self, eigenvalues: Tensor, shape: tuple[int, ...]) -> None:
        self.eigenvalues = eigenvalues
        self.shape = shape
        self.out_shape = shape

    def normal(self, x: Tensor) -> Tensor:
        return filtered(x, self.eigenvalues, len(self.shape))

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return self.eigenvalues
