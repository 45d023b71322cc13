"""The work that `deblur` and `denoise` share: measure the image, choose the settings, and solve."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant
from pnp.errors import InputError, InputWarning
from pnp.estimate.noise import blockiness, brightness, count_noise, noise_level
from pnp.estimate.outliers import find_impulses, mend_hot_pixels
from pnp.estimate.spectrum import Spectrum, fit_spectrum
from pnp.fidelity import L1, Poisson
from pnp.operators import Blur, Identity, Mask, Operator
from pnp.operators.blur import fast_size
from pnp.operators.mask import Window
from pnp.priors import Box
from pnp.solvers import Result
from pnp.tasks import weights
from pnp.tasks.arrays import Units, planes, working
from pnp.tasks.direct import denoise_directly
from pnp.tasks.engine import Plan, run
from pnp.tasks.options import Choices
from pnp.tasks.tiles import samples, tiled

_LEAST_SIGMA = 0.3 / 255  # the rounding of 8-bit data; no kernel is known better than that
_LEAST_IMPULSE_SIGMA = 0.01  # covers the impulses that were too faint to find
_SAMPLE_SIDE = 384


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
        self.blurs, self.counts = self.kernel.size > 1, self.noise == "poisson"
        self.allows_points = self.kernel.max() > 0.5  # so a lone bright pixel may be a star

    def restore(self, x: Tensor, given: Any) -> Result:
        """One (C, H, W) image or (C, Z, H, W) volume, taken from what the user has `given`."""
        if self.counts and float(x.detach().clamp_max(0).sum()) < -0.1 * float(x.detach().abs().sum()):
            raise InputError("The image has large negative values, so it is not photon counts; use Gaussian noise.")
        units = Units.of(x, keep_zero=self.counts)
        if (told := self.choices.sigma) and told > 2 * units.scale and not units.flat:
            message = (
                f"sigma is in the data's own units, which span only {units.scale:.3g}; did you mean {told / 255:.3g}?"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        y, kept, report = self._without_outliers(working(units.inward(x), given, self.choices.device))
        sample, sigma = samples(y, _SAMPLE_SIDE).detach().cpu().numpy(), self.choices.noise(units.scale)
        # A camera's noise is much the same in all channels, and so is strongest in their sum.
        grey = brightness(sample, len(y))
        if sigma is None and not self.blurs:
            shared = noise_level(grey) / 1.15 if len(y) > 1 else 0
            sigma = max(count_noise(sample) if self.counts else max(noise_level(sample), shared), 1e-5)
        level = max(float(sample.mean()), 1e-6)
        kind, prior = self.choices.build_prior("cnn")
        if kind == "cnn" and not self.blurs and self.noise != "impulse" and self.choices.solver is None and sigma:
            result = denoise_directly(prior, y, sigma, sigma**2 / level if self.counts else None, self.choices.strength)
        else:
            spectrum = fit_spectrum(sample, self.kernel, self.periodic and sample.shape == y.shape, sigma)
            if sigma is None:
                report |= {"noise_floor": spectrum.noise, "kernel_error": spectrum.kernel_error}
                compression = blockiness(grey) if self.kernel.ndim == 2 else 0
                sigma = max(math.hypot(spectrum.effective_noise(), compression), _LEAST_SIGMA)
            sigma = max(sigma, _LEAST_IMPULSE_SIGMA) if self.noise == "impulse" else sigma
            whole, margin = max(y.shape[-2:]) <= self.tile, 32 + 2 * max(self.kernel.shape[-2:])

            def restore_tile(y: Tensor, kept: Tensor) -> Result:
                A = self._operator(y.shape[1:], self.periodic and whole)
                result = run(self._plan(A, y, kept, spectrum, sigma, level, units), self.choices)
                result.image = A.factors()[0](result.image)
                return result

            result = tiled(restore_tile, [y, kept], self.tile, margin, self.periodic)
        result.settings |= report
        result = units.outward(result, x.dtype)
        if self.allows_points and "hot_pixels" in report:
            result.image = torch.where(kept.to(x.device), result.image.to(x.device), x)
        return result

    def _plan(
        self, A: Operator, y: Tensor, kept: Tensor, spectrum: Spectrum, sigma: float, level: float, units: Units
    ) -> Plan:
        volume = self.kernel.ndim == 3
        plan = Plan(
            A,
            y,
            sigma,
            weights.tv_weight(spectrum, sigma, len(y)),
            weights.cnn_weight(spectrum, sigma),
            weights.schedule(sigma, quick=self.periodic and spectrum.recovered(sigma).mean() > 0.2),
            prior="tv" if volume else "cnn",
            convex_solver="admm" if A.circulant else "salsa",
            # Outside the frame the scene keeps drifting, long after the image has settled.
            tol=2e-4 if A.circulant else 2e-3 if volume else 5e-4,
            x0=A.first_guess(y),
            spacing=self.spacing,
        )
        if volume and units.offset >= 0:  # light is never negative
            plan.bound = Box(-units.offset / units.scale)
        if self.counts:  # dark areas are the more exact, and would keep their noise at the weight for the mean level
            plan.y, plan.fidelity, plan.bound, plan.misfit = y.clamp_min(0), Poisson(), Box(), level / 1.1
            plan.schedule = plan.schedule._replace(averaged=0.7)
        if self.noise == "impulse":
            plan.A, plan.fidelity, plan.misfit = Mask(kept) @ A, L1(), sigma
        return plan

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

    def _without_outliers(self, y: Tensor) -> tuple[Tensor, Tensor, dict[str, Any]]:
        """The image with its outliers mended, which pixels were left alone, and what to report."""
        if self.noise == "impulse":
            impulses, mended = (torch.from_numpy(a).to(y.device).view(y.shape) for a in find_impulses(planes(y)))
            return torch.where(impulses, mended, y), ~impulses, {"impulses": int(impulses.sum())}
        index, values = mend_hot_pixels(planes(y), 1.0 if self.allows_points else 0.4)
        kept = torch.ones(y.shape, dtype=torch.bool, device=y.device)
        if not len(values) or self.counts:  # in sparse counts, every photon is a lone pixel
            return y, kept, {}
        y, flat = y.clone(memory_format=torch.contiguous_format), (-1, *y.shape[-2:])
        y.view(flat)[index], kept.view(flat)[index] = constant(values, y), False
        if not self.allows_points:
            message = f"{len(values)} lone pixels are too sharp to have passed through this blur, and were replaced."
            warnings.warn(message, InputWarning, stacklevel=2)
        return y, kept, {"hot_pixels": len(values)}
