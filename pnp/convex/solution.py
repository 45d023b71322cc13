"""What the methods take and what they answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from pnp._devices import nearest_precision
from pnp.solvers.loop import Progress, Result

Map = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, Any], Tensor]  # (v, step) -> argmin step·f(x) + ½‖x − v‖²
Callback = Callable[[Progress], bool | None] | None


def identity(x: Tensor) -> Tensor:
    return x


@dataclass
class Solution(Result):
    """The answer of a convex method: a `pnp.Result`, with three more fields.

    Attributes
    ----------
    x : array or tensor
        The minimiser. `image` is the same object.
    converged : bool
        Whether the stopping test was met.
    stop_reason : str
        "converged", "max_iter", or "cancelled" by the callback.
    z : array, tensor, list or None
        The second unknown, where there is one.
    dual : array, tensor, list or None
        The Lagrange multipliers, in units of the objective over those of their constraint.
    gap : float or None
        How far the objective at `x` can be above the optimum, in the objective's units.

    References
    ----------
    S. Boyd and L. Vandenberghe, "Convex Optimization", 2004, section 5.5.1, on the gap.

    Examples
    --------
    >>> from pnp.convex import lasso
    >>> solution = lasso([[1.0]], [3.0], weight=1.0)
    >>> solution.converged, solution.gap < 1e-6, solution.z
    (True, True, None)
    """

    z: Any = None
    dual: Any = None
    gap: float | None = None


def as_solution(result: Result, **changes: Any) -> Solution:
    """A copy of `result`, with some fields added or changed."""
    solution = Solution(**(vars(result) | changes))
    solution.image = solution.x
    return solution


def in_kind_of(given: Any, solution: Solution) -> Solution:
    """With arrays of the kind, device and precision of `given`. Integers give float64."""
    converted = {}
    for name in ("x", "z", "dual"):
        value = getattr(solution, name)
        if isinstance(value, Tensor):
            converted[name] = _converted(value, given)
    return as_solution(solution, **converted)


def _converted(x: Tensor, given: Any) -> Any:
    if isinstance(given, Tensor):
        if given.is_floating_point():
            return x.to(given.device, given.dtype)
        return x.to(given.device, nearest_precision(x.dtype, given.device))
    array = x.cpu().numpy()
    if getattr(given, "dtype", None) == np.float32:
        return array.astype(np.float32)
    return array
