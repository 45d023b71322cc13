"""Projections onto the images that fit the data: the set ‖Ax − y‖ ≤ ε."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, norm, per_item, ratio, total
from pnp.errors import InputError
from pnp.fidelity import Ball
from pnp.operators import Identity, Operator
from pnp.operators.inverse import fft
from pnp.priors.base import squared
from pnp.solvers.problem import Problem

_FIRST_STEPS, _NEWTON_STEPS = 16, 4  # of the search for λ: from nothing, and from its last value


def ball(epsilon: Scalar) -> Ball:
    if not isinstance(epsilon, Tensor) and not epsilon >= 0:
        raise InputError(f"epsilon must be 0 or more, not {epsilon}.")
    return Ball(epsilon)


def infeasibility(problem: Problem, x: Tensor, epsilon: Scalar) -> Tensor:
    """A tenth of the relative excess over ε, to be held against the tolerance. It takes one product."""
    excess = norm(problem.A(x) - problem.y, problem.batch) - epsilon
    return ratio(excess, 10 * (epsilon + 1e-3 * norm(problem.y, problem.batch)))


def has_closed_form(problem: Problem, transforms: Sequence[Operator]) -> bool:
    """Whether AᴴA and each TᴴT are all diagonal, or all circulant."""
    return all(H.circulant for H in (problem.counted, *transforms)) or _all_diagonal(problem, transforms)


def _all_diagonal(problem: Problem, transforms: Sequence[Operator]) -> bool:
    return all(H.normal_diagonal(problem.x0) is not None for H in (problem.counted, *transforms))


class ExactProjection:
    """(pull, ρ) -> the image argmin ½·Σ ρ‖Tx‖² − ⟨pull, x⟩ subject to ‖Ax − y‖ ≤ ε, where that `has_closed_form`.

        x = (λAᴴA + Σ ρTᴴT)⁻¹ (λAᴴy + pull)

    In the common eigenbasis the misfit is an explicit function of λ, so λ is found first and one solve is enough.
    """

    def __init__(self, problem: Problem, epsilon: Scalar, transforms: Sequence[Operator]) -> None:
        self.A, self.batch, self.epsilon, self.transforms = problem.counted, problem.batch, epsilon, transforms
        # Working with the offset from the first image keeps the misfit from cancelling in single precision.
        self.origin = x = problem.synthesis(problem.x0)
        misfit = problem.y - self.A(x)
        self.back, self.misfit = self.A.adjoint(misfit), dot(misfit, misfit, self.batch)
        self.normals = [T.normal(x) for T in self.transforms]
        self.diagonal = _all_diagonal(problem, transforms)
        parts = [H.normal_diagonal(x) if self.diagonal else H.normal_spectrum(x) for H in (self.A, *self.transforms)]
        spectrum, *self.spectra = (part for part in parts if part is not None)
        self.peak = spectrum.amax().clamp_min(1e-30)
        self.spectrum, self.back_hat = spectrum / self.peak, self._eigen(self.back)
        self.shares = x.real.new_full((), 1 if self.diagonal else 1 / math.prod(self.A.shape))  # Parseval's weights
        if not (self.diagonal or x.is_complex()):
            n = x.shape[-1]
            self.shares = self.shares * (1 + (2 * torch.arange(n // 2 + 1, device=x.device) % n != 0))
        self.multiplier: Tensor | None = None

    def _eigen(self, x: Tensor) -> Tensor:
        return x if self.diagonal else fft(x, len(self.A.shape))

    def __call__(self, pull: Tensor, rhos: Sequence[Scalar]) -> Tensor:
        for rho, normal in zip(rhos, self.normals, strict=True):
            pull = pull - per_item(rho, pull) * normal
        self.multiplier = multiplier = self._search(self._eigen(pull), rhos)
        penalties = [(rho / multiplier, T) for rho, T in zip(rhos, self.transforms, strict=True)]
        solve = self.A.prepare_solve(penalties, self.origin, None)
        return self.origin + solve(self.back + pull / per_item(multiplier, pull), self.origin)

    def _search(self, pull: Tensor, rhos: Sequence[Scalar]) -> Tensor:
        """Newton's method on 1/‖Ax − y‖, which is concave in λ (Moré and Sorensen 1983). Spectra are scaled to 1."""
        pairs, s = zip(rhos, self.spectra, strict=True), self.spectrum
        t = sum((per_item(rho, pull) * part for rho, part in pairs), s.new_zeros(pull.shape))
        size = t.flatten(self.batch).amax(-1).clamp_min(1e-30)
        t = t / per_item(size, t)
        t = torch.where(s + t > 1e-12, t, 1)  # what neither term sees has no part in the misfit
        b, pull, least = self.back_hat / self.peak, pull / per_item(size, pull), torch.finfo(s.dtype).eps ** 0.75
        start = torch.ones_like(size) if self.multiplier is None else self.multiplier * self.peak / size
        value = start = start.clamp(least, 1 / least)
        first = (per_item(start, pull) * s + t).reciprocal()
        offset = (per_item(start, pull) * b + pull) * first
        misfit = self.misfit + self.peak * dot(self.shares * offset, s * offset - 2 * b, self.batch)
        energy = self.peak * self.shares * squared(t * b - s * pull)
        for _ in range(_FIRST_STEPS if self.multiplier is None else _NEWTON_STEPS):
            gain = (per_item(value, pull) * s + t).reciprocal()
            weighted = energy * gain
            now = misfit + (start - value) * total(weighted * first * (gain + first), self.batch)
            now, slope = now.clamp_min(torch.finfo(s.dtype).tiny), total(weighted * gain * gain, self.batch)
            excess = ratio(now.sqrt(), self.epsilon + torch.zeros_like(now), 1 / least) - 1
            value = (value + excess * ratio(now, slope)).clamp(value / 10, value * 100).clamp(least, 1 / least)
        return value * size / self.peak


def nearest_fit(problem: Problem, epsilon: Scalar, steps: int) -> Callable[[Tensor, Tensor], Tensor]:
    """(v, length) -> the projection of v, for a v that has come a gradient step of about that length.

    Without a closed form it takes `steps` accelerated iterations on the dual, from where the last call left off.
    """
    A, y, W, identity = problem.A, problem.y, problem.synthesis, [Identity(problem.counted.shape)]
    if has_closed_form(problem, identity):
        exact = ExactProjection(problem, epsilon, identity)

        def project_exactly(v: Tensor, length: Tensor) -> Tensor:
            image = W(v)  # W Wᴴ = I, so only this part of a frame's coefficients has to move
            return v + W.adjoint(exact(image / per_item(length, image), [1 / length]) - image)

        return project_exactly
    lipschitz, force = A.norm(problem.x0) ** 2 or 1, torch.zeros_like(y)

    def project(v: Tensor, length: Tensor) -> Tensor:
        nonlocal force  # the dual for a step of unit length, which changes little between calls
        ahead = dual = force * per_item(length, y)
        for k in range(steps):
            moved = lipschitz * ahead + A(v - A.adjoint(ahead)) - y
            distance = norm(moved, problem.batch)
            previous, dual = dual, moved * per_item(ratio((distance - epsilon).clamp_min(0), distance) / lipschitz, y)
            ahead = previous.lerp(dual, 1 + k / (k + 3))
        force = dual / per_item(length, y)
        return v - A.adjoint(dual)

    return project
