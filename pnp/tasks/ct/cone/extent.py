"""How far an object reaches whose arms or ends pass out of the detector's sight and back, as it turns.

Many views still cross such parts, so they can be reconstructed, and the volume should hold them. That is not so for
the outside of an object that is truncated in every view.
"""

import math

import numpy as np
import torch

from pnp.automatic.options import Choices
from pnp.operators.cone_scan import ConeScan
from pnp.tasks.ct.cone import rule as rules
from pnp.tasks.ct.cone.field import back_projection, field_width, outer_ends, widest_field
from pnp.tasks.ct.cone.solve import solve_slab
from pnp.tasks.ct.preprocess.sinogram import CUT_VIEWS_QUANTILE, cut_level, level_past_ends

# All the numbers here are judgements.
_COARSE_COLUMNS = 48  # about; a first look at this size takes under a second
_COARSE_VIEWS = 90
_FEWEST_VIEWS = 12
_PASSES = 20
_ALWAYS_QUANTILE = 0.25  # an end that is covered in all but this share of the views never shows air
_MATTER = 0.15  # of the volume's range; streaks and haze stay below it


def object_width(scan: ConeScan) -> int:
    """In voxels: the field's width, or more if a coarse volume shows matter beyond it."""
    field = field_width(scan)
    views, _, columns = scan.y.shape
    if views < _FEWEST_VIEWS:
        return field
    factor = math.ceil(columns / _COARSE_COLUMNS)
    coarse = scan.binned(factor).with_views(np.arange(views) % math.ceil(views / _COARSE_VIEWS) == 0)
    widest = widest_field(scan)
    coarse = coarse.with_fan(shape=(max(1, widest // factor),) * 2)
    coarse = coarse.band(range(coarse.geometry.rows))
    is_passed, is_covered = _cut_rows(coarse)
    if not is_passed.any():
        return field

    is_matter = _first_look(coarse) > _MATTER
    for row in np.flatnonzero(is_covered):
        crossed = coarse.geometry.slices_along(range(row, row + 1))
        is_matter[max(crossed.start, 0) : crossed.stop] = False
    places = is_matter.any(0).nonzero() - (is_matter.shape[1] - 1) / 2
    if not len(places):
        return field
    reach = factor * (float(places.abs().max()) + 1)  # half a coarse voxel, and as much for its fainter neighbour
    return field + 2 * max(0, math.floor(min(reach, widest / 2) - field / 2))


def _cut_rows(scan: ConeScan) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose ends matter only passes, and those in which it stays at an end."""
    y = scan.y.numpy()
    lines = y.reshape(-1, y.shape[2])
    edges = level_past_ends(lines).reshape(*y.shape[:2], 2)[..., outer_ends(scan.geometry.fan)]
    level = cut_level(lines)
    sometimes = np.quantile(edges, CUT_VIEWS_QUANTILE, axis=0).max(1) > level
    always = np.quantile(edges, _ALWAYS_QUANTILE, axis=0).max(1) > level
    return sometimes & ~always, always


def _first_look(scan: ConeScan) -> torch.Tensor:
    """In working units."""
    scan = scan.in_units(rules.units_of(back_projection(scan)).scale, scan.y.device)
    sigma = rules.first_sigma(scan, rules.white_noise(scan))
    return solve_slab(scan, sigma, Choices(prior="tv", iterations=_PASSES)).image
