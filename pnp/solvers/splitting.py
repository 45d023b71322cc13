"""What the splitting methods share: their state, stopping test and automatic penalties.

With one copy zⱼ = Hⱼx for each term, all the z form a single block, so the two-block theory of ADMM applies.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from pnp._tensors import Scalar, norm, per_item, ratio
from pnp.errors import InputError
from pnp.operators.base import Penalties
from pnp.operators.inverse import Inverse
from pnp.solvers.loop import Result, change
from pnp.solvers.penalty import CORRECT_AFTER, corrected, first_penalties
from pnp.solvers.problem import Problem
from pnp.solvers.terms import Block, PriorTerm, Term

CG_STEPS = 4  # of a warm-started solve that has no closed form


class State(NamedTuple):
    x: Tensor
    blocks: Sequence[Block]


def pulled(rhs: Tensor | None, blocks: Sequence[Block]) -> Tensor:
    """rhs + Σ ρⱼ·Hⱼᴴ(zⱼ − uⱼ)."""
    for block in blocks:
        rho = per_item(block.rho, block.pull)
        if rhs is None:
            rhs = rho * block.pull
        else:
            rhs = rhs.addcmul(block.pull, rho) if isinstance(rho, Tensor) else rhs.add(block.pull, alpha=rho)
    assert rhs is not None
    return rhs


def residual(before: State, after: State, batch: int) -> Tensor:
    """The larger of the change in x and of the gap Hx − z, which is the change in u."""
    pairs = zip(before.blocks, after.blocks, strict=True)
    gap = torch.stack([norm(new.u - old.u, batch) ** 2 for old, new in pairs]).sum(0)
    size = sum((norm(block.z, batch) ** 2 for block in after.blocks), norm(after.x, batch) ** 2)
    return torch.maximum(change(before, after, batch), ratio(gap, size + gap).sqrt())


class Splitting:
    """The terms of a problem with their penalties: automatic, fixed at `rho`, or following a schedule of `sigmas`."""

    def __init__(
        self,
        problem: Problem,
        terms: Sequence[Term],
        rho: Scalar | Sequence[Scalar | None] | None,
        relaxation: float | None = None,
        sigmas: Sequence[float] | None = None,
    ) -> None:
        sigmas = None if sigmas is None else [float(sigma) for sigma in sigmas]
        self.problem, self.terms, self.sigmas, self._unfinished = problem, terms, sigmas, False
        self.relaxation = (1.8 if problem.convex else 1.0) if relaxation is None else relaxation
        self.given = list(rho) if isinstance(rho, Sequence) else [rho] * len(terms)
        numbers = [value for value in (*self.given, *(sigmas or ())) if isinstance(value, int | float)]
        if len(self.given) != len(terms) or not all(0 < value < float("inf") for value in numbers):
            raise InputError(f"Penalties and sigmas must be above 0, with one penalty or {len(terms)}.")
        if not 0 < self.relaxation < 2:
            raise InputError(f"The relaxation must lie between 0 and 2, not {relaxation}.")
        if sigmas and problem.options.get("max_iter") is None:
            problem.max_iter = len(sigmas)

    def solver(self, build: Callable[[Penalties], Inverse]) -> Callable[[Tensor, State], Tensor]:
        """(rhs, state) -> x. `build` prepares the solve for pairs (ρⱼ, Hⱼ), and runs only when a ρ has changed."""
        cached = lru_cache(1)(lambda *rhos: build([(r, t.transform) for r, t in zip(rhos, self.terms, strict=True)]))
        return lambda rhs, state: cached(*(block.rho for block in state.blocks))(rhs, state.x)

    def advance(self, x: Tensor, state: State) -> State:
        """zⱼ = proxⱼ(Hⱼx + uⱼ) and uⱼ += Hⱼx − zⱼ, with Hⱼx over-relaxed."""
        return State(
            x, [t.advance(x, block, self.relaxation) for t, block in zip(self.terms, state.blocks, strict=True)]
        )

    def run(self, step: Callable[[State], State], test: Callable[[State, State, int], Tensor] = residual) -> Result:
        x = self.problem.x0
        copies = [term.transform(x) for term in self.terms]
        rhos = first_penalties(self.problem, self.terms, copies, self._fixed(0))
        state = State(x, [term.start(z, rho) for term, z, rho in zip(self.terms, copies, rhos, strict=True)])

        def scheduled_test(before: State, after: State, batch: int) -> Tensor:
            return test(before, after, batch).clamp_min(self.problem.options.get("tol", 1e-5) * self._unfinished)

        result, state = self.problem.run(step, state, residual=scheduled_test, adapt=self._adapt)
        if result.stop_reason == "max_iter" and result.iterations == len(self.sigmas or ()):
            result.stop_reason = "schedule"
        result.settings |= {"rho": [block.rho for block in state.blocks], "relaxation": self.relaxation}
        return result

    def _fixed(self, done: int) -> list[Scalar | None]:
        """The penalties that are not automatic. Under a schedule, the other priors keep pace with the first."""
        if not self.sigmas:
            return self.given
        first, sigma = self.problem.priors[0], self.sigmas[min(done, len(self.sigmas) - 1)]
        rho = (first.weight + 1e-20) / sigma**2
        return [rho if isinstance(t, PriorTerm) else given for t, given in zip(self.terms, self.given, strict=True)]

    def _adapt(self, state: State, done: int) -> State:
        self._unfinished = done + 1 < len(self.sigmas or ())
        blocks = []
        for term, block, rho in zip(self.terms, state.blocks, self._fixed(done), strict=True):
            rho = corrected(self.problem, term, block) if rho is None and done in CORRECT_AFTER else rho
            blocks.append(with_penalty(term, block, rho))
        return State(state.x, blocks)


def with_penalty(term: Term, block: Block, rho: Scalar | None) -> Block:
    """The multiplier ρ·u stays as it is."""
    if rho is None or rho is block.rho:
        return block
    u = block.u * per_item(block.rho / rho, block.u)
    return Block(block.z, u, term.transform.adjoint(block.z - u), rho)
