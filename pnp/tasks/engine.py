"""Runs a task's plan with whichever prior and solver were chosen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from pnp._tensors import Scalar
from pnp.errors import InputError
from pnp.fidelity import Fidelity, Poisson
from pnp.operators import Operator
from pnp.priors import TV, Box, Prior
from pnp.solvers import SOLVERS, Result
from pnp.solvers.splitting import CG_STEPS
from pnp.tasks.arrays import finished
from pnp.tasks.options import Choices
from pnp.tasks.weights import Schedule

_WAVELET_SHARE = 0.6  # of TV's weight


@dataclass
class Plan:
    """What a task has worked out about its problem, in units in which the image spans about [0, 1]."""

    A: Operator
    y: Tensor
    sigma: float  # of the data's noise and model error
    tv_weight: float
    cnn_weight: float
    schedule: Schedule
    prior: str = "cnn"
    convex_solver: str = "salsa"
    max_iter: int = 500
    tol: float = 2e-4
    measured: int | None = None  # how many entries of y are data, if not all
    x0: Tensor | None = None
    bound: Box | None = None
    fidelity: Fidelity | None = None
    misfit: float = 1.0  # ½‖Ax − y‖² over the fidelity, at the noise level: the weights are for the former
    spacing: tuple[float, ...] = (1, 1)
    cg_steps: int = CG_STEPS

    def weight(self, kind: str) -> float:
        gaussian = self.cnn_weight if kind == "cnn" else self.tv_weight * (_WAVELET_SHARE if kind == "wavelet" else 1)
        return gaussian / self.misfit


class Turning(Prior):
    """A denoiser that sees the image in another of its eight orientations each time, so its errors do not build up.

    It keeps the mean of its results from call number `keep_from` on.
    """

    convex = False
    mean: Tensor

    def __init__(self, prior: Prior, keep_from: int) -> None:
        self.prior, self.keep_from, self.calls = prior, keep_from, 0

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        turn = 5 * self.calls % 8
        flips, volume = [axis for axis in (-1, -2) if turn & -axis], z.ndim > 3
        z = (z.mT if turn & 4 else z).flip(flips)
        z = self.prior.shrink(z.unsqueeze(-3), threshold).squeeze(-3) if volume else self.prior.shrink(z, threshold)
        z = (z.flip(flips).mT if turn & 4 else z.flip(flips)).contiguous()
        self.calls += 1
        self.mean = self.mean.lerp(z, 1 / count) if (count := self.calls - self.keep_from) > 1 else z
        return z


def run(plan: Plan, choices: Choices) -> Result:
    kind, prior = choices.build_prior(plan.prior, plan.spacing)
    name = choices.solver or ("salsa" if plan.fidelity else "admm" if kind == "cnn" else plan.convex_solver)
    solver = SOLVERS[name]
    if plan.fidelity and not solver.takes_fidelity:
        raise InputError(f"The solver {name} handles Gaussian noise only; use salsa, pdhg or ncs.")
    offered: dict[str, Any] = {
        "weight": choices.strength * plan.weight(kind),
        # The discrepancy principle. The result is far more sensitive to ε than to a weight.
        "epsilon": 0.96 * plan.sigma * math.sqrt(plan.measured or plan.y.numel()) * choices.strength**0.1,
        "fidelity": plan.fidelity,
        "cg_steps": plan.cg_steps,
    }
    usual = plan.max_iter
    if kind == "cnn":
        first, last, usual, averaged = plan.schedule
        offered["weight"] /= solver.denoiser_strength
        last /= solver.denoiser_strength
        if solver.denoises_at_fixed_level:  # that level must not be next to nothing
            least = (last / 3 * plan.A.norm(plan.x0)) ** 2
            offered["weight"] = max(offered["weight"], choices.strength * least)
        usual *= solver.steps_per_exact_solve
        count = choices.iterations or usual
        offered["sigmas"] = np.geomspace(last, first, count)[::-1].tolist()
        prior = Turning(prior, keep_from=count - max(1, round(averaged * count)))
    accepted = {
        "weight": not solver.takes_epsilon,
        "epsilon": solver.takes_epsilon,
        "fidelity": solver.takes_fidelity,
        "cg_steps": solver.takes_cg_steps,
        "sigmas": solver.takes_sigmas,
    }
    keywords = {key: value for key, value in offered.items() if accepted[key]}
    bounded = plan.bound and not prior.synthesis_form(plan.A.shape) and solver.takes_bounds
    priors = [prior, plan.bound] if bounded else [prior]
    extra: dict[str, Any] = {}
    if kind == "cnn" and solver.takes_sigmas and isinstance(plan.fidelity, Poisson):
        # Alone, a denoiser turns such strong, uneven noise into mottle; TV takes half the work.
        priors.append(TV(periodic=False, spacing=plan.spacing))
        extra["weight"] = [offered["weight"] / 2, 1.0, choices.strength * plan.weight("tv") / 2]
        extra["rho"] = [0.25 / plan.misfit, None, None, None]  # a short run cannot wait for the data's to adapt
    result = solver.run(
        plan.A,
        plan.y,
        priors,
        x0=plan.x0,
        max_iter=choices.iterations or usual,
        tol=0 if kind == "cnn" else plan.tol,
        callback=choices.callback,
        **keywords | extra,
    )
    if isinstance(prior, Turning):
        result.image = result.image if solver.takes_epsilon else prior.mean
        # A schedule has no fixed point to reach: it is done when it has had its usual length.
        if result.stop_reason != "cancelled":
            settled = "converged" if result.history["residual"][-1] < plan.tol else "max_iter"
            result.stop_reason = "schedule" if result.iterations >= usual else settled
            result.converged = result.stop_reason != "max_iter"
    result.settings = {"prior": kind, "solver": name, "sigma": plan.sigma}
    result.settings |= {key: keywords[key] for key in ("weight", "epsilon") if key in keywords}
    result.settings |= {"denoiser_sigmas": [first, last]} if "sigmas" in keywords else {}
    result.settings |= {"iterations": result.iterations, "device": str(plan.y.device)}
    return finished(result, result.image.clamp_min(plan.bound.lower) if plan.bound else result.image)
