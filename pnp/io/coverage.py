"""Which pixels a soft mask touches. A pixel that is only partly covered is damaged too, and would leave a ghost."""

import numpy as np

# All the numbers here are judgements. Levels are shares of the mask's range.
_MOST_GREY = 0.25  # the share of pixels; soft edges and JPEG leave far fewer, a photograph more
_FAINT = 0.01  # less cover changes a pixel by less than a fill would miss it
_HIGHEST_RIPPLE = 0.25  # a higher peak is a thin stroke
_FEWEST_RIPPLES = 0.02  # for each pixel of the outline; fewer are specks
_RIPPLE_REACH = 5  # times the median ripple, which the highest stay under
_SOFT_OUTLINE = 0.1  # of the outline is grey, in a mask that was soft before it was compressed

_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def is_largely_grey(cover: np.ndarray) -> bool:
    """Whether values on [0, 1] are more like a photograph than a mask."""
    return bool(_is_grey(cover).mean() > _MOST_GREY)


def touched(cover: np.ndarray, axes: tuple[int, int] = (-2, -1)) -> np.ndarray:
    """Where `cover`, on [0, 1], rises above its ground and any ringing. `axes` are its rows and columns."""
    core = cover > 1 / 2
    if core.all() or np.array_equal(core, cover) or is_largely_grey(cover):
        return core
    planes = np.moveaxis(cover, axes, (-2, -1))
    marked = np.empty(planes.shape, bool)
    for index in np.ndindex(planes.shape[:-2]):
        marked[index] = _touched_in_plane(planes[index])
    return np.moveaxis(marked, (-2, -1), axes)


def _touched_in_plane(cover: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # slow to import, and only a soft mask needs it

    core = cover > 1 / 2
    if core.all():
        return core
    height = cover - np.median(cover[~core])
    outline = int(np.count_nonzero(ndimage.binary_dilation(core) & ~core))
    is_soft = np.count_nonzero(_is_grey(cover)) > _SOFT_OUTLINE * outline
    if not is_soft:
        height[core] = 0  # so that the ripples right beside it are peaks too
    marked = core | (height > max(_FAINT, _ringing(height, outline)))
    if is_soft:  # ringing hides the foot of its edge
        marked |= ndimage.binary_dilation(marked) & (height > _FAINT)
    return marked


def _ringing(height: np.ndarray, outline: int) -> float:
    """How high JPEG's ripples, or noise, reach. They have faint peaks, where a soft edge only falls."""
    from scipy import ndimage

    is_peak = height > ndimage.maximum_filter(height, footprint=_NEIGHBOURS, mode="nearest")
    ripples = height[is_peak & (height > 0) & (height < _HIGHEST_RIPPLE)]
    if len(ripples) <= _FEWEST_RIPPLES * outline:
        return 0.0
    return _RIPPLE_REACH * float(np.median(ripples))


def _is_grey(cover: np.ndarray) -> np.ndarray:
    return abs(cover - 1 / 2) < 1 / 4
