"""Bounds on an image's values."""

import math

from torch import Tensor

from pnp._tensors import Scalar
from pnp.priors.base import Prior


class Box(Prior):
    """The constraint lower ≤ x ≤ upper, on a real image. Its value is reported as 0.

    Parameters
    ----------
    lower, upper : float
        In the image's units. By default the image is only kept from being negative.

    References
    ----------
    N. Parikh and S. Boyd, "Proximal algorithms", Foundations and Trends in Optimization, 2014.

    Examples
    --------
    >>> import torch
    >>> Box(0, 1)(torch.tensor([[-2.0, 3.0]]), sigma=0.1)
    tensor([[0., 1.]])
    """

    name = "box"

    def __init__(self, lower: float = 0.0, upper: float = math.inf) -> None:
        self.lower = lower
        self.upper = upper

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        return z.clamp(self.lower, self.upper)
