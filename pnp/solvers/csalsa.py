"""C-SALSA: SALSA with the data as a constraint (Afonso, Bioucas-Dias and Figueiredo 2011)."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from pnp._tensors import Scalar, dot, has_values, per_item, ratio
from pnp.operators import Identity
from pnp.solvers.bands import BandMetric, band_penalties
from pnp.solvers.loop import Result
from pnp.solvers.problem import Options, Priors, Problem, Weights
from pnp.solvers.projection import ExactProjection, ball, has_closed_form, infeasibility
from pnp.solvers.registry import solver
from pnp.solvers.salsa import salsa_step
from pnp.solvers.splitting import Splitting, State, pulled, residual
from pnp.solvers.terms import Term

Step = Callable[[State], State]


@solver(takes_epsilon=True, takes_sigmas=True, steps_per_exact_solve=2)
def csalsa(
    A: Any,
    y: Tensor,
    prior: Priors,
    epsilon: Scalar,
    *,
    rho: Weights | None = None,
    relaxation: float | None = None,
    sigmas: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise h(Tx) subject to ‖Ax − y‖ ≤ epsilon.

    The steps are those of `salsa`, with the projection onto that ball as the data's prox. A denoiser runs at
    σ = √(1/ρ₂). The run counts as converged only when the constraint holds to a relative 10·tol.

    With a convex prior, automatic penalties and a circulant AᴴA, the constraint moves into the solve instead:

        x = argmin ‖Tx − z + u‖ subject to ‖Ax − y‖ ≤ epsilon

    with z and u as in `admm`. Every iterate is then feasible, and `tol` estimates the objective's relative error.
    """
    problem = Problem(A, y, prior, 1.0, options, ball(epsilon))
    if problem.convex and rho is None and not sigmas:
        if isinstance(problem.synthesis, Identity):
            if has_closed_form(problem, [term.transform for term in problem.priors]):
                return _run_feasibly(*_image_step(problem, epsilon, relaxation), epsilon)
        elif problem.counted.circulant and len(problem.counted.shape) == 2:
            return _run_feasibly(*_frame_step(problem, epsilon, relaxation), epsilon)
    split = Splitting(problem, [problem.data_term(factored=True), *problem.priors], rho, relaxation, sigmas)

    def test(before: State, after: State, batch: int) -> Tensor:
        return torch.maximum(residual(before, after, batch), infeasibility(problem, after.x, epsilon))

    return split.run(salsa_step(split), test)


def _image_step(problem: Problem, epsilon: Scalar, relaxation: float | None) -> tuple[Splitting, Step]:
    split = Splitting(problem, problem.priors, None, relaxation)
    project = ExactProjection(problem, epsilon, [term.transform for term in problem.priors])

    def step(state: State) -> State:
        return split.advance(project(pulled(None, state.blocks), [block.rho for block in state.blocks]), state)

    return split, step


def _frame_step(problem: Problem, epsilon: Scalar, relaxation: float | None) -> tuple[Splitting, Step]:
    W, (prior,), rho = problem.synthesis, problem.priors, band_penalties(problem.x0)
    # A norm's prox scales with its threshold, which lets each band have its own.
    term = Term(prior.transform, lambda v, step: step * prior.prox(v / step, 1.0), prior.value)
    split, metric = Splitting(problem, [term], rho, relaxation), BandMetric(W, rho, problem.x0)
    project = ExactProjection(problem, epsilon, [metric])

    def step(state: State) -> State:
        target = state.blocks[0].pull
        pull = metric.normal(W(target))
        force = metric.normal(project(pull, [1.0])) - pull
        return split.advance(target.addcdiv(W.adjoint(force), rho), state)

    return split, step


def _run_feasibly(split: Splitting, step: Step, epsilon: Scalar) -> Result:
    problem = split.problem
    floor = 1e-3 * problem.prior_value(problem.x0).detach()  # the optimum may be 0

    def test(before: State, after: State, batch: int) -> Tensor:
        # How far h(Tx) lies above its tangent at z: the part of the duality gap that is known.
        gap, size = torch.zeros_like(floor), floor
        for term, block in zip(split.terms, after.blocks, strict=True):
            image = term.transform(after.x)
            value, slope = term.value(image), block.u * per_item(block.rho, block.u)
            gap, size = gap + (value - term.value(block.z) - dot(slope, image - block.z, batch)).abs(), size + value
        error = torch.maximum(ratio(gap, size), residual(before, after, batch) / 10)
        if has_values(error) and (error < problem.options.get("tol", 1e-5)).any():  # ε may be out of reach
            return torch.maximum(error, infeasibility(problem, after.x, epsilon))
        return error

    return split.run(step, test)
