"""The nearest point that fits the data, for `nesta`: the projection onto ‖Ax − y‖ ≤ ε."""

from collections.abc import Callable

import torch
from torch import Tensor

from pnp._tensors import Scalar, norm, per_item, ratio
from pnp.operators import Identity
from pnp.priors.dual import with_momentum
from pnp.solvers.exact_projection import ExactProjection, has_closed_form
from pnp.solvers.problem import Problem

# (v, length) -> the projection of a v that has come a gradient step of about that length. The
# multiplier grows with the length, so knowing it lets each call start from where the last one ended.
Projection = Callable[[Tensor, Tensor], Tensor]


def nearest_fit(problem: Problem, epsilon: Scalar, steps: int) -> Projection:
    """Exact where there is a closed form, and otherwise by `steps` iterations a call."""
    if has_closed_form(problem, [Identity(problem.counted.shape)]):
        return _exact(problem, epsilon)
    return _iterative(problem, epsilon, steps)


def _exact(problem: Problem, epsilon: Scalar) -> Projection:
    W = problem.synthesis
    project_image = ExactProjection(problem, epsilon, [Identity(problem.counted.shape)])

    def project(v: Tensor, length: Tensor) -> Tensor:
        image = W(v)  # W Wᴴ = I, so only this part of a frame's coefficients has to move
        nearest = project_image(image / per_item(length, image), [1 / length])
        return v + W.adjoint(nearest - image)

    return project


def _iterative(problem: Problem, epsilon: Scalar, steps: int) -> Projection:
    """Accelerated proximal gradient steps on the dual."""
    A = problem.A
    y = problem.y
    lipschitz = problem.lipschitz
    dual_per_length = torch.zeros_like(y)

    def project(v: Tensor, length: Tensor) -> Tensor:
        nonlocal dual_per_length
        dual = dual_per_length * per_item(length, y)
        ahead = dual
        for done in range(steps):
            moved = lipschitz * ahead + A(v - A.adjoint(ahead)) - y
            distance = norm(moved, problem.batch)
            share_outside = ratio((distance - epsilon).clamp_min(0), distance)
            previous = dual
            dual = moved * per_item(share_outside / lipschitz, y)
            ahead = with_momentum(previous, dual, done)
        dual_per_length = dual / per_item(length, y)
        return v - A.adjoint(dual)

    return project
