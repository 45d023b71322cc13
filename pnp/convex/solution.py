"""What the methods answer: a solution, or that there is none."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pnp._tensors import dot, norm
from pnp.errors import InputError
from pnp.solvers.loop import Progress, Result

Map = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, Any], Tensor]  # (v, step) -> argmin step·f(x) + ½‖x − v‖²
Callback = Callable[[Progress], bool | None] | None


class InfeasibleError(InputError):
    """No point meets all the constraints."""


@dataclass
class Solution(Result):
    """`z` is the second unknown and `dual` the multipliers, where there are such.

    `gap`, where it can be computed, bounds how far the objective at `x` is above the optimum.
    """

    z: Any = None
    dual: Any = None
    gap: float | None = None

    @classmethod
    def _of(cls, result: Result, **fields: Any) -> "Solution":
        solution = cls(**vars(result) | fields)
        solution.image = solution.x
        return solution

    def _like(self, given: Any) -> "Solution":
        """With arrays of the kind, device and precision of `given`; integers give float64."""

        def convert(x: Tensor) -> Any:
            if isinstance(given, Tensor):
                return x.to(given.device, given.dtype if given.is_floating_point() else x.dtype)
            return x.cpu().numpy().astype("f4" if getattr(given, "dtype", None) == "f4" else "f8", copy=False)

        return self._of(self, **{k: convert(v) for k, v in vars(self).items() if k != "image" and torch.is_tensor(v)})


def refute(x: Tensor, violation: Tensor, slope: Tensor, project: Map = lambda x: x) -> None:
    """Raise if the tangent at x of a convex `violation` shows it to be above 0 on all the set, far around x."""
    size = norm(x, 0) + violation.sqrt()
    if violation > torch.finfo(x.dtype).eps * size**2:
        # A feasible point within `reach` of x would bring the model below down to −violation/2.
        reach = size * torch.finfo(x.dtype).eps ** -0.25
        step = reach**2 / violation
        move = project(x - step * slope) - x
        if dot(slope + move / (2 * step), move, 0) > -violation / 2:
            raise InfeasibleError(
                f"The problem is infeasible: no point within {reach:.1e} of the best one meets every constraint."
            )
