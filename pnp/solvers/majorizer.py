"""Easily inverted matrices D ⪰ HᴴH, for the methods that make no exact solve."""

from torch import Tensor

from pnp._tensors import first_item
from pnp.operators import Operator
from pnp.operators.krylov import largest_eigenvalue
from pnp.operators.spectral import filtered

_MARGIN = 1.02  # estimates of the largest eigenvalue approach it from below
_SPECTRUM_FLOOR = 1e-4  # of its peak; no multiple of a spectrum with a zero could dominate
# A short estimate, whose larger error is covered by applying the margin twice.
_LANCZOS_STEPS = 20
_LANCZOS_TOL = 3e-3


def scalar_majorizer(H: Operator, like: Tensor) -> Tensor:
    """The multiple of I that dominates HᴴH."""
    return like.real.new_full((), _MARGIN * H.norm(like) ** 2)


def circulant_majorizer(H: Operator, like: Tensor, batch: int) -> Tensor:
    """A circulant's eigenvalues: those of HᴴH, of its look-alike scaled up, or of a multiple of I."""
    spectrum = H.normal_spectrum(like)
    if spectrum is None:
        return scalar_majorizer(H, like)
    if H.circulant or spectrum.ndim == 0:
        return spectrum

    # s·C dominates HᴴH once s is the largest eigenvalue of C^(−½) HᴴH C^(−½).
    spectrum = spectrum + _SPECTRUM_FLOOR * spectrum.amax()
    inverse_root = spectrum.rsqrt()

    def whitened(x: Tensor) -> Tensor:
        x = filtered(x, inverse_root, len(H.shape))
        return filtered(H.normal(x), inverse_root, len(H.shape))

    scale = largest_eigenvalue(whitened, first_item(like, batch), _LANCZOS_STEPS, _LANCZOS_TOL)
    return _MARGIN**2 * scale * spectrum
