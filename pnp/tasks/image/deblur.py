"""Deblurring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import with_image
from pnp.automatic.check import SHARE_OF_SIGNAL
from pnp.automatic.options import Choices, Options, with_shared_keywords
from pnp.automatic.scaling import Units
from pnp.automatic.uncertainty import Kind
from pnp.diagnostics import note, reporting, silenced
from pnp.errors import InputError
from pnp.noise.models import Noise
from pnp.operators import Blur
from pnp.operators.mask import Window
from pnp.operators.varying_blur import typical_kernel
from pnp.solvers import Result
from pnp.tasks.image import imaging
from pnp.tasks.image.blind import search as blind
from pnp.tasks.image.findings import Optics
from pnp.tasks.image.kernel_grid import KernelGrid
from pnp.tasks.image.kernels import is_grid, joined, unit_grid, unit_kernel
from pnp.tasks.image.layout import each_image, mirrored
from pnp.tasks.image.metadata import NO_METADATA, Metadata
from pnp.tasks.image.rules import blur
from pnp.tasks.image.sensor import Defects, widest_speck
from pnp.tasks.image.task import ImageTask

_FULL_SCALES = (1.0, 255.0, 4095.0, 65535.0)
_MOST_SOFTNESS = 5  # pixels; more would reach beyond the margin of a tile
_OVERSHOOT = 1.5  # floats may pass white, by noise or an earlier filter


@reporting
@with_shared_keywords
def deblur(
    image: Any,
    kernel: Any = None,
    *,
    kernel_grid: Any = None,
    refocus: bool = False,
    gamma: str = "auto",
    boundary: str = "open",
    noise: str = "auto",
    spacing: Sequence[float] | None = None,
    all_data: bool = False,
    softness: float | None = None,
    tile: int | None = None,
    uncertainty: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Undo camera shake, defocus, or the blur of a known kernel.

    Parameters
    ----------
    image : array or tensor
        An array is (H, W), (H, W, C) with up to four channels, or a stack of either. A tensor is
        (..., C, H, W). Under a 3-D kernel, (Z, H, W) takes the place of (H, W). Any units.
    kernel : array or tensor, optional
        The image of a point, 2-D or 3-D, centred at index ``size // 2``. It is scaled to sum to 1.
        By default a 2-D one is found for each image, and ``settings["blur"]`` says of which kind.
        An image with no blur comes back as it is. One with four axes is taken as a `kernel_grid`.
    kernel_grid : array or tensor, optional
        In place of `kernel`, for a blur that varies: (rows, columns, h, w), the images of points at evenly spaced
        places, the outermost of which are the image's corners. Each is scaled to sum to 1.
    refocus : bool, default False
        With no kernel: undo defocus that differs from place to place, and leave the sharp parts as they are.
    gamma : {"auto", "linear", "srgb"}, default "auto"
        Whether the values are in step with the light, or carry the sRGB curve, which is then undone
        while they are deblurred. An array has no metadata, so "auto" takes it as linear.
    boundary : {"open", "periodic"}, default "open"
        Whether the scene continues past the frame, or wraps around as in a simulation.
    noise : {"auto", "gaussian", "poisson", "camera", "coarse", "jpeg", "non-gaussian", "impulse"}, default "auto"
        White noise; that of photon counts; a processed photograph's; noise after interpolation; blocks
        and ringing; speckle, or noise that is skewed or has heavy tails; or some values that are plain wrong. "auto"
        tells all but the last apart, and ``settings["noise"]`` says which it found. With `sigma`, it means white noise.
    spacing : sequence of float, optional
        A voxel's (dz, dy, dx), in any one unit. By default it is a cube.
    all_data : bool, default False
        Take every pixel as a measurement. By default, clipped highlights and the padding that
        registration leaves are masked, and `settings` says if there are any.
    softness : float, optional
        Of a 2-D result, as a Gaussian's standard deviation of up to 5 pixels. By default a given kernel is
        undone whole. Under a shake that was found, the lens's own softness is left, as ``settings["softness"]`` says.
    tile : int, optional
        By default 1280, or more on a GPU that has the room.
        An image of more pixels a side is restored in overlapping parts, and so is a volume
        that would need over about 5 GB.
    uncertainty : bool, default False
        Also estimate the error of each pixel, as `result.uncertainty`. It takes six more solves.
    **options

    Returns
    -------
    Result
        Its `image` is floating point, with the kind, shape and units of the input. Its `kernel` is the
        one that was used: an array, whose first axis counts the images if several were found.
        If the blur varies, it is a grid.

    References
    ----------
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction", 2013.
    Reeves, "Fast image restoration without boundary artifacts", 2005.
    Xu, Zheng and Jia, "Unnatural L0 sparse representation for natural image deblurring", 2013.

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
    task = Deblur(
        kernel=kernel,
        kernel_grid=kernel_grid,
        refocus=refocus,
        gamma=gamma,
        boundary=boundary,
        noise=noise,
        spacing=spacing,
        all_data=all_data,
        softness=softness,
        tile=tile,
        uncertainty=uncertainty,
        choices=Choices(**options),
    )
    return task.run(image)


@dataclass(frozen=True)
class Estimates:
    optics: Optics
    found: blind.Blind | None  # what the search said, if no kernel was given
    image: imaging.Estimates | None  # None if the search found no blur to undo

    @property
    def units(self) -> Units:
        return self.image.units if self.image else Units(offset=0.0, scale=1.0)

    @property
    def noise(self) -> Noise:
        return self.image.noise if self.image else Noise(0.0)

    @property
    def is_blank(self) -> bool:
        return self.image is None or self.image.is_blank


@dataclass(frozen=True, kw_only=True, eq=False)
class Deblur(ImageTask[Estimates]):
    model_error = SHARE_OF_SIGNAL

    kernel: Any = None
    kernel_grid: Any = None
    refocus: bool = False
    gamma: str = "auto"
    boundary: str = "open"
    spacing: Sequence[float] | None = None
    all_data: bool = False
    softness: float | None = None
    found: blind.Blind | None = None  # by an earlier search of the same image, which is then not made again
    corner: tuple[int, int] = (0, 0)  # of this part, in the image that the estimates are of

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kernel is not None and self.kernel_grid is not None:
            raise InputError("Give a kernel or a grid of kernels, not both.")
        if self.refocus and self.psf is not None:
            raise InputError("Refocusing finds its own kernels; give none with it.")
        _in_pixel_widths(self.spacing, self.axes)
        if self.boundary not in ("open", "periodic"):
            raise InputError(f"The boundary must be 'open' or 'periodic', not {self.boundary!r}.")
        if self.gamma not in ("auto", "linear", "srgb"):
            raise InputError(f"gamma must be 'auto', 'linear' or 'srgb', not {self.gamma!r}.")
        if self.softness is not None and not 0 <= self.softness <= _MOST_SOFTNESS:
            raise InputError(f"The softness must be from 0 to {_MOST_SOFTNESS} pixels, not {self.softness}.")
        if self.softness and self.axes == 3:
            raise InputError("The softness is for images; give none with a 3-D kernel.")
        if self.gamma == "srgb" and self.noise == "poisson":
            raise InputError("Photon counts are in step with the light; give the noise 'poisson' or the gamma 'srgb'.")

    @cached_property
    def psf(self) -> np.ndarray | None:
        """The given kernel or grid, checked."""
        if self.kernel_grid is not None:
            return unit_grid(self.kernel_grid)
        if is_grid(self.kernel):
            return unit_grid(self.kernel)
        return None if self.kernel is None else unit_kernel(self.kernel)

    @property
    def axes(self) -> int:
        return 3 if self.psf is not None and self.psf.ndim == 3 else 2

    @property
    def is_refereed(self) -> bool:
        """A kernel that was found has passed the judge already."""
        return self.psf is not None

    def search(self, x: Tensor, given: Any, metadata: Metadata) -> blind.Blind:
        white = self._srgb_white(x, given, metadata)
        return self.found or blind.find_kernel(x, white, self.all_data, self.refocus, self.choices)

    def estimate(self, x: Tensor, given: Any, metadata: Metadata) -> Estimates:
        found = None
        kernel = self.psf
        if kernel is None:
            found = self.search(x, given, metadata)
            kernel = found.kernel
        grid = None
        if kernel.ndim == 4:
            grid = KernelGrid.over(kernel, x.shape[1:])
            kernel = typical_kernel(kernel)
        if kernel.size == 1:
            kernel, grid = np.ones((1, 1)), None
        optics = Optics(kernel, periodic=self.boundary == "periodic", grid=grid)
        if optics.blurs:
            white = self._srgb_white(x, given, metadata)
            may_keep_curve = white is not None and self.gamma == "auto"
            optics = replace(optics, srgb_white=white, may_keep_curve=may_keep_curve, all_data=self.all_data)
        elif found:
            return Estimates(optics, found, image=None)
        return Estimates(optics, found, self._imaging(optics).estimate(x, given, metadata))

    def restore(self, x: Tensor, given: Any, estimates: Estimates) -> Result:
        if estimates.image is None:
            assert estimates.found is not None
            result = blind.unchanged(x, estimates.found)
        else:
            result = self._imaging(estimates.optics).restore(x, given, estimates.image)
        grid = self._grid(estimates.optics)
        if grid is not None and self.refocus:
            result = with_image(result, x.lerp(result.image.to(x), grid.blurred_shares(x)))
        if estimates.optics.blurs:
            result.settings.setdefault("gamma", "linear")
        if estimates.found:
            result.settings |= estimates.found.report
        result.kernel = estimates.found.kernel if estimates.found else self.psf
        return result

    def defects(self, x: Tensor) -> Defects:
        if self.all_data or self.psf is None:
            return Defects(x) if self.all_data else super().defects(x)
        return self._defects(x, widest_speck(typical_kernel(self.psf) if self.psf.ndim == 4 else self.psf))

    def with_defects(self, result: Result, x: Tensor, defects: Defects, estimates: Estimates) -> Result:
        if estimates.image is None:
            return with_image(result, x.clone())
        if estimates.optics.passes_lone_pixels:
            return super().with_defects(result, x, defects, estimates)
        result = defects.applied_to(result, x, keep_lone=False)
        if count := result.settings.get("hot_pixels"):
            note("hot-pixels", f"Pixels that are too sharp to have passed through this blur were set aside: {count}.")
        return result

    def reach(self, estimates: Estimates) -> int:
        return max(estimates.optics.kernel.shape) // 2

    def again(self, estimates: Estimates) -> Self:
        return replace(self, found=estimates.found)

    def from_corner(self, top: int, left: int) -> Self:
        return replace(self, corner=(self.corner[0] + top, self.corner[1] + left))

    def measure(self, scene: Tensor, estimates: Estimates) -> Tensor:
        if not estimates.optics.blurs:
            return scene
        assert estimates.image is not None and estimates.image.findings is not None
        transfer = estimates.image.findings.transfer
        kernel = estimates.optics.kernel
        margins = [0 if estimates.optics.periodic else side // 2 for side in kernel.shape]
        light = mirrored(transfer.to_light(scene), margins)
        window = Window(light.shape[1:], scene.shape[1:], margins)
        grid = self._grid(estimates.optics)
        A = grid.behind(window, *map(np.arange, scene.shape[1:])) if grid else window @ Blur(kernel, light.shape[1:])
        return transfer.to_values(A(light))

    def kind(self, estimates: Estimates) -> Kind:
        return Kind.BLUR if estimates.optics.blurs else Kind.NOISE

    def _with_uncertainty(self, result: Result, x: Tensor, given: Any, estimates: Estimates) -> Result:
        if estimates.image is not None:
            return super()._with_uncertainty(result, x, given, estimates)
        # The image came back as it was, so its error is its noise.
        with silenced():
            found = self._imaging(estimates.optics).estimate(x, given, NO_METADATA)
        levels = found.noise.levels(found.units.inward(x).float()).to(x)
        result.uncertainty = levels.expand_as(x) * (0 if found.is_blank else found.units.scale)
        return result

    def run(self, image: Any, metadata: Metadata = NO_METADATA, estimates: Estimates | None = None) -> Result:
        kernels = []  # one for each image

        def restore_image(x: Tensor, _: tuple[int, ...]) -> Result:
            result = self.run_one(x, image, metadata, estimates)
            kernels.append(np.ones((1, 1)) if result.kernel is None else result.kernel)
            return result

        result = each_image(image, self.axes, restore_image)
        result.kernel = joined(kernels) if self.psf is None else self.psf
        return result

    def _srgb_white(self, x: Tensor, given: Any, metadata: Metadata) -> float | None:
        """None unless the values carry the sRGB curve."""
        file_says_so = metadata.is_srgb and self.axes == 2 and self.noise != "poisson"
        if self.gamma == "srgb" or (self.gamma == "auto" and file_says_so):
            return metadata.white or _full_scale(x, given)
        return None

    def _grid(self, optics: Optics) -> KernelGrid | None:
        return optics.grid and optics.grid.from_corner(*self.corner)

    def _imaging(self, optics: Optics) -> imaging.Imaging:
        denoising = imaging.Imaging(
            # The estimates may stem from a run with another boundary, as when a preview crops the image.
            optics=replace(optics, periodic=self.boundary == "periodic", grid=self._grid(optics)),
            spacing=_in_pixel_widths(self.spacing, self.axes),
            noise=self.noise,
            tile=self.tile,
            choices=self.choices,
        )
        if not optics.blurs:
            return denoising
        suspects = blind.SUSPECTS if self.psf is None else blur.SUSPECTS
        softness = self.softness
        if softness is None and (self.psf is not None or optics.grid):
            softness = 0.0  # only a kernel of free shape that we found has taken in the scene's own softness
        return replace(denoising, suspects=suspects, softness=softness)


def _full_scale(x: Tensor, given: Any) -> float:
    """White, for the sRGB curve. That is nearly a power, so it matters little if this is off."""
    if getattr(given, "dtype", None) in (np.uint8, torch.uint8):
        return _FULL_SCALES[1]
    peak = float(x.detach().max())
    return next((scale for scale in _FULL_SCALES if peak <= _OVERSHOOT * scale), peak)


def _in_pixel_widths(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0,) * ndim
    sizes = [float(size) for size in spacing][-ndim:]
    if len(sizes) != ndim or not min(sizes) > 0:
        raise InputError(f"The spacing must be {ndim} sizes above 0, not {spacing}.")
    return tuple(size / sizes[-1] for size in sizes)
