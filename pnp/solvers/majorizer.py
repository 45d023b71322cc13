"""Easily inverted matrices D ⪰ HᴴH, for the methods that make no exact solve."""

from torch import Tensor

from pnp._tensors import first_item
from pnp.operators import Operator
from pnp.operators.inverse import filtered, largest_eigenvalue

_MARGIN = 1.02  # estimates of the largest eigenvalue approach it from below


def scalar_majorizer(H: Operator, like: Tensor) -> Tensor:
    return like.real.new_full((), _MARGIN * H.norm(like) ** 2)


def circulant_majorizer(H: Operator, like: Tensor, batch: int) -> Tensor:
    """The eigenvalues of a circulant: HᴴH itself, its look-alike scaled up until it dominates, or a multiple of I."""
    spectrum = H.normal_spectrum(like)
    if spectrum is None:
        return scalar_majorizer(H, like)
    if H.circulant or spectrum.ndim == 0:
        return spectrum
    spectrum = spectrum + 1e-4 * spectrum.amax()
    root, ndim = spectrum.rsqrt(), len(H.shape)
    whitened = largest_eigenvalue(
        lambda x: filtered(H.normal(filtered(x, root, ndim)), root, ndim), first_item(like, batch), 20, 3e-3
    )
    return _MARGIN**2 * whitened * spectrum
