"""The problem loss(Ax − y) + Σ wⱼ|xⱼ|, its dual, and the gap between the two.

Each loss(r) is the largest νᵀr − q‖ν‖²/2 over lower ≤ ν ≤ upper, for some q and bounds. The dual is

    maximise −yᵀν − q‖ν‖²/2  subject to  |Aᵀν| ≤ w  and  lower ≤ ν ≤ upper.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pnp.convex.inputs import nonzero

# The relative error allowed to a residual Ax − y: a few roundings, by judgement.
ROUNDING = 4 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Loss:
    curvature: float = 0.0  # q
    slopes: tuple[float, float] | None = None  # (lower, upper), left and right of a kink at 0


SQUARES = Loss(curvature=1.0)  # ½‖r‖²
ABSOLUTE = Loss(slopes=(-1, 1))  # ‖r‖₁
HINGE = Loss(slopes=(-1, 0))  # Σ max(0, −rᵢ)
EXACT = Loss()  # the constraint r = 0, for an A with independent rows


class SparseProblem:
    """The problem in units where the columns of A have length 1, and the largest |yᵢ| is 1."""

    def __init__(self, A: Tensor, y: Tensor, weight: Tensor | float, loss: Loss) -> None:
        self.loss = loss
        self.column_lengths = nonzero(A.norm(dim=0))
        self.data_unit = nonzero(y.abs().max())
        self.A = A / self.column_lengths
        self.y = y / self.data_unit
        self.weights = weight / self.column_lengths / self.data_unit**loss.curvature
        self.magnitudes = self.A.abs()

    def x_in_given_units(self, x: Tensor) -> Tensor:
        return x * self.data_unit / self.column_lengths

    def gap_in_given_units(self, gap: Tensor) -> float:
        return float(gap * self.data_unit ** (1 + self.loss.curvature))

    def residual(self, x: Tensor) -> Tensor:
        return self.A @ x - self.y

    def objective(self, x: Tensor) -> Tensor:
        residual = self.residual(x)
        if self.loss.slopes:
            lower, upper = self.loss.slopes
            misfit = torch.maximum(lower * residual, upper * residual).sum()
        else:
            misfit = self.loss.curvature * residual @ residual / 2
        return self.weights @ x.abs() + misfit

    def dual_objective(self, nu: Tensor) -> Tensor:
        return -nu @ (self.y + self.loss.curvature * nu / 2)

    def true_gap(self, x: Tensor, nu: Tensor) -> Tensor:
        """A bound on how far x is above the optimum. ν is first shrunk until |Aᵀν| ≤ w."""
        overshoot = ((nu @ self.A).abs() / self.weights).nan_to_num(0).max()
        feasible_nu = nu / overshoot.clamp_min(1)
        return (self.objective(x) - self.dual_objective(feasible_nu)).clamp_min(0)

    def estimated_gap(self, x: Tensor, nu: Tensor) -> float:
        """The gap, charged for what x and ν violate and excused for what rounding hides.

        Unlike `true_gap`, it goes to 0 even where the weight is 0.
        """
        value = self.objective(x)
        dual_violation = ((nu @ self.A).abs() - self.weights).clamp_min(0)
        gap = (value - self.dual_objective(nu)).abs() + x.abs() @ dual_violation
        if self.loss == EXACT:
            violation = self.residual(x).norm()
            gap = gap + value * violation
        else:
            gap = gap.minimum(value)  # no objective is below 0

        residual_error = ROUNDING * (self.magnitudes @ x.abs() + self.y.abs())
        if self.loss.slopes:
            hidden = residual_error.sum()
        else:
            hidden = residual_error @ (nu.abs() + self.loss.curvature * residual_error)
        return max(0.0, float(gap - hidden))
