"""One CT slice across processes: each takes some of the views, and consensus ADMM makes them agree."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch.distributed as dist
from torch import Tensor

from pnp.automatic.arrays import with_image
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.automatic.rules.ct import with_views
from pnp.automatic.rules.ct_errors import Whitened
from pnp.errors import InputError, SolverError
from pnp.operators import Identity, Radon
from pnp.priors import Box
from pnp.solvers import Result
from pnp.solvers.problem import Problem

# Both inner solves start from their last result, so a few steps keep up with the outer iteration.
_CG_STEPS = 3
_PROX_STEPS = 10
_PENALTY = 20  # times the weight: a shrinkage of a twentieth of the image's range
_SLOWNESS = 2  # consensus moves less in an iteration, so it gets more of them, and a tighter test


@contextmanager
def collective() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise SolverError("Contact with another rank was lost; it has probably failed, so see its output.") from error


def by_views(A: Radon, measurement: Measurement, choices: Choices) -> Result:
    """The same convex problem as in one process. Every rank must call this, and every rank gets the image."""
    from pnp.convex import consensus  # only this rare path needs the package

    rule = measurement.rule
    assert rule is not None
    prior = choices.build_prior("tv")
    if not prior.convex or choices.solver:
        raise InputError("Views are split by consensus ADMM with a convex prior; give no network and no solver.")
    rank = dist.get_rank() if dist.is_initialized() else 0
    ranks = dist.get_world_size() if dist.is_initialized() else 1
    views = A.out_shape[0]
    if ranks > views:
        raise InputError(f"There are {ranks} ranks but only {views} views; start fewer ranks.")

    # Interleaved views give each rank a full, sparser scan, which its preconditioner suits.
    own_scan = with_views(A, np.arange(views) % ranks == rank)
    share = Measurement(own_scan, measurement.data[..., rank::ranks, :])
    if isinstance(measurement.operator, Whitened):
        share = replace(share, operator=Whitened(own_scan, measurement.operator.knee))
    if measurement.trust is not None:
        share = replace(share, trust=measurement.trust[..., rank::ranks, :])
    own_operator, own_data = share.weighted()
    weight = rule.weight(prior) * choices.strength
    priors = [prior, measurement.bound or Box()]
    own = Problem(own_operator, own_data, priors, weight, {"x0": measurement.first_guess})
    last_fit = own.x0

    def fit_own_views(v: Tensor, step: float) -> Tensor:
        nonlocal last_fit
        solve = own.A.prepare_solve([(1 / step, Identity(A.shape))], v, _CG_STEPS)
        last_fit = solve(own.back + v / step, last_fit)
        return last_fit

    def average(x: Tensor) -> Tensor:
        total = x.contiguous()
        with collective():
            dist.all_reduce(total)
        return total / ranks

    result = consensus(
        [fit_own_views],
        own.x0,
        prox=own.proximal(_PROX_STEPS),
        rho=_PENALTY * weight / ranks,
        average=average if ranks > 1 else None,
        processes=ranks,
        max_iter=choices.iterations or _SLOWNESS * rule.max_iter,
        tol=rule.tol / _SLOWNESS,
        callback=choices.callback,
    )
    result.settings = {
        "prior": prior.name,
        "solver": "consensus",
        "sigma": measurement.sigma,
        "weight": weight,
        "ranks": ranks,
        "iterations": result.iterations,
    }
    return with_image(result, result.x)
