"""NESTA: Nesterov's method on a smoothed prior, with continuation."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, per_item, ratio
from pnp.errors import InputError
from pnp.solvers.constraint import ball, infeasibility
from pnp.solvers.penalty import DENOISER_SIGMA
from pnp.solvers.problem import Options, Priors, Problem
from pnp.solvers.projection import nearest_fit
from pnp.solvers.registry import solver
from pnp.solvers.result import Result

# The smoothing μ.
_FIRST_MU_SHARE = 0.9  # of the largest |Tx₀|, as in the paper: nearly all of h starts out quadratic
_FIRST_DENOISER_SIGMA = 0.15  # strong enough to clear the first image's artefacts, on [0, 1]
_LAST_MU_PER_TOL = 100  # in typical |Tx₀|; smoothing shifts the optimum, so it must shrink with `tol`
_LEAST_MU_SHARE = 3e-5  # of a typical |Tx₀|; a run needs about 1/√μ steps
_LARGEST_MU_SHARE = 0.1  # of a typical |Tx₀|; any more, and h would no longer keep edges
_FLAT_IMAGE_SHARE = 1e-3  # of the image's level, added to |Tx₀| so that a flat image has a size
_LEAST_SIZE = 1e-12  # for an image of zeros

# The end of a stage.
_SHORTEST_STAGE = 5  # iterations; until then, the running mean says nothing
_MEAN_RATE = 0.2  # so that the running mean covers about as many
_LOOSEST = 300.0  # times `tol`; the early stages cover the distance, so they may be no looser


class Stage(NamedTuple):
    """Where each item of a batch is in its continuation."""

    number: Tensor  # from 1
    k: Tensor  # iterations into it
    mean: Tensor  # of the smoothed prior's recent values
    unrest: Tensor  # the last value's relative distance from that mean


class State(NamedTuple):
    x: Tensor
    v: Tensor
    anchor: Tensor  # the stage's first point, less its weighted gradient steps
    stage: Stage


@solver(takes_epsilon=True, takes_bounds=False, steps_per_exact_solve=5)
def nesta(
    A: Any,
    y: Tensor,
    prior: Priors,
    epsilon: Scalar,
    *,
    mu: float | None = None,
    stages: int = 5,
    projection_steps: int = 10,
    **options: Unpack[Options],
) -> Result:
    """Minimise h(Tx), smoothed by μ, subject to ‖Ax − y‖ ≤ epsilon.

    With P the projection onto that set and L = ‖T‖²/μ, iteration k of a stage is::

        g = Tᴴ(Tv − shrink(Tv, μ))/μ          the smoothed gradient; a denoiser runs at σ = √μ
        x = P(v − g/L)
        z = P(v₀ − Σ (i + 1)/2 · gᵢ/L)
        v = x + 2/(k + 3) · (z − x)

    Each stage restarts from the last x, with a smaller μ. The run ends when, in the last stage,
    the smoothed prior has settled to a relative `tol` and the constraint holds.

    Parameters
    ----------
    $problem
    $epsilon
    mu : float, optional
        The last smoothing, in the units of Tx. By default it shrinks with `tol`, and a denoiser
        ends at σ = 0.04. It is reported in `settings`.
    stages : int
        The number of values that μ takes.
    projection_steps : int
        Warm-started inner iterations in each P. It needs none for periodic blurs, masks and
        single-coil MRI, where it is exact.
    $options

    Returns
    -------
    $returns

    References
    ----------
    S. Becker, J. Bobin and E. Candès, "NESTA: a fast and accurate first-order method for sparse
    recovery", SIAM Journal on Imaging Sciences, 2011.

    Examples
    --------
    >>> import torch
    >>> from pnp.operators import Blur
    >>> from pnp.priors import TV
    >>> scene = torch.eye(2).kron(torch.ones(4, 4))
    >>> A = Blur(torch.ones(3, 3) / 9, scene.shape)
    >>> image = nesta(A, A(scene), TV(), epsilon=0.01, max_iter=100).image
    >>> torch.allclose(image, scene, atol=0.05)
    True
    """
    if stages < 1 or projection_steps < 1 or not (mu is None or 0 < mu < math.inf):
        raise InputError("mu, stages and projection_steps must be above 0.")
    problem = Problem(A, y, prior, 1.0, options, ball(epsilon))
    first_mu, last_mu = _smoothing_range(problem, mu)
    curvature = sum(term.transform.norm() ** 2 for term in problem.priors) or 1
    # Two, since each starts from its own last answer.
    project_x = nearest_fit(problem, epsilon, projection_steps)
    project_z = nearest_fit(problem, epsilon, projection_steps)

    def step(state: State) -> State:
        v = state.v
        k = state.stage.k
        progress = state.stage.number / stages
        smoothing = first_mu ** (1 - progress) * last_mu**progress
        length = smoothing / curvature

        scaled_gradient, value = _smoothed_prior(problem, v, smoothing)
        x = project_x(v - scaled_gradient / curvature, length)
        anchor = state.anchor - scaled_gradient * per_item((k + 1) / (2 * curvature), v)
        z = project_z(anchor, length * (k + 1) * (k + 2) / 4)
        v = x + (z - x) * per_item(2 / (k + 3), v)

        stage = _next_stage(problem, state.stage, value, stages)
        restarted = per_item(stage.k == 0, x)
        return State(x, torch.where(restarted, x, v), torch.where(restarted, x, anchor), stage)

    def test(before: State, after: State, batch: int) -> Tensor:
        unrest = torch.maximum(before.stage.unrest, after.stage.unrest)
        unrest = torch.where(before.stage.number < stages, 1, unrest)
        return torch.maximum(unrest, infeasibility(problem, after.x, epsilon))

    x0 = problem.x0
    zeros = x0.real.new_zeros(x0.shape[: problem.batch])
    first_stage = Stage(number=zeros + 1, k=zeros, mean=zeros, unrest=zeros + 1)
    result, _ = problem.run(step, State(x0, x0, x0, first_stage), residual=test)
    result.settings["mu"] = last_mu
    return result


def _next_stage(problem: Problem, stage: Stage, value: Tensor, stages: int) -> Stage:
    """One iteration on. A stage ends when `value` has settled, or when its share of the run is spent."""
    mean = torch.where(stage.k > 0, stage.mean, value)
    unrest = torch.where(stage.k >= _SHORTEST_STAGE, ratio((value - mean).abs(), mean), 1)
    tol = problem.tol * _LOOSEST ** (1 - stage.number / stages)
    settled = torch.maximum(unrest, stage.unrest) < tol
    # The last stage gets two shares.
    out_of_time = stage.k + 1 >= problem.max_iter / (stages + 1)
    ends = (stage.number < stages).logical_and(settled.logical_or(out_of_time))
    k = torch.where(ends, 0, stage.k + 1)
    return Stage(stage.number + ends, k, mean.lerp(value, _MEAN_RATE), unrest)


def _smoothing_range(problem: Problem, mu: float | None) -> tuple[Tensor, Tensor]:
    """The μ that the continuation starts from, and the one that it ends at, for each item."""
    sizes = problem.priors[0].transform(problem.x0).detach().abs().flatten(problem.batch)
    largest = sizes.amax(-1)
    if problem.convex:
        typical = sizes.mean(-1) + _FLAT_IMAGE_SHARE * problem.level + _LEAST_SIZE
        share = max(_LAST_MU_PER_TOL * problem.tol, _LEAST_MU_SHARE)
        first = _FIRST_MU_SHARE * largest
        last = typical * min(share, _LARGEST_MU_SHARE)
    else:
        first = torch.full_like(largest, _FIRST_DENOISER_SIGMA**2)
        last = torch.full_like(largest, DENOISER_SIGMA**2)
    if mu is not None:
        last = mu * torch.ones_like(largest)
    return torch.maximum(first, last), last


def _smoothed_prior(problem: Problem, x: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """μ times the gradient of the priors' Moreau envelope, and its value."""
    gradients = []
    values = []
    for term in problem.priors:
        z = term.transform(x)
        shrunk = term.prox(z, mu)
        removed = z - shrunk
        gradients.append(term.transform.adjoint(removed))
        values.append(term.value(shrunk) + dot(removed, removed, problem.batch) / (2 * mu))
    return sum(gradients[1:], gradients[0]), sum(values[1:], values[0])
