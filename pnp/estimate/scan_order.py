"""What a bare stack holds. A `sample` is a few of its planes, (planes, H, W), as they are stored.

In line integrals, a view's sum along the bins is the same at every angle, though its shape changes.
"""

import numpy as np
from scipy import ndimage

from pnp.estimate.sinogram import running_median

# All the numbers here are judgements.
_RANGE_QUANTILES = (0.001, 0.99)
_END_PARTS = 50  # an end is the outermost of this many parts of a line
_DIM_QUANTILE = 0.1  # of an end; a holder may shade so much of it
_BRIGHT = 0.6  # of the range
_LEVEL_ENDS = 0.03  # of the range: air hardly changes from an end to the part beside it
_BRIGHTER_THAN_MEAN = 0.05  # of the range
_NEGATIVE = 0.05  # of the top; counts less their dark field are no further below zero
_AIR_QUANTILE = 0.9  # of the brightest tenth of the lines
_DARKEST = 1e-3  # of the air

_SHORTEST_AXIS = 8  # that can count views
_NARROWEST_FRAME = 16
_SMOOTHED_PARTS = 32  # of a side; noise is averaged over one
_NO_CHANGE = 0.01  # of the contrast
_CLEARLY = 3  # times steadier, to overturn the usual order
_CLEARLY_ON_ITS_SIDE = 2.0
_LIKELY_ON_ITS_SIDE = 1.3


def holds_counts(sample: np.ndarray) -> bool:
    """Whether the values are brightest in the air at the ends, as intensities are; line integrals are lowest there."""
    smooth = _despiked(sample)
    low, top = np.quantile(smooth, _RANGE_QUANTILES)
    span = top - low
    if span <= 0 or low < -_NEGATIVE * top:
        return False
    is_whole = bool((sample == sample.round()).all())

    for lines in (smooth, smooth.swapaxes(1, 2)):
        width = max(1, lines.shape[-1] // _END_PARTS)
        if lines.shape[-1] < _NARROWEST_FRAME:
            continue
        ends = np.stack([lines[..., :width], lines[..., -width:]]).reshape(2, -1)
        beside = np.stack([lines[..., width : 3 * width], lines[..., -3 * width : -width]]).reshape(2, -1)
        is_bright = np.quantile(ends, _DIM_QUANTILE, axis=1) > low + _BRIGHT * span
        # The line integrals of a tube wider than the detector are highest at the ends too, but still rising.
        is_level = np.median(ends) - np.median(beside) < _LEVEL_ENDS * span
        if is_bright.all() and (is_whole or is_level) and (lines is smooth or is_whole or low > 0):
            return bool(np.median(ends) > smooth.mean())
        # An object that covers an end, or both, in whole numbers that were not stretched down to zero.
        is_brighter = is_bright.any() or ends.mean() > smooth.mean() + _BRIGHTER_THAN_MEAN * span
        if lines is smooth and is_whole and low > 0 and is_brighter:
            return True
    return False


def open_beam(counts: np.ndarray) -> float:
    """About the count in air."""
    smooth = ndimage.uniform_filter1d(_despiked(counts), max(1, counts.shape[-1] // _END_PARTS))
    return float(np.quantile(smooth, _AIR_QUANTILE))


def as_line_integrals(counts: np.ndarray) -> np.ndarray:
    """Roughly, to judge the order of the axes by."""
    air = max(open_beam(counts), np.finfo(np.float32).tiny)
    return -np.log((counts / air).clip(min=_DARKEST))


def planes_are_views(sample: np.ndarray, usually: bool) -> bool:
    """Whether the planes are projections and not sinograms. Where they look like both, the answer is `usually`."""
    if min(sample.shape[1:]) < _SHORTEST_AXIS:
        return len(sample) >= _SHORTEST_AXIS > sample.shape[1]
    if len(sample) < _SHORTEST_AXIS:
        return False
    smooth = _smoothed(sample)
    as_views = min(_unsteadiness(smooth, 0, 2), _unsteadiness(smooth, 0, 1))
    as_sinograms = min(_unsteadiness(smooth, 1, 2), _unsteadiness(smooth, 2, 1))
    if usually:
        return as_views < _CLEARLY * as_sinograms
    return _CLEARLY * as_views < as_sinograms


def lies_on_its_side(projections: np.ndarray) -> bool:
    """Whether the axis is horizontal: then it is the columns whose sums stay the same."""
    if min(projections.shape[1:]) < _NARROWEST_FRAME or len(projections) < _SHORTEST_AXIS:
        return False
    smooth = _smoothed(projections)
    smooth -= smooth.mean((1, 2), keepdims=True)  # the flux
    margin = _CLEARLY_ON_ITS_SIDE
    if smooth[:, [0, -1]].mean() < 0 < smooth[:, :, [0, -1]].mean():  # the object runs from left to right
        margin = _LIKELY_ON_ITS_SIDE
    return margin * _unsteadiness(smooth, 0, 1) < _unsteadiness(smooth, 0, 2)


def _despiked(sample: np.ndarray) -> np.ndarray:
    return running_median(sample.reshape(-1, sample.shape[-1]), 3).reshape(sample.shape)


def _smoothed(sample: np.ndarray) -> np.ndarray:
    widths = [1, *(max(1, side // _SMOOTHED_PARTS) for side in sample.shape[1:])]
    return ndimage.uniform_filter(_despiked(sample).astype(float), widths)


def _unsteadiness(smooth: np.ndarray, views: int, bins: int) -> float:
    """How much the sums along `bins` change along `views`, over how much the values do. 1 if nothing changes."""
    change = smooth - np.median(smooth, axis=views, keepdims=True)
    rows = 3 - views - bins
    # Medians over the views, since some may be blocked.
    of_sums = np.median(abs(change.mean(bins, keepdims=True)).mean((rows, bins)))
    of_values = np.median(abs(change).mean((rows, bins)))
    least = _NO_CHANGE * np.median(smooth.std((rows, bins))) + np.finfo(float).tiny
    return float((of_sums + least) / (of_values + least))
