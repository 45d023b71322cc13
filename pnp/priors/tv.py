"""Total variation."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import Scalar, batch_axes, has_values
from pnp.errors import InputError
from pnp.operators import Gradient, Operator
from pnp.priors.base import soft_threshold, squared
from pnp.priors.norms import SoftThreshold


class TV(SoftThreshold):
    """The sum over pixels of the gradient's length, taken across colour channels; if not `isotropic`, ‖∇x‖₁.

    `periodic=False` does not compare opposite edges. `spacing` is the pixel size on each axis: three for a volume.
    """

    name = "tv"

    def __init__(self, isotropic: bool = True, periodic: bool = True, spacing: Sequence[float] = (1, 1)) -> None:
        if len(spacing) not in (2, 3) or not all(0 < step < float("inf") for step in spacing):
            raise InputError(f"The spacing must be two or three sizes above 0, not {tuple(spacing)}.")
        self.isotropic, self.periodic, self.spacing, self.spatial_axes = (
            isotropic,
            periodic,
            tuple(spacing),
            len(spacing),
        )

    def transform(self, shape: tuple[int, ...]) -> Operator:
        # Always the periodic gradient, which FFTs invert; the differences that wrap are simply not penalised.
        return Gradient(shape[-self.spatial_axes :], self.spacing)

    def shrink(self, z: Tensor, threshold: Scalar) -> Tensor:
        counted = self._counted(z)
        shrunk = soft_threshold(counted, threshold, self._squares(counted) if self.isotropic else None)
        return shrunk if self.periodic else shrunk + (z - counted)

    def costs(self, z: Tensor) -> Tensor:
        return self._squares(self._counted(z)).sqrt() if self.isotropic else self._counted(z).abs()

    def _squares(self, z: Tensor) -> Tensor:
        return squared(z).sum(tuple(range(max(-z.ndim, -self.spatial_axes - 2), -self.spatial_axes)), keepdim=True)

    def _counted(self, z: Tensor) -> Tensor:
        if self.periodic:
            return z
        parts = enumerate(reversed(z.unbind(-self.spatial_axes - 1)))
        cut = [F.pad(d.narrow(-1 - k, 0, d.shape[-1 - k] - 1), (0, 0) * k + (0, 1)) for k, d in parts]
        return torch.stack(cut[::-1], -self.spatial_axes - 1)

    def fused_update(
        self, T: Operator, x: Tensor, z: Tensor, u: Tensor, threshold: Scalar, relaxation: float
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        limit = torch.as_tensor(threshold, dtype=x.real.dtype)
        plain = x.device.type == "cpu" and x.real.dtype in (torch.float32, torch.float64) and has_values(x)
        if not (self.isotropic and plain) or any(part.requires_grad for part in (x, z, u, limit)):
            return None
        from pnp import native  # Numba is slow to import, and most commands never need it
        from pnp.native import tv

        native.use_threads(torch.get_num_threads())
        items = x.shape[: batch_axes(x, T.shape)]
        images = (items.numel(), -1, *(1, *T.shape)[-3:])
        differences = (*images[:2], self.spatial_axes, *images[2:])
        limits = limit.reshape(limit.shape + (1,) * (len(items) - limit.ndim)).expand(items).flatten().contiguous()
        gains = 1 / limit.new_tensor(self.spacing).numpy()
        x, z, u = (part.resolve_conj().contiguous() for part in (x, z, u))
        new_z, new_u, pull = torch.empty_like(z), torch.empty_like(z), torch.empty_like(x)
        z_in, u_in, z_out, u_out = (part.view(differences).numpy() for part in (z, u, new_z, new_u))
        keep = gains.dtype.type(1 - relaxation)
        tv.shrink_differences(
            x.view(images).numpy(), z_in, u_in, limits.numpy(), relaxation * gains, keep, self.periodic, z_out, u_out
        )
        tv.pull(z_out, u_out, gains, pull.view(images).numpy())
        return new_z, new_u, pull
