"""Which rows of a scan show the object. The others hold air, or lie outside the beam, and tell nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from pnp.io.ct.slabs import Slabs
from pnp.tasks.ct.preprocess.layout import Arranged, spread
from pnp.tasks.ct.preprocess.sinogram import noise, running_median

_VIEWS = 12
_FAULT_WINDOW = 7  # bins; its median passes over zingers and dead columns
_SMOOTHED_PARTS = 24  # of the detector
_LEAST_NOISE = 1e-3  # of the strongest row's signal, so that the rows of an exact scan are ranked by that
_RICH_SHARE = 0.3  # of the best row's signal over its noise


def telling_rows(scan: Arranged, rows: Sequence[int], count: int) -> list[int]:
    """Up to `count` of the `rows`, spread over those in which the object stands well above the noise."""
    rows = sorted(set(rows))
    if len(rows) == 1:
        return rows
    data = scan.projections.data
    if data.axes[0] == 0:  # only these projections need be read
        data = replace(data, picked=spread(data.planes, _VIEWS))
    slabs = Slabs(replace(scan.projections, data=data), rows)
    views = spread(range(data.shape[0]), _VIEWS)
    levels = []
    for row in rows:
        counts, dark, flat = slabs.row(row)
        levels.append(_signal_and_noise(scan.preview((counts[views], dark, flat))))
    signals, noises = np.transpose(levels)
    ratios = signals / (noises + _LEAST_NOISE * signals.max() + np.finfo(float).tiny)
    is_rich = ratios >= _RICH_SHARE * ratios.max()
    return spread(np.array(rows)[is_rich].tolist(), count)


def _signal_and_noise(views: np.ndarray) -> tuple[float, float]:
    smooth = uniform_filter1d(running_median(views, _FAULT_WINDOW), max(1, views.shape[1] // _SMOOTHED_PARTS))
    return float(np.median(smooth.std(1))), noise(views)
