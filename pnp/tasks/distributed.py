"""One CT slice across processes: each takes some of the views, and consensus ADMM makes them agree."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch.distributed as dist
from torch import Tensor

from pnp.errors import InputError, SolverError
from pnp.operators import Identity, Radon
from pnp.priors import Box
from pnp.solvers import Result
from pnp.solvers.problem import Problem
from pnp.tasks.arrays import finished
from pnp.tasks.engine import Plan
from pnp.tasks.options import Choices

_CG_STEPS, _PROX_STEPS = 3, 10
_PENALTY = 20  # times the weight: a shrinkage of a twentieth of the image's range


@contextmanager
def collective() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise SolverError("Contact with another rank was lost; it has probably failed, so see its output.") from error


def by_views(build: Callable[..., Radon], degrees: np.ndarray, plan: Plan, choices: Choices) -> Result:
    """The same convex problem as in one process. Every rank must call this, and every rank gets the image."""
    from pnp.convex import consensus

    kind, prior = choices.build_prior("tv")
    if kind == "cnn" or choices.solver:
        raise InputError("Views are split by consensus ADMM with a convex prior; give no network and no solver.")
    rank, count = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if count > len(degrees):
        raise InputError(f"There are {count} ranks but only {len(degrees)} views; start fewer ranks.")
    weight = plan.weight(kind) * choices.strength
    # Interleaved views give each rank a full, sparser scan, which its preconditioner suits.
    A = build(plan.A.shape, angles=degrees[rank::count])
    local = Problem(A, plan.y[..., rank::count, :], [prior, plan.bound or Box()], weight, {"x0": plan.x0})
    shrink, guess = local.proximal(_PROX_STEPS), local.x0

    def fit(v: Tensor, step: float) -> Tensor:
        nonlocal guess
        guess = local.A.prepare_solve([(1 / step, Identity(A.shape))], v, _CG_STEPS)(local.back + v / step, guess)
        return guess

    def average(x: Tensor) -> Tensor:
        with collective():
            dist.all_reduce(x := x.contiguous())
        return x / count

    result = consensus(
        [fit],
        local.x0,
        prox=shrink,
        rho=_PENALTY * weight / count,
        average=average if count > 1 else None,
        processes=count,
        max_iter=choices.iterations or 2 * plan.max_iter,
        tol=plan.tol / 2,
        callback=choices.callback,
    )
    result.settings = {"prior": kind, "solver": "consensus", "sigma": plan.sigma, "weight": weight, "ranks": count}
    result.settings["iterations"] = result.iterations
    return finished(result, result.x)
