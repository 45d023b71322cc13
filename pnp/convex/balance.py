"""The stopping test and the automatic penalties of ADMM, both from its relative residuals (Wohlberg 2017)."""

import torch
from torch import Tensor

from pnp._tensors import norm, ratio
from pnp.convex.inputs import number

# Finitely many corrections keep the guarantee of convergence. Each follows a stopping test.
_CORRECT_AFTER = {5 * round(1.2**k) for k in range(42)}
RELAXATION = 1.6


def squares(z_before: Tensor, z: Tensor, u_before: Tensor, u: Tensor) -> Tensor:
    """The primal residual, the dual one and their scales, squared, so that those of several blocks add."""
    return torch.stack([norm(u - u_before, 0), norm(z - z_before, 0), norm(z, 0), norm(u, 0)]) ** 2


class Balance:
    """One penalty for each block: `rho`, or corrected from `first` until the dual residual is `bias` × the primal."""

    def __init__(self, rho: float | None, blocks: int = 1, first: float = 1.0, bias: float = 1.0) -> None:
        self.fixed, self.bias = rho is not None, bias
        self.rhos = [first if rho is None else number(rho, "rho")] * blocks
        self.peak: Tensor | float = 0.0

    def test(self, squares: Tensor) -> Tensor:
        """The larger relative residual, from one row of `squares` for each block."""
        self.last = squares.view(-1, 4)
        shares = squares.new_tensor([rho / max(self.rhos) for rho in self.rhos])
        residuals, scales = (shares @ self.last).sqrt().chunk(2)
        # Where z or u tends to 0, its residual counts as met once it is down to rounding error.
        self.peak = scales.min().clamp_min(self.peak)
        rounding = 8 * torch.finfo(squares.dtype).eps * scales.max().clamp_min(self.peak)
        return ((residuals - rounding).clamp_min(0) / (scales + rounding).clamp_min(1e-35)).max()

    def correct(self, done: int) -> float | None:
        """If the penalties change now: the factor by which to multiply the first block's scaled multiplier."""
        if self.fixed or done not in _CORRECT_AFTER:
            return None
        primal, dual, z, u = self.last.sqrt().unbind(1)
        top, bottom = self.bias * primal * u, dual * z
        # A constraint that does not bind has no multiplier, and its penalty only slows the others.
        factors = torch.where(top > 0, ratio(top, bottom, 100).sqrt().clamp(0.1, 10), 0.5).tolist()
        self.rhos = [rho * factor for rho, factor in zip(self.rhos, factors, strict=True)]
        return 1 / factors[0]
