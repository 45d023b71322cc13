"""Automatic penalties.

ADMM runs fastest when the scaled multiplier u is of a certain size beside z, whatever the units or the weight. So each
penalty starts from a guess at that balance, and is corrected a few times, which keeps the guarantee of convergence.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pnp._tensors import Scalar, per_item, ratio
from pnp.priors.norms import SoftThreshold
from pnp.solvers.problem import Problem
from pnp.solvers.terms import Block, DataTerm, PriorTerm, Term

CORRECT_AFTER = {3, 7, 14, 28, 45, 70, 100, 150, 250, 400, 700, 1000}
_PRIOR_BALANCE, _DATA_BALANCE, _BOX_BALANCE = 1.4, 0.06, 0.1  # mean |u| over mean |z|
_DENOISER_SIGMA = 0.04  # for images on [0, 1]


def first_penalties(
    problem: Problem, terms: Sequence[Term], copies: Sequence[Tensor], given: Sequence[Scalar | None]
) -> list[Scalar]:
    rhos = dict(zip(terms, given, strict=True))
    with torch.no_grad():
        for term, z in zip(terms, copies, strict=True):
            if rhos[term] is None and isinstance(term, PriorTerm):
                rhos[term] = _prior_penalty(problem, term, z)
    lead = next((rhos[term] for term in problem.priors if rhos.get(term) is not None), None)
    lead = 0.1 * curvature(problem) if lead is None else lead
    data = lead / curvature(problem) * 10
    return [rho if rho is not None else data if isinstance(term, DataTerm) else lead for term, rho in rhos.items()]


def curvature(problem: Problem) -> Scalar:
    """About ‖A‖², without any product where the operator knows its spectrum."""
    image = problem.synthesis(problem.x0).detach()
    spectrum = problem.counted.normal_spectrum(image)
    return problem.counted.norm(image) ** 2 + 1e-30 if spectrum is None else spectrum.detach().amax() + 1e-30


def _prior_penalty(problem: Problem, term: PriorTerm, z: Tensor) -> Scalar | None:
    """None for a constraint, which has no scale of its own."""
    weight = term.weight.detach() if isinstance(term.weight, Tensor) else term.weight
    if not term.prior.convex:
        return (weight + 1e-20) / _DENOISER_SIGMA**2
    if not isinstance(term.prior, SoftThreshold):
        return None
    size = _size(problem, z)
    rho = ratio(weight * torch.ones_like(size), _PRIOR_BALANCE * size)
    return torch.where(rho > 0, rho, 1e-4 * curvature(problem))


def _mean(z: Tensor, batch: int) -> Tensor:
    return z.abs().flatten(batch).mean(-1)


def _size(problem: Problem, z: Tensor) -> Tensor:
    # The second part keeps the penalty finite for a flat image.
    return _mean(z, problem.batch) + 1e-3 * problem.level


@torch.no_grad()
def corrected(problem: Problem, term: Term, block: Block) -> Scalar | None:
    """A better penalty, or None to keep the present one."""
    if isinstance(term, PriorTerm) and not term.prior.convex:
        return None  # this penalty is the denoiser's strength, and part of the problem
    if isinstance(term, PriorTerm) and not isinstance(term.weight, Tensor) and term.weight == 0:
        return None
    batch, z = problem.batch, block.z
    if isinstance(term, DataTerm):
        balance = _DATA_BALANCE
        z = z - per_item(z.flatten(batch).mean(-1), z)
    else:
        is_norm = isinstance(term, PriorTerm) and isinstance(term.prior, SoftThreshold)
        balance = _PRIOR_BALANCE if is_norm else _BOX_BALANCE
    factor = ratio(_mean(block.u, batch), balance * _size(problem, z), 1.0)
    return factor.clamp(1 / 4, 4) * block.rho
