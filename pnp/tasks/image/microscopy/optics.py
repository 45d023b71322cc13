"""The PSF of an ideal fluorescence microscope, from the vectorial model of `psfmodels`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy  # which loads its slower parts only when they are used

from pnp.errors import InputError
from pnp.io.metadata.lengths import Voxel
from pnp.tasks.image.microscopy.psf import cropped, resampled

_AIRY_RADIUS = 0.61  # in wavelengths over NA
_AIRY_RADII_IN_FOCUS = 8  # they hold 98 % of the light
_SAMPLES_PER_AIRY_RADIUS = 5  # from which a pixel's light is summed
_FARTHEST = 64  # voxels from the centre; what is solved is the stack and this much on each side
_PINHOLE_SAMPLES = 9  # across a pixel, since a pinhole may be only a pixel or two wide
_COARSEST = 10  # Airy radii in a pixel; the cost of sampling the focus grows as their square


@dataclass(frozen=True)
class Optics:
    na: float
    index: float  # of the immersion medium; the sample is taken to match it
    emission: float  # µm
    excitation: float  # µm; it matters only behind a pinhole
    pinhole: float | None = None  # its diameter in Airy units; None for widefield

    @property
    def airy_radius(self) -> float:
        return _AIRY_RADIUS * self.emission / self.na


def optical_psf(optics: Optics, voxel: Voxel, shape: Sequence[int]) -> np.ndarray:
    """Of unit sum, for a stack of `shape` (Z, H, W); for an image of (H, W), the slice in focus."""
    if find_spec("psfmodels") is None:
        raise InputError(
            "A PSF from the optics needs psfmodels; install it with: pip install psfmodels",
        )
    if optics.na >= optics.index:
        raise InputError(
            f"An aperture of {optics.na:g} needs a medium of a higher index than {optics.index:g}; "
            "check --na and --immersion.",
        )
    if voxel.dx > _COARSEST * optics.airy_radius:
        raise InputError(
            f"Pixels of {voxel.dx:g} µm are far wider than this objective's focus, of {optics.airy_radius:.2g} µm, "
            "so they would show no blur; check --spacing, which is in the file's unit, and --na."
        )
    depths = [0.0]
    if len(shape) == 3 and voxel.dz:
        # Each slice's haze reaches the stack's far end. Cut shorter, the model would pile light into the middle slice.
        depths = [voxel.dz * step for step in range(min(shape[0] - 1, _FARTHEST) + 1)]
    side = 2 * _reach(optics, voxel.dx, depths[-1], max(shape[-2:])) + 1

    half = _focus(optics, optics.emission, depths, side, voxel.dx)
    if optics.pinhole is not None:
        pinhole = _disk(optics.pinhole * optics.airy_radius / voxel.dx, side)
        detected = scipy.signal.fftconvolve(half, pinhole[None], "same", axes=(1, 2)).clip(0)
        half = detected * _focus(optics, optics.excitation, depths, side, voxel.dx)

    psf = np.concatenate([half[:0:-1], half])  # with no aberration, it is the same above the focus and below
    psf = resampled(psf, (1, voxel.dx / voxel.dy, 1))
    if len(shape) == 2:
        psf = psf[0]
    psf = cropped(psf, shape)
    return psf / psf.sum()


def _reach(optics: Optics, pixel: float, depth: float, image_side: int) -> int:
    """How many pixels from the axis the light gets, `depth` out of focus."""
    cone = depth * math.tan(math.asin(optics.na / optics.index))
    radius = math.ceil((cone + _AIRY_RADII_IN_FOCUS * optics.airy_radius) / pixel)
    return max(min(radius, image_side // 2, _FARTHEST), 1)


def _focus(optics: Optics, wavelength: float, depths: list[float], side: int, pixel: float) -> np.ndarray:
    import psfmodels

    samples = math.ceil(_SAMPLES_PER_AIRY_RADIUS * pixel / optics.airy_radius)
    media: dict[str, Any] = {"ni": optics.index, "ni0": optics.index, "ns": optics.index}
    odd_samples = max(samples | 1, 3)
    return psfmodels.make_psf(
        depths, side, dxy=pixel, NA=optics.na, wvl=wavelength, oversample_factor=odd_samples, **media
    )


def _disk(radius: float, side: int) -> np.ndarray:
    """The share of each pixel that lies within `radius` of the middle one. The least is one point of it."""
    points = (np.arange(side * _PINHOLE_SAMPLES) - side * _PINHOLE_SAMPLES // 2) / _PINHOLE_SAMPLES
    inside = np.hypot(points, points[:, None]) <= radius
    return inside.reshape(side, _PINHOLE_SAMPLES, side, _PINHOLE_SAMPLES).mean(axis=(1, 3))
