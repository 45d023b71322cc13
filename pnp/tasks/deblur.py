"""Deblurring."""

from collections.abc import Sequence
from typing import Any, Unpack

from pnp.automatic.clues import Clues
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.automatic.tiles import TILE
from pnp.errors import InputError
from pnp.solvers import Result
from pnp.tasks.imaging import Imaging
from pnp.tasks.kernels import unit_kernel
from pnp.tasks.layout import each_image


@with_shared_keywords
def deblur(
    image: Any,
    kernel: Any,
    *,
    boundary: str = "open",
    noise: str = "auto",
    spacing: Sequence[float] | None = None,
    tile: int = TILE,
    **options: Unpack[Options],
) -> Result:
    """Undo the blur of a known kernel.

    Parameters
    ----------
    image : array or tensor
        An array is (H, W), (H, W, C) with up to four channels, or a stack of either. A tensor is
        (..., C, H, W). Under a 3-D kernel, (Z, H, W) takes the place of (H, W). Any units.
    kernel : array or tensor
        The image of a point, 2-D or 3-D, centred at index ``size // 2``. It is scaled to sum to 1.
    boundary : {"open", "periodic"}, default "open"
        Whether the scene continues past the frame, or wraps around as in a simulation.
    noise : {"auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "impulse"}, default "auto"
        White noise; that of photon counts; a processed photograph's; noise after interpolation; blocks
        and ringing; or some values that are plain wrong. "auto" tells all but the last apart, and
        ``settings["noise"]`` says which it found. With `sigma`, it means white noise.
    spacing : sequence of float, optional
        A voxel's (dz, dy, dx), in any one unit. By default it is a cube.
    tile : int, default 1280
        An image of more pixels a side is restored in overlapping parts, and so is a volume
        that would need over about 5 GB.
    **options

    Returns
    -------
    Result
        Its `image` is floating point, with the kind, shape and units of the input.

    References
    ----------
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", 2013.
    Reeves, "Fast image restoration without boundary artifacts", 2005.

    Examples
    --------
    >>> import numpy as np, pnp
    >>> from scipy.ndimage import convolve
    >>> scene = np.kron(np.eye(3), np.ones((12, 12)))
    >>> kernel = np.ones((1, 5)) / 5
    >>> blurred = convolve(scene, kernel)
    >>> sharp = pnp.deblur(blurred, kernel).image
    >>> bool(abs(sharp - scene).mean() < abs(blurred - scene).mean() / 3)
    True
    """
    psf = unit_kernel(kernel)
    if boundary not in ("open", "periodic"):
        raise InputError(f"The boundary must be 'open' or 'periodic', not {boundary!r}.")
    imaging = Imaging(
        kernel=psf,
        periodic=boundary == "periodic",
        clues=Clues.of(noise),
        spacing=_in_pixel_widths(spacing, psf.ndim),
        tile=tile,
        choices=Choices(**options),
    )
    return each_image(image, psf.ndim, lambda x, _: imaging.restore(x, image))


def _in_pixel_widths(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0,) * ndim
    sizes = [float(size) for size in spacing][-ndim:]
    if len(sizes) != ndim or not min(sizes) > 0:
        raise InputError(f"The spacing must be {ndim} sizes above 0, not {spacing}.")
    return tuple(size / sizes[-1] for size in sizes)
