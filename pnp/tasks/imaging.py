"""The work that `deblur` and `denoise` share: measure the image, choose the settings, and solve."""

import math
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant
from pnp.errors import InputError, InputWarning, SolverError
from pnp.estimate.noise import noise_level
from pnp.estimate.outliers import find_impulses, mend_hot_pixels
from pnp.estimate.spectrum import Spectrum, fit_spectrum
from pnp.fidelity import L1, Poisson
from pnp.operators import Blur, Identity, Mask, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.priors import Box, Prior
from pnp.solvers import Result
from pnp.tasks import weights
from pnp.tasks.arrays import Units, planes, working
from pnp.tasks.engine import Plan, run
from pnp.tasks.options import Choices
from pnp.tasks.tiles import samples, tiled

_LEAST_SIGMA = 0.3 / 255  # the rounding of 8-bit data; no kernel is known better than that


@dataclass
class Imaging:
    kernel: np.ndarray  # of unit sum; a single 1 for denoising
    periodic: bool
    noise: str
    spacing: tuple[float, ...]
    tile: int
    choices: Choices

    def __post_init__(self) -> None:
        if self.noise not in ("gaussian", "poisson", "impulse"):
            raise InputError(f"The noise must be 'gaussian', 'poisson' or 'impulse', not {self.noise!r}.")
        self.blurs = self.kernel.size > 1

    def restore(self, x: Tensor, given: object) -> Result:
        if self.noise == "poisson" and float(x.detach().clamp_max(0).sum()) < -0.1 * float(x.detach().abs().sum()):
            raise InputError("The image has large negative values, so it is not photon counts; use Gaussian noise.")
        units = Units.of(x, keep_zero=self.noise == "poisson")
        y = working(units.inward(x), given, self.choices.device)
        clean, kept, found = self._without_outliers(y)
        y = y if self.noise == "impulse" else clean
        spectrum, sigma = self._measure(clean, self.choices.noise(units.scale), found)
        level = max(float(clean.detach().mean()), 1e-6) if self.noise == "poisson" else 1.0
        whole = max(y.shape[-2:]) <= self.tile

        def restore_tile(y: Tensor, clean: Tensor, kept: Tensor) -> Result:
            kind, prior = self.choices.build_prior("cnn")
            if kind == "cnn" and not self.blurs and self.noise != "impulse" and self.choices.solver is None:
                return self._in_one_pass(prior, y, sigma, level)
            A = self._operator(y.shape[1:], self.periodic and whole)
            plan = Plan(
                A,
                y,
                sigma,
                weights.tv_weight(spectrum(), sigma, len(y)),
                weights.cnn_weight(spectrum(), sigma),
                weights.schedule(sigma),
                prior="tv" if self.kernel.ndim == 3 else "cnn",
                convex_solver="admm" if A._circulant else "salsa",
                # Outside the frame the scene keeps drifting, long after the image has settled.
                tol=2e-4 if A._circulant else 5e-4 if self.kernel.ndim == 2 else 2e-3,
                x0=A._initial(clean),
                spacing=self.spacing,
            )
            if self.noise == "poisson":
                plan.y, plan.fidelity, plan.bound, plan.misfit = y.clamp_min(0), Poisson(), Box(), level
            if self.noise == "impulse":
                plan.A, plan.fidelity, plan.misfit = Mask(kept) @ A, L1(), sigma
            if self.kernel.ndim == 3 and units.offset >= 0:  # light is never negative
                plan.bound = Box(-units.offset / units.scale)
            result = run(plan, self.choices)
            result.image = A._factors()[0](result.image)
            return result

        margin = 32 + 2 * max(self.kernel.shape[-2:])
        result = tiled(restore_tile, [y, clean, kept], self.tile, margin, self.periodic)
        result.settings |= found
        result = units.outward(result, x.dtype)
        if self.noise == "gaussian" and self.kernel.max() > 0.5 and found:
            # With no blur to rule it out, a lone bright pixel may be a star: it stays as it was.
            result.image = torch.where(kept.to(x.device), result.image.to(x.device), x)
        return result

    def _operator(self, frame: tuple[int, ...], periodic: bool) -> Operator:
        if not self.blurs:
            return Identity(frame)
        if periodic:
            return Blur(self.kernel, frame)
        # The tiles of a periodic image keep the network's grid of 8 pixels where the whole image has it.
        start = [-(-(k // 2) // 8) * 8 if self.periodic else k // 2 for k in self.kernel.shape]
        # The scene is rounded up to a fast size, with a gap that lets its two edges differ.
        scene = [fast_size(s + n + k // 2 + 2) for s, n, k in zip(start, frame, self.kernel.shape, strict=True)]
        return Window(scene, frame, start) @ Blur(self.kernel, scene)

    def _without_outliers(self, y: Tensor) -> tuple[Tensor, Tensor, dict]:
        """The image with its outliers mended, which pixels were left alone, and what to report."""
        if self.noise == "impulse":
            impulses, mended = (torch.from_numpy(a).to(y.device).view(y.shape) for a in find_impulses(planes(y)))
            return torch.where(impulses, mended, y), ~impulses, {"impulses": int(impulses.sum())}
        index, values = mend_hot_pixels(planes(y), 0.4 if self.kernel.max() <= 0.5 else 1.0)
        kept = torch.ones(y.shape, dtype=torch.bool, device=y.device)
        if not len(values) or self.noise == "poisson":
            return y, kept, {}
        y, flat = y.clone(memory_format=torch.contiguous_format), (-1, *y.shape[-2:])
        y.view(flat)[index], kept.view(flat)[index] = constant(values, y), False
        if self.kernel.max() <= 0.5:
            message = f"{len(values)} lone pixels are too sharp to have passed through this blur, and were replaced."
            warnings.warn(message, InputWarning, stacklevel=2)
        return y, kept, {"hot_pixels": len(values)}

    def _measure(self, y: Tensor, sigma: float | None, found: dict) -> tuple["cache[Spectrum]", float]:
        """The image's spectrum, fitted only if it is asked for, and the σ to work with."""
        sample = samples(y, 384).detach().cpu().numpy()
        periodic = self.periodic and sample.shape[1:] == y.shape[1:]
        if sigma is None and not self.blurs:
            sigma = noise_level(sample)
            # Counts are noisier where they are bright, and the estimate prefers the quiet patches.
            sigma = max(
                noise_level(2 * sample.clip(0) ** 0.5) * max(sample.mean(), 0) ** 0.5
                if self.noise == "poisson"
                else sigma,
                1e-5,
            )
        known = sigma
        spectrum = cache(lambda: fit_spectrum(sample, self.kernel, periodic, known))
        if sigma is None:
            found |= {"noise_floor": spectrum().noise, "kernel_error": spectrum().kernel_error}
            sigma = max(spectrum().effective_noise(), _LEAST_SIGMA)
        return spectrum, float(max(sigma, 0.01) if self.noise == "impulse" else sigma)

    def _in_one_pass(self, prior: Prior, y: Tensor, sigma: float, level: float) -> Result:
        strength = math.sqrt(self.choices.strength)
        if self.noise == "poisson":
            image = _through_anscombe(prior, y, sigma**2 / level, strength)
        else:
            image = prior(y, sigma * strength)
        if not image.sum().isfinite():
            raise SolverError("The denoiser returned NaN or infinity.")
        settings = {"prior": "cnn", "sigma": sigma, "iterations": 1, "device": str(y.device)}
        return Result(image, image, True, 1, {"iteration": [], "residual": []}, settings)


def _through_anscombe(prior: Prior, y: Tensor, gain: float, strength: float) -> Tensor:
    """Denoise where the noise of counts has unit variance, and invert without bias (Mäkitalo and Foi 2011)."""
    span = 2 * math.sqrt(1 / gain + 3 / 8)
    root = (span * prior(2 * (y.clamp_min(0) / gain + 3 / 8).sqrt() / span, strength / span)).clamp_min(1.5**0.5)
    return gain * (root**2 / 4 + 1.5**0.5 / 4 / root - 11 / 8 / root**2 + 5 / 8 * 1.5**0.5 / root**3 - 1 / 8)
