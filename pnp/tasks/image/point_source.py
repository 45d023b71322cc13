"""From a photograph of a point of light to a 2-D kernel: in light, without its ground, centred and cropped."""

import numpy as np
import torch
from scipy import ndimage

from pnp.operators.transfer_curves import srgb_to_light
from pnp.tasks.image.microscopy.psf import LEAST_SIDE, background

_SMOOTHING = 1.0  # pixels
_DEVIATIONS = 4  # of the smoothed ground; what is brighter belongs to a light
_FAINTEST = 0.003  # of the peak; a room's own shading, which is no noise, is below this
_FRINGE = 2  # pixels that are kept around the light
_MAD_TO_SIGMA = 1.4826


def prepare_point(image: np.ndarray, srgb_white: float | None, is_photograph: bool) -> tuple[np.ndarray, list[str]]:
    """The kernel, and a phrase for each thing that was done to it.

    Unless the image is known to be a photograph, only a ground shows that it is. Any other kernel is returned as it
    is, since its centre says where the result is to lie, and programs label even linear values as sRGB.
    """
    if min(image.shape) < LEAST_SIDE or not (is_photograph or background(image[None])[0]):
        return image, []
    done = []
    if srgb_white is not None:
        image = srgb_white * srgb_to_light(torch.from_numpy(image / srgb_white)).numpy()
        done.append("undid its sRGB curve")
    level, _ = background(image[None])
    if level:
        done.append(f"subtracted a background of {level:.4g}")
    kernel = _around_its_centre(_brightest_light(image - level))
    return kernel, [*done, f"centred it, and cropped it to {'×'.join(map(str, kernel.shape))}"]


def _brightest_light(image: np.ndarray) -> np.ndarray:
    """All else is 0. Merely clipped, the noise of a whole frame would outweigh the light."""
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    below_ground = smooth[smooth < 0]
    noise = -_MAD_TO_SIGMA * np.median(below_ground) if len(below_ground) else 0.0
    lights, _ = ndimage.label(smooth >= min(max(_DEVIATIONS * noise, _FAINTEST * smooth.max()), smooth.max() / 2))
    fluxes = np.bincount(lights.ravel(), smooth.ravel())
    is_kept = ndimage.maximum_filter(lights == 1 + fluxes[1:].argmax(), 2 * _FRINGE + 1)
    return image.clip(0) * is_kept


def _around_its_centre(kernel: np.ndarray) -> np.ndarray:
    """With its centre of mass in the middle, to the nearest pixel."""
    centre = np.rint(ndimage.center_of_mass(kernel)).astype(int)
    lit = np.argwhere(kernel)
    reach = abs(lit - centre).max(0)
    cropped = np.zeros(2 * reach + 1)
    cropped[*(lit - centre + reach).T] = kernel[*lit.T]
    return cropped
