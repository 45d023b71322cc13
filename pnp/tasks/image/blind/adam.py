"""Adam (Kingma and Ba 2015), on a batch of independent problems. Torch's own takes seconds to import."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


@torch.enable_grad()
def descended(cost: Callable[..., Tensor], start: Sequence[Tensor], rates: Sequence[float], steps: int) -> list[Tensor]:
    """`cost(*parts)` has one value for each problem. The rates fall over the second half of the steps."""
    parts = [part.clone().requires_grad_() for part in start]
    means = [torch.zeros_like(part) for part in parts]
    squares = [torch.zeros_like(part) for part in parts]
    for step in range(1, steps + 1):
        slopes = torch.autograd.grad(cost(*parts).sum(), parts)
        share = min(1, 2 * (steps + 1 - step) / steps)
        for part, slope, mean, square, rate in zip(parts, slopes, means, squares, rates, strict=True):
            mean.lerp_(slope, max(0.3, 1 / step))
            square.lerp_(slope**2, max(0.1, 1 / step))
            part.data.addcdiv_(mean, square.sqrt() + 1e-8, value=-share * rate)
    return [part.detach() for part in parts]
