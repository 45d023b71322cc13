"""Projection onto the images that fit the data, where one basis diagonalises the whole problem."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, per_item, ratio, total
from pnp.operators import Operator
from pnp.operators.spectral import fft
from pnp.priors.base import squared
from pnp.solvers.problem import Problem

# Newton's method takes a fixed number of steps, so that it never waits for the device.
_FIRST_STEPS = 16  # from λ = 1, which may be many decades off
_LATER_STEPS = 4  # from the last λ, which is close
# A step from above the root can overshoot to below 0, so it is held more tightly than one from below.
_LARGEST_FALL = 10
_LARGEST_RISE = 100
_RANGE_EXPONENT = 0.75  # λ stays within eps^±0.75, where both terms of the solve keep some digits
_NULL_SPACE = 1e-12  # of a spectrum's peak; below this, a term does not see the component
_LEAST_PEAK = 1e-30  # for a spectrum of zeros


def has_closed_form(problem: Problem, transforms: Sequence[Operator]) -> bool:
    """Whether AᴴA and each TᴴT are all circulant, or all diagonal."""
    operators = [problem.counted, *transforms]
    return all(H.circulant for H in operators) or _all_diagonal(operators, problem.x0)


def _all_diagonal(operators: Sequence[Operator], like: Tensor) -> bool:
    return all(H.normal_diagonal(like) is not None for H in operators)


class ExactProjection:
    """(pull, ρ) -> the image argmin ½·Σ ρ‖Tx‖² − ⟨pull, x⟩ subject to ‖Ax − y‖ ≤ ε.

        x = (λAᴴA + Σ ρTᴴT)⁻¹ (λAᴴy + pull)

    It needs `has_closed_form`. In the common eigenbasis the misfit is an explicit function of the
    multiplier λ, so λ is found first and one solve is enough.
    """

    def __init__(self, problem: Problem, epsilon: Scalar, transforms: Sequence[Operator]) -> None:
        self.A = problem.counted
        self.batch = problem.batch
        self.epsilon = epsilon
        self.transforms = transforms
        self.multiplier: Tensor | None = None

        # Solving for the offset from the first image keeps the misfit from cancelling in single precision.
        self.origin = problem.synthesis(problem.x0)
        misfit = problem.y - self.A(self.origin)
        self.back = self.A.adjoint(misfit)
        self.squared_misfit = dot(misfit, misfit, self.batch)
        self.origin_normals = [T.normal(self.origin) for T in transforms]

        self.diagonal = _all_diagonal([self.A, *transforms], self.origin)
        self.parseval = self._parseval_weights()
        self.prior_spectra = [self._eigenvalues(T) for T in transforms]
        spectrum = self._eigenvalues(self.A)
        self.data_peak = spectrum.amax().clamp_min(_LEAST_PEAK)
        self.data_spectrum = spectrum / self.data_peak
        self.back_components = self._components(self.back) / self.data_peak

    def __call__(self, pull: Tensor, rhos: Sequence[Scalar]) -> Tensor:
        for rho, normal in zip(rhos, self.origin_normals, strict=True):
            pull = pull - per_item(rho, pull) * normal
        multiplier = self._find_multiplier(self._components(pull), rhos)
        self.multiplier = multiplier
        penalties = [(rho / multiplier, T) for rho, T in zip(rhos, self.transforms, strict=True)]
        solve = self.A.prepare_solve(penalties, self.origin, None)
        offset = solve(self.back + pull / per_item(multiplier, pull), self.origin)
        return self.origin + offset

    def _eigenvalues(self, H: Operator) -> Tensor:
        find = H.normal_diagonal if self.diagonal else H.normal_spectrum
        eigenvalues = find(self.origin)
        assert eigenvalues is not None  # by `has_closed_form`
        return eigenvalues

    def _components(self, x: Tensor) -> Tensor:
        """`x` in the common eigenbasis."""
        if self.diagonal:
            return x
        return fft(x, len(self.A.shape))

    def _parseval_weights(self) -> Tensor:
        """The w for which ‖x‖² = Σ w·|components|²."""
        x = self.origin
        if self.diagonal:
            return x.real.new_ones(())
        weight = x.real.new_full((), 1 / math.prod(self.A.shape))
        if x.is_complex():
            return weight
        # A real FFT keeps one column of each conjugate pair, which then counts twice.
        width = x.shape[-1]
        columns = torch.arange(width // 2 + 1, device=x.device)
        is_paired = 2 * columns % width != 0
        return weight * (1 + is_paired)

    def _find_multiplier(self, pull: Tensor, rhos: Sequence[Scalar]) -> Tensor:
        """The λ at which ‖Ax − y‖ = ε. The search runs with both spectra scaled to a peak of 1."""
        spectrum = self.data_spectrum.new_zeros(pull.shape)
        for rho, part in zip(rhos, self.prior_spectra, strict=True):
            spectrum = spectrum + per_item(rho, pull) * part
        prior_peak = spectrum.flatten(self.batch).amax(-1).clamp_min(_LEAST_PEAK)
        spectrum = spectrum / per_item(prior_peak, pull)
        pull = pull / per_item(prior_peak, pull)
        # What neither term sees has no part in the misfit.
        spectrum = torch.where(self.data_spectrum + spectrum > _NULL_SPACE, spectrum, 1)

        if self.multiplier is None:
            scaled = self._newton(spectrum, pull, torch.ones_like(prior_peak), _FIRST_STEPS)
        else:
            start = self.multiplier * self.data_peak / prior_peak
            scaled = self._newton(spectrum, pull, start, _LATER_STEPS)
        return scaled * prior_peak / self.data_peak

    def _newton(self, t: Tensor, p: Tensor, start: Tensor, steps: int) -> Tensor:
        """Newton's method on 1/‖Ax − y‖, which is concave in λ (Moré and Sorensen 1983).

        With s and t the eigenvalues of the data and of the priors, and b and p the components of
        Aᴴy and of the pull, each component of x is (λb + p)/(λs + t). So

            ‖Ax − y‖² = constant + Σ |tb − sp|² / (s·(λs + t)²)
        """
        s = self.data_spectrum
        b = self.back_components
        limits = torch.finfo(s.dtype)
        least = limits.eps**_RANGE_EXPONENT
        start = start.clamp(least, 1 / least)

        # The misfit is found once in full. After that only its change is, which needs no division by s.
        first_gain = (per_item(start, p) * s + t).reciprocal()
        x = (per_item(start, p) * b + p) * first_gain
        improvement = dot(self.parseval * x, s * x - 2 * b, self.batch)
        first_misfit = self.squared_misfit + self.data_peak * improvement
        energy = self.data_peak * self.parseval * squared(t * b - s * p)

        multiplier = start
        for _ in range(steps):
            gain = (per_item(multiplier, p) * s + t).reciprocal()
            weighted = energy * gain
            secant = total(weighted * first_gain * (gain + first_gain), self.batch)
            misfit = (first_misfit + (start - multiplier) * secant).clamp_min(limits.tiny)
            slope = total(weighted * gain * gain, self.batch)
            epsilon = self.epsilon + torch.zeros_like(misfit)
            excess = ratio(misfit.sqrt(), epsilon, otherwise=1 / least) - 1
            proposed = multiplier + excess * ratio(misfit, slope)
            proposed = proposed.clamp(multiplier / _LARGEST_FALL, multiplier * _LARGEST_RISE)
            multiplier = proposed.clamp(least, 1 / least)
        return multiplier
