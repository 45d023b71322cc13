"""A cone-beam scan, read whole and corrected, and handed to `cone_beam`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.solvers import Result
from pnp.tasks.ct.cone.volume import Keep, check_memory, cone_beam, voxel_and_distance
from pnp.tasks.ct.geometry.axis import shown_axis
from pnp.tasks.ct.geometry.rotation import Known, find_rotation
from pnp.tasks.ct.options import ScanOptions
from pnp.tasks.ct.preprocess.audit import harmful
from pnp.tasks.ct.preprocess.corrections import Corrections
from pnp.tasks.ct.preprocess.layout import Arranged
from pnp.tasks.ct.preprocess.rays import root_counts, usual_root_count
from pnp.tasks.ct.preprocess.survey import telling_rows
from pnp.tasks.ct.rule import ray_weights

# Of the thickest rays. A cone lights the whole object, whose scatter then shades the air about as much.
_FAINT_AIR = 0.04
_BEYOND_NOISE = 3  # the power of a scanner's other errors, over that of its noise


def restore_volume(
    scan: Arranged,
    options: ScanOptions,
    shared: dict[str, Any],
    slices: Sequence[int] | None = None,
    like: Tensor | None = None,
    keep: Keep | None = None,
) -> Result:
    """`shared` are the keywords of all tasks. With `like`, the user's own tensor, the image is a tensor too."""
    views, rows, columns = scan.projections.shape
    solved = slices or range(rows)
    check_memory(views, rows, columns, options.size, max(solved) - min(solved) + 1)
    corrections, degrees = _corrected(scan, options)
    corrections.report()

    weights = _statistical_weights(corrections, scan.holds_counts, options)
    projections: Any = corrections.stack.swapaxes(0, 1)
    if not corrections.views.all():
        projections = projections[corrections.views]
    if like is not None:
        projections = torch.from_numpy(projections).to(like.device)
    result = cone_beam(
        projections,
        degrees[corrections.views],
        source_distance=options.source_distance,
        detector_distance=options.detector_distance,
        bin_size=options.binned_size,
        center=options.binned_center,
        tilt=options.tilt,
        direction=options.direction,
        size=options.size,
        slices=slices,
        weights=weights,
        angles_are_guessed=scan.angles is None,
        share_slabs=options.split_views,
        keep=keep,
        uncertainty=options.uncertainty,
        **shared,
    )
    result.settings |= {"center": options.unbinned(result.settings["center"]), "corrections": corrections.steps}
    result.diagnostics = corrections.doubts + result.diagnostics
    return result


def _corrected(scan: Arranged, options: ScanOptions) -> tuple[Corrections, np.ndarray]:
    """Its stack is (rows, views, columns), in the memory of the projections."""
    rows = range(scan.projections.shape[1])
    # The nearer a row is to the source's plane, the more it is a fan beam's.
    row = min(telling_rows(scan, rows, count=len(rows)), key=lambda row: abs(row - len(rows) // 2))
    read = scan.projections.read(rows)
    stack = read.data.swapaxes(0, 1)
    for each in rows:
        stack[each] = scan.integrals(*read.row(each))

    # A first look at one row gives the angles, and an axis good enough to tell circles from stripes.
    rough = Corrections(stack[row : row + 1].copy(), options.skip).mend()
    typical = rough.with_every_view(0)
    source = voxel_and_distance(options.source_distance, options.detector_distance, options.binned_size)[1]
    known = Known(scan.angles, options.binned_center, options.direction, source, scan.layout_is_known)
    rotation = find_rotation(typical, rough.views, known._replace(settles_direction=False))
    degrees = rotation.degrees * rotation.direction
    center = options.binned_center
    if center is None:
        center = shown_axis(typical[rough.views], degrees[rough.views], source)
    if center is None:
        center = (stack.shape[2] - 1) / 2

    faint_air = _FAINT_AIR if scan.open_beam is None else 0.0

    def corrected(rows: np.ndarray, left_out: Collection[str]) -> Corrections:
        corrections = Corrections(rows, {*options.skip, *left_out}).mend(center, faint_air)
        corrections.remove_stripes(center, always=bool(options.rings))
        return corrections

    left_out = harmful(lambda names: corrected(stack[row : row + 1].copy(), names), rotation.degrees, center, source)
    corrections = corrected(stack, left_out)
    corrections.doubts += rotation.doubts
    return corrections, degrees


def _statistical_weights(corrections: Corrections, holds_counts: bool, options: ScanOptions) -> np.ndarray | None:
    """(views, rows, columns), or None if all rays count alike."""
    kept = corrections.views
    valid = corrections.valid[:, kept]
    # Without counts, weights would be a guess, and cost the memory of two more scans.
    if "weights" in options.skip or not holds_counts:
        return None if valid.all() else valid.swapaxes(0, 1)
    weights = valid.astype(np.float32)
    usual = usual_root_count(corrections.stack[len(weights) // 2, kept])
    for row, integrals in enumerate(corrections.stack):
        weights[row] *= ray_weights(root_counts(integrals[kept]) / usual, _BEYOND_NOISE)
    return weights.swapaxes(0, 1)
