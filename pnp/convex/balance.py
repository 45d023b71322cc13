"""The stopping test and the automatic penalties of ADMM, from relative residuals (Wohlberg 2017)."""

import torch
from torch import Tensor

from pnp._tensors import norm, ratio
from pnp.convex.inputs import positive_number

# Over-relaxation. Boyd et al. 2011, section 3.4.3, report that 1.5 to 1.8 speeds ADMM up.
RELAXATION = 1.6

# The rest are judgements.
# Ever rarer corrections, and finitely many, keep the guarantee of convergence. Each has to follow
# a stopping test, which comes at every fifth iteration.
CORRECT_AFTER = {5 * round(1.2**k) for k in range(42)}
LARGEST_CORRECTION = 10  # the factor by which a penalty may rise or fall at once
# A constraint that does not bind has no multiplier, and its penalty only slows the others.
SLACK_CORRECTION = 0.5
ROUNDINGS = 8  # a residual within this many rounding errors of its scale counts as 0


def squared_residuals(z_before: Tensor, z: Tensor, u_before: Tensor, u: Tensor) -> Tensor:
    """The primal residual, the dual one and their scales, squared so that several blocks' add."""
    primal = norm(u - u_before, 0)
    dual = norm(z - z_before, 0)
    return torch.stack([primal, dual, norm(z, 0), norm(u, 0)]) ** 2


class Balance:
    """One penalty ρ for each block.

    A given `rho` stays fixed. Otherwise each starts at `first`, and is corrected until the relative
    dual residual is `bias` times the primal one.
    """

    def __init__(
        self,
        rho: float | None,
        blocks: int = 1,
        first: float = 1.0,
        bias: float = 1.0,
    ) -> None:
        self.fixed = rho is not None
        if self.fixed:
            first = positive_number(rho, "rho")
        self.rhos = [first] * blocks
        self.bias = bias
        self.largest_seen: Tensor | float = 0.0

    @property
    def rho(self) -> float:
        """The penalty, where there is one block."""
        return self.rhos[0]

    def relative_residual(self, squares: Tensor) -> Tensor:
        """The larger of the primal and the dual one, from `squared_residuals` for each block."""
        self.last_squares = squares.view(-1, 4)
        shares = squares.new_tensor([rho / max(self.rhos) for rho in self.rhos])
        residuals, scales = (shares @ self.last_squares).sqrt().chunk(2)

        # Where z or u tends to 0, its residual counts as met once it is down to rounding error.
        self.largest_seen = scales.min().clamp_min(self.largest_seen)
        eps = torch.finfo(squares.dtype).eps
        rounding = ROUNDINGS * eps * scales.max().clamp_min(self.largest_seen)
        divisors = (scales + rounding).clamp_min(1e-35)  # both may be exactly 0
        return ((residuals - rounding).clamp_min(0) / divisors).max()

    def is_due(self, done: int) -> bool:
        """Whether to correct the penalties, after `done` iterations."""
        return not self.fixed and done in CORRECT_AFTER

    def correct(self) -> list[float]:
        """Change the penalties. Gives the factor for each block's u, so that ρ·u stays as it is."""
        primal, dual, z_size, u_size = self.last_squares.sqrt().unbind(1)
        # The imbalance is bias·(primal/z_size) over dual/u_size, cleared of fractions.
        top = self.bias * primal * u_size
        imbalance = ratio(top, dual * z_size, otherwise=LARGEST_CORRECTION**2)
        corrections = imbalance.sqrt().clamp(1 / LARGEST_CORRECTION, LARGEST_CORRECTION)
        factors = torch.where(top > 0, corrections, SLACK_CORRECTION).tolist()
        self.rhos = [rho * factor for rho, factor in zip(self.rhos, factors, strict=True)]
        return [1 / factor for factor in factors]
