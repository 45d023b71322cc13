"""Robust dictionary learning, by a linearised ADMM."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.convex.inputs import nonzero, positive_number, real_matrix
from pnp.convex.solution import Callback, Solution, as_solution, in_kind_of
from pnp.errors import InputError
from pnp.operators.krylov import noise_like
from pnp.priors.base import soft_threshold
from pnp.solvers.loop import change, iterate

# An atom pays at a weight below its 1-norm: about 0.8√m if it is dense, and 1 if it only fits an
# outlier. The default weight, this share of √m, lies between the two.
DEFAULT_WEIGHT = 0.25

# The problem is not convex, so no theory fixes the rest. They are judgements.
FIRST_THRESHOLD = 2  # 1/ρ, in typical entries of X: larger errors are taken as outliers
CODE_STEPS = 3  # on Z for each on D; they share one Gram matrix, so they are cheap
SEARCH_ITERATIONS = 150  # at the first penalty, during which idle atoms are replaced
REPLACE_EVERY = 10  # iterations, so that a new atom has time to find its users
IDLE_USAGE = 0.2  # of the median atom's
REPEATED_COSINE = 0.95  # between two atoms that count as one
MISFIT_LIMIT = 3  # in thresholds, so that outliers do not shape a new atom
JITTER = 1e-6  # in thresholds; it gives a direction to an atom made from a perfect fit
THRESHOLD_DECAY = 0.97  # an iteration, after the search: a growing penalty makes the run settle


class State(NamedTuple):
    x: Tensor  # the dictionary D
    codes: Tensor  # Z
    u: Tensor
    threshold: float  # 1/ρ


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
    """Learn a dictionary despite outliers: minimise ‖X − DZ‖₁ + weight·‖Z‖₁, with unit columns in D.

    With the errors E = X − DZ split off::

        E    = soft(X − DZ + U, 1/ρ)
        V    = X − E + U
        Z, D = proximal gradient steps on ρ/2·‖V − DZ‖² + weight·‖Z‖₁
        U    = V − DZ

    The problem is not convex, so the answer is a local optimum.

    Parameters
    ----------
    X : array or tensor, (m, samples)
        One sample in each column, in any units.
    atoms : int
        The number of columns of D, from 1 to the number of samples.
    weight : float, optional
        Above 0, with no unit; by default max(1, √m/4). An atom goes unused unless its 1-norm is
        above the weight.
    seed : int
        Of the random first dictionary. Another may find a better answer.
    max_iter : int
        The most iterations.
    tol : float
        The relative change in D, and the relative residual of the split, at which to stop.
    callback : callable, optional
        Gets `iteration`, `max_iter` and `x` after each iteration, and ends the run by returning True.

    Returns
    -------
    Solution
        D in `x` and Z in `z`, both of X's kind, and `settings["weight"]`.

    References
    ----------
    C. Zhao, X. Wang and W.-K. Cham, "Background subtraction via robust dictionary learning",
    EURASIP J. Image Video Process., 2011, for the model.

    Examples
    --------
    Multiples of one atom, with one wrong value:

    >>> import numpy as np
    >>> X = np.outer([0.5, 0.5, 0.5, 0.5], np.arange(1, 21))
    >>> X[0, 3] = 100
    >>> abs(robust_dictionary(X, atoms=1).x[:, 0]).round(2)
    array([0.5, 0.5, 0.5, 0.5])
    """
    data = real_matrix(X, "X")
    rows, samples = data.shape
    if not hasattr(atoms, "__index__") or not 1 <= atoms <= samples:
        raise InputError(
            f"The number of atoms must be from 1 to the {samples} samples (columns), not {atoms}.",
        )
    if weight is None:
        weight = max(1.0, DEFAULT_WEIGHT * rows**0.5)
    weight = positive_number(weight, "The weight")
    typical_entry = _typical_entry(data)
    random_atoms = _unit_columns(noise_like(data[:, :atoms], seed))

    def step(state: State) -> State:
        fit = state.x @ state.codes
        # What the soft threshold leaves of its argument is that argument, clipped.
        V = fit + (data - fit + state.u).clamp(-state.threshold, state.threshold)
        Z = _improved_codes(state.x, state.codes, V, weight, state.threshold)
        D = _improved_atoms(state.x, Z, V)
        U = V - D @ Z
        return State(D, Z, U, state.threshold)

    def adapt(state: State, done: int) -> State:
        if done > SEARCH_ITERATIONS:
            threshold = THRESHOLD_DECAY * state.threshold
            return state._replace(u=THRESHOLD_DECAY * state.u, threshold=threshold)
        if 0 < done < SEARCH_ITERATIONS and done % REPLACE_EVERY == 0:
            return _with_idle_atoms_replaced(state, data, random_atoms)
        return state

    def error(before: State, after: State, batch: int) -> Tensor:
        # D can pause while the codes still move, so the split's residual counts too.
        residual = (after.u - before.u).norm() / (typical_entry * data.numel() ** 0.5)
        return change(before, after, batch).maximum(residual)

    codes = data.new_zeros(atoms, samples)
    state = State(random_atoms, codes, torch.zeros_like(data), FIRST_THRESHOLD * typical_entry)
    result, state = iterate(
        step,
        state,
        max_iter=max_iter,
        tol=tol,
        residual=error,
        adapt=adapt,
        callback=callback,
    )
    return in_kind_of(X, as_solution(result, z=state.codes, settings={"weight": weight}))


def _improved_codes(D: Tensor, Z: Tensor, V: Tensor, weight: float, threshold: float) -> Tensor:
    """Proximal gradient steps on ½‖V − DZ‖² + threshold·weight·‖Z‖₁."""
    gram = D.T @ D
    correlations = D.T @ V
    length = 1 / float(torch.linalg.eigvalsh(gram)[-1])
    for _ in range(CODE_STEPS):
        Z = soft_threshold(Z + length * (correlations - gram @ Z), length * weight * threshold)
    return Z


def _improved_atoms(D: Tensor, Z: Tensor, V: Tensor) -> Tensor:
    """A projected gradient step on ½‖V − DZ‖², with a safe length for each atom."""
    gram = Z @ Z.T
    curvatures = nonzero(gram.abs().sum(0))  # as a diagonal matrix, these sums majorise the Gram
    return _unit_columns(D + (V @ Z.T - D @ gram) / curvatures)


def _with_idle_atoms_replaced(state: State, data: Tensor, random_atoms: Tensor) -> State:
    """An atom that is hardly used, or repeats another, starts again from a badly fitted sample."""
    D = state.x.clone()
    Z = state.codes.clone()
    usage = Z.abs().sum(1)
    hardly_used = usage <= IDLE_USAGE * usage.median()
    repeated = (D.T @ D).triu(1).abs().amax(0) > REPEATED_COSINE
    idle = hardly_used | repeated

    limit = MISFIT_LIMIT * state.threshold
    misfit = (data - D @ Z).clamp(-limit, limit)
    typical_misfit = misfit.abs().median(0).values
    worst_samples = typical_misfit.topk(int(idle.sum())).indices
    jitter = JITTER * state.threshold * random_atoms[:, idle]
    D[:, idle] = _unit_columns(misfit[:, worst_samples] + jitter)
    Z[idle] = 0
    return state._replace(x=D, codes=Z)


def _typical_entry(data: Tensor) -> float:
    if not data.any():
        return 1.0
    return float(data[data != 0].abs().median())


def _unit_columns(D: Tensor) -> Tensor:
    return D / nonzero(D.norm(dim=0))
