"""Robust dictionary learning, by a linearised ADMM. The problem is not convex, so the answer is a local optimum."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.convex.inputs import nonzero, number, real
from pnp.convex.solution import Callback, Solution
from pnp.errors import InputError
from pnp.operators.inverse import noise_like
from pnp.priors.base import soft_threshold
from pnp.solvers.loop import change, iterate

_SEARCH = 150  # iterations at the first penalty, during which idle atoms are replaced


class State(NamedTuple):
    x: Tensor  # the dictionary
    codes: Tensor
    u: Tensor
    step: float  # 1/ρ


def robust_dictionary(
    X: Any,
    atoms: int,
    weight: float | None = None,
    *,
    seed: int = 0,
    max_iter: int = 1000,
    tol: float = 1e-5,
    callback: Callback = None,
) -> Solution:
    """Minimise ‖X − DZ‖₁ + weight·‖Z‖₁ over D with `atoms` unit columns; `.x` is D and `.z` is Z.

    The columns of X are the samples. With the errors E = X − DZ split off, and V = X − E + U:

        E = soft(X − DZ + U, 1/ρ)
        Z, D = proximal gradient steps on ρ/2·‖V − DZ‖² + weight·‖Z‖₁
        U = V − DZ
    """
    data = real(X, "X", 2)
    if not hasattr(atoms, "__index__") or not 1 <= atoms <= data.shape[1]:
        raise InputError(f"The number of atoms must be from 1 to the {data.shape[1]} samples (columns), not {atoms}.")
    # An atom pays at a weight below its 1-norm: about 0.8√m if it is dense, and 1 if it only fits an outlier.
    w = max(1.0, 0.25 * len(data) ** 0.5) if weight is None else number(weight, "The weight")

    def step(state: State) -> State:
        D, Z = state.x, state.codes
        fit = D @ Z
        V = fit + (data - fit + state.u).clamp(-state.step, state.step)
        gram, back = D.T @ D, D.T @ V
        length = 1 / float(torch.linalg.eigvalsh(gram)[-1])
        for _ in range(3):
            Z = soft_threshold(Z + length * (back - gram @ Z), length * w * state.step)
        usage = Z @ Z.T
        D = _unit(D + (V @ Z.T - D @ usage) / nonzero(usage.abs().sum(0)))
        return State(D, Z, V - D @ Z, state.step)

    def adapt(state: State, done: int) -> State:
        if done > _SEARCH:  # a growing penalty makes the iteration settle
            return state._replace(u=0.97 * state.u, step=0.97 * state.step)
        if done % 10 or not 0 < done < _SEARCH:
            return state
        # An atom that is hardly used, or repeats another, starts again from a sample that is badly fitted.
        D, Z = state.x.clone(), state.codes.clone()
        usage = Z.abs().sum(1)
        idle = (usage <= 0.2 * usage.median()) | ((D.T @ D).triu(1).abs().amax(0) > 0.95)
        misfit = (data - D @ Z).clamp(-3 * state.step, 3 * state.step)
        worst = misfit.abs().median(0).values.topk(int(idle.sum())).indices
        D[:, idle], Z[idle] = _unit(misfit[:, worst] + 1e-6 * state.step * first[:, idle]), 0
        return State(D, Z, state.u, state.step)

    def test(before: State, after: State, batch: int) -> Tensor:
        # D can pause while the codes still move, so the constraint's residual counts too.
        return change(before, after, batch).maximum((after.u - before.u).norm() / (typical * data.numel() ** 0.5))

    first = _unit(noise_like(data[:, :atoms], seed))
    typical = float(data[data != 0].abs().median()) if data.any() else 1.0
    state = State(first, data.new_zeros(atoms, data.shape[1]), torch.zeros_like(data), 2 * typical)
    result, state = iterate(step, state, max_iter=max_iter, tol=tol, residual=test, adapt=adapt, callback=callback)
    return Solution._of(result, z=state.codes, settings={"weight": w})._like(X)


def _unit(D: Tensor) -> Tensor:
    return D / nonzero(D.norm(dim=0))
