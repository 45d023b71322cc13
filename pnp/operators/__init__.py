"""Linear operators: how the data were measured. Each has an exact adjoint and solves its own normal equations."""

from pnp.operators.base import Identity, Operator
from pnp.operators.blur import Blur
from pnp.operators.cone import ConeBeam
from pnp.operators.downsample import Downsample
from pnp.operators.foreign import Linear, as_operator, as_physics
from pnp.operators.fourier import Fourier
from pnp.operators.gradient import Gradient
from pnp.operators.haar import Haar
from pnp.operators.mask import Mask
from pnp.operators.nonuniform import NonUniformFourier
from pnp.operators.radon import Radon
from pnp.operators.varying_blur import VaryingBlur

__all__ = [
    "Blur",
    "ConeBeam",
    "Downsample",
    "Fourier",
    "Gradient",
    "Haar",
    "Identity",
    "Linear",
    "Mask",
    "NonUniformFourier",
    "Operator",
    "Radon",
    "VaryingBlur",
    "as_operator",
    "as_physics",
]
