"""Hands isotropic TV's z and u updates to the Numba loops, as arrays that share the tensors' memory."""

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import Scalar, batch_axes, has_values
from pnp.operators.threads import share_threads


def can_run(x: Tensor, z: Tensor, u: Tensor, threshold: Scalar) -> bool:
    """The loops serve single and double precision on the CPU, and record no gradients."""
    if x.device.type != "cpu" or not has_values(x):
        return False
    if x.real.dtype not in (torch.float32, torch.float64):
        return False
    return not any(isinstance(part, Tensor) and part.requires_grad for part in (x, z, u, threshold))


def update(
    x: Tensor, z: Tensor, u: Tensor, threshold: Scalar, relaxation: float, spacing: tuple[float, ...], periodic: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The new z, the new u and ∇ᴴ(z − u), as `Prior.fused_update` describes them."""
    from pnp.native import tv  # Numba is slow to import, and most commands never need it

    share_threads()
    shape = tuple(x.shape[-len(spacing) :])
    items = x.shape[: batch_axes(x, shape)]
    volume = (1, *shape)[-3:]  # an image is a volume of one slice

    def as_images(tensor: Tensor) -> np.ndarray:
        return tensor.resolve_conj().contiguous().view(items.numel(), -1, *volume).numpy()

    def as_differences(tensor: Tensor) -> np.ndarray:
        return tensor.resolve_conj().contiguous().view(items.numel(), -1, len(shape), *volume).numpy()

    # Every number gets the image's precision, or the loops would work in double.
    thresholds = _for_each_item(torch.as_tensor(threshold, dtype=x.real.dtype), items)
    gains = 1 / np.array(spacing, thresholds.dtype)
    kept_share = thresholds.dtype.type(1 - relaxation)

    new_z = z.new_empty(z.shape)
    new_u = z.new_empty(z.shape)
    pull = x.new_empty(x.shape)
    inputs = as_images(x), as_differences(z), as_differences(u)
    outputs = as_differences(new_z), as_differences(new_u)
    tv.shrink_differences(*inputs, thresholds, relaxation * gains, kept_share, periodic, *outputs)
    tv.pull(*outputs, gains, as_images(pull))
    return new_z, new_u, pull


def _for_each_item(threshold: Tensor, items: torch.Size) -> np.ndarray:
    missing_axes = (1,) * (len(items) - threshold.ndim)
    spread = threshold.reshape(threshold.shape + missing_axes).expand(items)
    return spread.flatten().contiguous().numpy()
