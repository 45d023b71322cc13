"""ADMM for a cone-beam scan, whose data step is one sweep of ordered subsets."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnp._tensors import ratio
from pnp.errors import InputError
from pnp.operators.cone import ConeBeam
from pnp.operators.cone_geometry import ConeGeometry
from pnp.operators.cone_projector import as_lines, from_lines
from pnp.operators.cone_scan import ConeScan
from pnp.operators.cone_sweeps import Sweeps
from pnp.priors import TV, Prior
from pnp.priors.volume_steps import AcrossAxes, volume_tv
from pnp.solvers.loop import Progress, iterate
from pnp.solvers.registry import solver
from pnp.solvers.result import Result

PriorStep = Callable[[Tensor, float], Tensor]

# TV's weight over ρ starts at this share of the volume's range, which clears streaks quickly. Noisy data pull x
# below zero, and so away from z; ρ then rises until that gap is no larger than the change in z (Boyd et al. 2011).
_TV_THRESHOLD = 0.06
_PENALTY_STEP = 1.5
_LEAST_THRESHOLD = 0.01  # a higher ρ would stop the run by stalling it
_SETTLING_PASSES = 2  # the first gaps show only that the multipliers start at 0
_TOL = 5e-3  # of that gap and that change; on simulated scans the error is then within 0.3 dB of its limit
_MOST_PASSES = 60
_PASSES_BEFORE_DENOISER = 20
_DENOISER_STEPS = 6  # twice across each axis
_AVERAGED_STEPS = 3  # once across each axis


@solver(is_general=False, takes_bounds=False)
def ordered_subsets(
    A: ConeBeam,
    y: Tensor,
    prior: Prior,
    weight: float,
    *,
    ray_weights: Tensor | None = None,
    sigma: float | None = None,
    tv_weight: float | None = None,
    x0: Tensor | None = None,
    max_iter: int | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
) -> Result:
    """Minimise ½‖Ax − y‖² + weight·g(x) over volumes x ≥ 0, with one projection and one back-projection a step.

    With b = Aᵀp/ρ for the rays' multipliers p, each iteration is::

        x = a sweep through the views, from 2z − z_before
        b = b + (where the sweep began) − x
        z = prior(z − b)

    Parameters
    ----------
    A : ConeBeam
        The scan's geometry.
    y : tensor
        Its line integrals, (views, rows, columns), for a volume on about [0, 1]. No gradient flows to them.
    prior : TV or denoiser
        Any `TV` stands for isotropic TV in 3-D with open edges. A denoiser sees planes across each axis in turn.
    weight : float
        Multiplies the prior.
    ray_weights : tensor, optional
        The statistical weights, shaped as `y`: a ray's noise goes as 1 over its weight, and 0 masks it.
    sigma, tv_weight : float
        Needed for a denoiser: its noise level, and the weight of the far cheaper TV that first removes the streaks.
    x0 : tensor, optional
        The first volume. By default, ``A.fbp(y)``.
    max_iter : int, optional
        The most steps of TV, by default 60; or the steps of a denoiser, by default 6.
    callback : callable, optional
        Called after each step, as for the other solvers.

    Returns
    -------
    $returns

    References
    ----------
    A. Andersen and A. Kak, "Simultaneous algebraic reconstruction technique (SART)", Ultrasonic Imaging, 1984.

    Examples
    --------
    >>> import numpy as np, torch
    >>> from pnp.operators import ConeBeam
    >>> from pnp.priors import TV
    >>> ball = torch.tensor(np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 5).float()
    >>> A = ConeBeam(ball.shape, range(0, 360, 30), (16, 16), source_distance=60, detector_distance=60)
    >>> round(float(ordered_subsets(A, A(ball), TV(), weight=0.05).image[8, 8, 8]), 1)
    1.0
    """
    if not isinstance(A, ConeBeam) or y.shape != A.out_shape:
        raise InputError("Ordered subsets take a ConeBeam and one scan of it, (views, rows, columns).")
    if not isinstance(prior, Prior) or (prior.convex and not isinstance(prior, TV)):
        raise InputError("Ordered subsets take TV or a denoiser; use another solver.")
    y = y.detach()
    start = as_lines((A.fbp(y) if x0 is None else x0.detach()).clamp_min(0), 0)
    del x0  # a volume may be gigabytes
    run = _Run(Sweeps(ConeScan(A.geometry, y, ray_weights)), A.geometry, start, callback)
    del start

    if prior.convex:
        result = run.with_tv(weight, max_iter or _MOST_PASSES)
    elif sigma is None or tv_weight is None:
        raise InputError("With a denoiser, ordered subsets need its sigma and the tv_weight of the first steps.")
    else:
        result = run.with_tv(tv_weight, _PASSES_BEFORE_DENOISER)
        if result.stop_reason != "cancelled":
            result = run.with_denoiser(AcrossAxes(prior), weight, sigma, max_iter or _DENOISER_STEPS)
    result.calls = 2 * run.passes
    result.image = from_lines(result.image, 0, A.geometry.slices)
    result.x = result.image
    return result


class _State(NamedTuple):
    x: Tensor  # the volume so far
    gap: float = 0.0  # between the sweep's result and the prior's
    change: float = 0.0  # in the prior's


class _Run:
    """The variables of the iteration, which carry over from one prior to the next. Volumes are lines."""

    def __init__(
        self, sweeps: Sweeps, geometry: ConeGeometry, lines: Tensor, callback: Callable[[Progress], bool | None] | None
    ) -> None:
        self._slices = geometry.slices
        self._well_seen = _well_seen(geometry)
        self._callback = callback
        self._z = lines
        self._sweeps = sweeps
        self._move = torch.zeros_like(self._z)  # z − z_before
        self._b = torch.zeros_like(self._z)
        self._rho = 1.0
        self.passes = 1  # the sweeps' preparation

    def with_tv(self, weight: float, most_passes: int) -> Result:
        tv = volume_tv(self._z)
        self._set_penalty(weight / _TV_THRESHOLD)

        def step(before: _State) -> _State:
            may_rise = self.passes > _SETTLING_PASSES + 1 and weight / self._rho > _LEAST_THRESHOLD
            if may_rise and before.gap > before.change:
                self._set_penalty(_PENALTY_STEP * self._rho)
                tv.rescale(1 / _PENALTY_STEP)
            return self._step(tv, weight / self._rho)

        return self._iterate(step, most_passes, _TOL)

    def with_denoiser(self, denoiser: PriorStep, weight: float, sigma: float, steps: int) -> Result:
        """The result is the mean of the last few, each of which has the errors of one axis."""
        self._set_penalty(weight / sigma**2)
        skipped = self.passes + max(steps - _AVERAGED_STEPS, 0)

        def step(mean: _State) -> _State:
            state = self._step(denoiser, sigma**2)
            averaged = self.passes - skipped
            if averaged > 1:
                return state._replace(x=mean.x.lerp(state.x, 1 / averaged))
            return state

        result = self._iterate(step, steps, tol=0)
        if result.stop_reason == "max_iter" and steps >= _DENOISER_STEPS:  # a schedule is done at its usual length
            result.stop_reason = "schedule"
            result.converged = True
        return result

    def _step(self, prior: PriorStep, threshold: float) -> _State:
        x = self._move.add_(self._z)  # in place, since a volume may be gigabytes
        self._b += x
        self._sweeps.sweep(x, self._rho)
        self._b -= x
        z = prior(self._z - self._b, threshold)

        gap = self._size(x.sub_(z))
        torch.sub(z, self._z, out=self._move)
        self._z = z
        self.passes += 1
        return _State(z, gap, self._size(self._move))

    def _size(self, volume: Tensor) -> float:
        return float(volume[self._well_seen].norm())

    def _set_penalty(self, rho: float) -> None:
        """The multipliers stay, so what was divided by ρ changes."""
        self._b *= self._rho / rho
        self._move *= min(self._rho / rho, 1)
        self._rho = rho

    def _iterate(self, step: Callable[[_State], _State], max_iter: int, tol: float) -> Result:
        state = _State(self._z)
        result, _ = iterate(step, state, max_iter=max_iter, tol=tol, residual=self._residual, callback=self._report)
        return result

    def _report(self, progress: Progress) -> bool | None:
        if self._callback is None:
            return None
        volume = progress.x.narrow(2, 0, self._slices).movedim(2, 0)
        return self._callback(progress._replace(x=volume))

    def _residual(self, before: _State, after: _State, batch: int) -> Tensor:
        return ratio(torch.tensor(max(after.gap, after.change)), torch.tensor(self._size(after.x)))


def _well_seen(geometry: ConeGeometry) -> tuple[slice, ...]:
    """The middle of the lines. Voxels that few rays cross go on drifting long after the rest has settled."""
    beyond_rows = max(geometry.slices - geometry.rows, 0) // 2
    margin = beyond_rows + min(beyond_rows, geometry.rows // 4)
    window = []
    for side in geometry.fan.shape:
        beyond_columns = max(side - geometry.fan.bins, 0) // 2
        window.append(slice(beyond_columns, side - beyond_columns))
    return (*window, slice(margin, geometry.slices - margin))
