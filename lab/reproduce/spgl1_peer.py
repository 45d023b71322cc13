"""SPGL1 from its own package, behind the call of the library's solvers."""

from importlib.util import find_spec

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from lab.reproduce.authors import Watch
from pnp.operators import Operator
from pnp.priors.base import Prior
from pnp.solvers import Result
from pnp.solvers.loop import Progress
from pnp.solvers.problem import Problem

MOST_ITERATIONS = 400  # above the 340 of its longest published run


def is_installed() -> bool:
    return find_spec("spgl1") is not None


def solve(A: Operator, y: Tensor, prior: Prior, epsilon: float, *, callback: Watch) -> Result:
    """The package has no callback, so `callback` sees the argument of each forward product."""
    import spgl1

    problem = Problem(A, y, prior, 1.0, {"x0": y})
    B = problem.A
    products = 0

    def as_tensor(flat: np.ndarray, shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(flat).to(y.dtype).view(shape)

    def forward(flat: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        x = as_tensor(flat, B.shape)
        callback(Progress(products, 0, x))
        return B(x).flatten().numpy()

    def adjoint(flat: np.ndarray) -> np.ndarray:
        return B.adjoint(as_tensor(flat, y.shape)).flatten().numpy()

    data = y.flatten().numpy()
    matrix = LinearOperator((len(data), problem.x0.numel()), forward, adjoint, dtype=data.dtype)
    flat, _, _, info = spgl1.spgl1(
        matrix,
        data,
        sigma=epsilon,
        iter_lim=MOST_ITERATIONS,
        project=onto_l1_ball,
    )
    x = as_tensor(flat, B.shape)
    iterations = info["niters"]
    return Result(problem.synthesis(x), x, iterations < MOST_ITERATIONS, iterations)


def onto_l1_ball(values: np.ndarray, weights: float, radius: float) -> np.ndarray:
    """Michelot's (1986) projection. `weights`, which the package passes, is always 1.

    The package's own projection sorts every coefficient, which would be most of its time.
    """
    if radius <= 0:
        return np.zeros_like(values)
    survivors = np.abs(values)
    threshold = 0.0
    while True:
        excess = survivors.sum(dtype=float) - radius
        if not excess > 0:
            break
        count = len(survivors)
        threshold = float(excess) / count
        survivors = np.compress(survivors > threshold, survivors)
        if len(survivors) == count:
            break
    return values - values.clip(-threshold, threshold)
