"""The constant regions that registration, rotation or deskewing leave at an image's edge.

True black is told from them by its rim: behind a blur, light fades into it, even if the faintest was clipped away.
"""

import numpy as np
import scipy  # which loads its slower parts only when they are used
from scipy import ndimage

# All the numbers here are judgements.
_LEAST_BORDER = 12  # pixels of the frame's edge that have the padding's value
_LEAST_SIZE = 32  # pixels
_RIM = 2  # pixels, in which interpolation has mixed the padding with the image
_FAINT_SPILL = 0.002  # of a point's light; a scene that spills no more into a region leaves it constant
_DEEPEST = 6  # pixels beyond the rim, within which the image has reached its plateau
_PLATEAU_SHARE = 0.8  # of that plateau, which the image has at once beside padding
_FADING_SHARE = 0.6  # a true edge must have less there, or the blur is too slight across it to tell
_SOLID_SHARE = 0.5  # of the first ring's pixels, in one further in; specks of noise on black have no inside
_TINY = 1e-30
_LEAST_JUMP = 0.03  # of the range
_MOST_SHARE = 0.9  # of the image; more than that is the background of a small object
_FILL_SMOOTHING = 2  # pixels


def find_padding(image: np.ndarray, kernel: np.ndarray) -> np.ndarray | None:
    """Where (C, ...) has padding, without the channel axis; None if it has none."""
    value = _commonest_at_border(image)
    if value is None:
        return None
    regions, _ = ndimage.label((image == value).all(0))
    sizes = np.bincount(regions.ravel())
    is_candidate = np.isin(np.arange(len(sizes)), _border(regions)) & (sizes >= _LEAST_SIZE)
    is_candidate[0] = False
    constant = is_candidate[regions]
    if not constant.any() or constant.mean() > _MOST_SHARE:
        return None

    jumps = abs(image - value).mean(0)
    rings = _Rings(regions * constant, len(sizes), depth=_RIM + 1 + min(max(kernel.shape) // 2, _DEEPEST))
    measured = rings.means(jumps)
    expected = rings.means(_most_light(constant, kernel))
    plateau = measured[_RIM:].max(0)
    shares = measured[:_RIM] / (plateau + _TINY)
    expected_shares = expected[:_RIM] / (expected[_RIM:].max(0) + _TINY)
    jumps_at_once = ((shares > _PLATEAU_SHARE) & (expected_shares < _FADING_SHARE)).any(0)
    has_contrast = plateau > _LEAST_JUMP * np.quantile(jumps[~constant], 0.99)
    is_solid = rings.sizes[_RIM] > _SOLID_SHARE * rings.sizes[0]
    is_padding = is_candidate & jumps_at_once & has_contrast & is_solid
    return is_padding[regions] if is_padding.any() else None


class _Rings:
    """The pixels at each distance from each of `count` numbered regions, out to `depth`."""

    def __init__(self, regions: np.ndarray, count: int, depth: int) -> None:
        self.count = count
        self.places = []
        self.owners = []
        for _ in range(depth):
            grown = np.where(regions > 0, regions, ndimage.maximum_filter(regions, 3))
            self.places.append(np.flatnonzero(grown != regions))
            self.owners.append(grown.ravel()[self.places[-1]])
            regions = grown
        self.sizes = np.stack([np.bincount(owners, minlength=count) for owners in self.owners])

    def means(self, values: np.ndarray) -> np.ndarray:
        """(distances, regions)."""
        rings = zip(self.places, self.owners, strict=True)
        sums = [np.bincount(owners, values.ravel()[places], self.count) for places, owners in rings]
        return np.stack(sums) / self.sizes.clip(1)


def with_rim(padding: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(padding, 2 * _RIM - 1)


def filled_in(image: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """(C, ...), whose `gap` continues the nearest pixels: a first guess, with no edge for an estimate to see."""
    nearest = tuple(ndimage.distance_transform_edt(gap, return_distances=False, return_indices=True))
    planes = [np.where(gap, ndimage.gaussian_filter(plane[nearest], _FILL_SMOOTHING), plane) for plane in image]
    return np.stack(planes)


def clear_box(gap: np.ndarray) -> tuple[slice, ...]:
    """A large box with nothing of the `gap` in it: the face that has most of the gap moves in, until none has any."""
    starts = [0] * gap.ndim
    ends = list(gap.shape)
    while True:
        box = tuple(map(slice, starts, ends))
        inside = gap[box]
        faces = [(axis, place) for axis in range(gap.ndim) for place in (0, -1) if inside.shape[axis] > 1]
        shares = [inside.take(place, axis).mean() for axis, place in faces]
        if not any(shares):
            return box
        axis, place = faces[int(np.argmax(shares))]
        if place == 0:
            starts[axis] += 1
        else:
            ends[axis] -= 1


def _commonest_at_border(image: np.ndarray) -> np.ndarray | None:
    """A colour, shaped to broadcast over the image."""
    colours, counts = np.unique(np.stack([_border(plane) for plane in image], 1), axis=0, return_counts=True)
    if counts.max() < _LEAST_BORDER:
        return None
    return colours[counts.argmax()].reshape(-1, *[1] * (image.ndim - 1))


def _border(values: np.ndarray) -> np.ndarray:
    """Of each plane: a stack's first and last slices may be blank without being padding."""
    return np.concatenate([values.take([0, -1], axis).ravel() for axis in (-2, -1)])


def _most_light(constant: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The blur of a scene that is white wherever its light would not reach the `constant` regions."""
    kernel = abs(kernel).astype(np.float32)
    spills = scipy.signal.fftconvolve(constant.astype(np.float32), np.flip(kernel), "same")
    return scipy.signal.fftconvolve((spills < _FAINT_SPILL).astype(np.float32), kernel, "same")
