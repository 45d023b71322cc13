"""Films whose frames take turns with the lines of k-space. No frame has a whole centre, but their mean has."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from pnp.diagnostics import doubt, note, report
from pnp.tasks.mri.coils import has_centre

_NEARBY = 2.0  # samples
_HARMLESS = 0.03  # of a frame's brightness
_STANDARD_ERRORS = 4
_GHOSTS = doubt(
    "ghosts-in-the-mean",
    "The film's brightness changes from frame to frame, so the mean from which the coil maps were found has ghosts, "
    "and the images may keep some aliasing; give the maps.",
)
_FROM_THE_MEAN = (
    "Not every image has a whole centre of k-space, so the coil maps were found from their mean, as for the frames "
    "of a film; if they are different slices, give the maps."
)


def film_numbers(sampled: np.ndarray, axes: int) -> np.ndarray:
    """For each image of (..., *sides), which film it is a frame of. The lines change with time, and not with place."""
    leading = sampled.shape[:-axes]
    places = [1 if np.diff(sampled, axis=axis).any() else count for axis, count in enumerate(leading)]
    return np.broadcast_to(np.arange(np.prod(places, dtype=int)).reshape(places), leading)


def mean_over_time(frames: Iterable[Tensor]) -> Tensor | None:
    """Of centred (coils, *sides), as a calibration scan. None if the frames need none, or it could not serve."""
    total: Tensor | int = 0
    masks = []
    for frame in frames:
        masks.append((frame != 0).any(0))
        total = total + frame.detach()
    assert isinstance(total, Tensor)
    counts = torch.stack(masks).sum(0)
    all_have_centres = all(has_centre(mask) for mask in masks if mask.any())
    if all_have_centres or len(total) == 1 or not has_centre(counts > 0):
        return None
    note("maps-from-mean", _FROM_THE_MEAN)
    mean = total / counts.clamp_min(1)
    if _flickers(mean.norm(dim=0).cpu().numpy(), [mask.cpu().numpy() for mask in masks]):
        report(_GHOSTS)
    return mean


def _flickers(magnitude: np.ndarray, masks: list[np.ndarray]) -> bool:
    """Whether some frames' lines are clearly stronger than the others between them. That draws ghosts in the mean."""
    from scipy.ndimage import gaussian_filter

    middle = tuple(slice(side // 4, side - side // 4) for side in magnitude.shape)  # the rest may be noise alone
    is_seen = (magnitude > 0).astype(float)
    level = np.log(np.where(is_seen, magnitude, 1))
    nearby = gaussian_filter(level, _NEARBY) / gaussian_filter(is_seen, _NEARBY).clip(min=np.finfo(float).tiny)
    for mask in masks:
        excess = (level - nearby)[middle][mask[middle]]
        if len(excess) and abs(excess.mean()) > max(_HARMLESS, _STANDARD_ERRORS * excess.std() / len(excess) ** 0.5):
            return True
    return False


def calibrations_of(kspace: Tensor, sampled: Tensor, axes: int) -> Tensor | None:
    """Each image's `mean_over_time`, shaped as the (..., coils, *sides) of `kspace`."""
    films = film_numbers(sampled.cpu().numpy(), axes).ravel()
    images = kspace.detach().reshape(-1, *kspace.shape[-axes - 1 :])
    means = [mean_over_time(images[index] for index in np.flatnonzero(films == film)) for film in np.unique(films)]
    if all(mean is None for mean in means):
        return None
    chosen = [image if means[film] is None else means[film] for image, film in zip(images, films, strict=True)]
    return torch.stack(chosen).reshape(kspace.shape)
