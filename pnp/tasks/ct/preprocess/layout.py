"""What a CT scan's array holds: which axis counts the views, and whether the values are counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from pnp.automatic.arrays import check_magnitude
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.ct.projections import (
    PROJECTIONS,
    PROJECTIONS_ON_THEIR_SIDE,
    SINOGRAMS,
    TRANSPOSED_SINOGRAMS,
    Axes,
    Frames,
    Projections,
    Raw,
)
from pnp.tasks.ct.options import ScanOptions
from pnp.tasks.ct.preprocess import scan_order, sinogram

# A list, or a range such as 0:180, which fits any number of views and so says nothing about the layout.
Angles = np.ndarray | Callable[[int], np.ndarray] | None

_SAMPLED_PLANES = 24
_SAMPLED_SIDE = 256  # values; a larger plane is sampled
_FEWEST_BINS = 2
_MOST_SLICES_PER_VIEW = 2  # a stack with more is likely to be projections
_RAW_EDGE_LEVEL = 1.2  # of the mean; line integrals are lowest at the edges, in air


@dataclass(frozen=True)
class Arranged:
    """A scan as (views, rows, columns), binned."""

    projections: Projections
    angles: np.ndarray | None  # one for each view, as given
    open_beam: float | None  # the count in air, for counts that have no flat field
    layout_is_known: bool = True  # from the format, the user, or the number of angles

    @property
    def holds_counts(self) -> bool:
        return self.open_beam is not None or self.projections.flats is not None

    def integrals(self, counts: np.ndarray, dark: np.ndarray | None, flat: np.ndarray | None) -> np.ndarray:
        """Of one row."""
        if self.open_beam is not None:
            flat = np.full(counts.shape[1], self.open_beam)
        if flat is None:
            return counts
        return sinogram.logged(counts, dark, flat)

    def preview(self, row: Raw) -> np.ndarray:
        """Its line integrals before any correction, to be looked at."""
        integrals = self.integrals(*row)
        return sinogram.bridged(integrals, ~np.isfinite(integrals))


def arrange(projections: Projections, angles: Angles, options: ScanOptions) -> Arranged:
    if options.values == "integrals":
        projections = replace(projections, darks=None, flats=None)
    sample = _sample(projections.data)
    has_fields = projections.flats is not None or projections.darks is not None
    holds_counts = has_fields or options.values == "counts"
    if options.values is None and not has_fields:
        holds_counts = _looks_like_counts(sample)

    open_beam = None
    if holds_counts and projections.flats is None:
        open_beam = scan_order.open_beam(sample)
        if not open_beam > 0:
            raise InputError("The values are taken as counts, but few are above 0; give line integrals, or the flats.")
    if holds_counts:
        sample = scan_order.as_line_integrals(sample)

    views = len(angles) if isinstance(angles, np.ndarray) else None
    sides = projections.data.stored_shape
    is_known = projections.order_is_known or options.layout is not None or sides.count(views or 0) == 1
    projections = replace(projections.arranged(_axes(projections, sample, views, options)), binning=options.bin)
    count, rows, columns = projections.shape
    if options.beam == "cone" and min(count, rows) < 2:
        raise InputError("A cone beam needs projections, (views, rows, columns); one sinogram is a fan beam's.")
    if options.bin > 1 and columns < _FEWEST_BINS:
        raise InputError(f"The detector has {projections.data.shape[2]} columns, too few to bin by {options.bin}.")
    if callable(angles):
        angles = angles(count)
    if angles is not None and len(angles) != count:
        raise InputError(f"There are {len(angles)} angles, but the scan has {count} views; give one angle a view.")
    return Arranged(projections, angles, open_beam, is_known)


def spread(indices: Sequence[int], count: int) -> list[int]:
    """Up to `count` of `indices`, evenly spaced and away from the ends."""
    places = np.unique((np.arange(count) + 0.5) * len(indices) // count)
    return [indices[int(place)] for place in places]


def _sample(frames: Frames) -> np.ndarray:
    """A few planes as they are stored, with any value that is no number at the usual level."""
    _, height, width = frames.stored_shape
    within = tuple(slice(None, None, max(1, side // _SAMPLED_SIDE)) for side in (height, width))
    planes = [np.array(frames.stored[index][within], float) for index in spread(frames.planes, _SAMPLED_PLANES)]
    sample = np.stack(planes)
    is_number = np.isfinite(sample)
    if is_number.mean() < 1 / 2:
        raise InputError("Most of the scan's values are NaN or infinite; give line integrals, −log(counts / flat).")
    check_magnitude(torch.from_numpy(sample), "scan", in_single=True)
    sample[~is_number] = np.median(sample[is_number])
    return sample


def _looks_like_counts(sample: np.ndarray) -> bool:
    if scan_order.holds_counts(sample):
        note(
            "taken-as-counts",
            "The values are brightest in the air, so they are taken as counts, and logged against that air; "
            "give the flats if there are any, or --values integrals.",
        )
        return True
    mean = sample.mean(0)
    has_high_edges = sinogram.edge_level(mean).mean() > _RAW_EDGE_LEVEL * mean.mean() > 0
    if has_high_edges or scan_order.may_hold_counts(sample):
        note(
            "may-be-counts",
            "The sinogram is highest at its edges, as raw counts are; if it holds counts, give --values counts.",
        )
    return False


def _axes(projections: Projections, sample: np.ndarray, views: int | None, options: ScanOptions) -> Axes:
    stored = projections.data.axes
    if options.layout == "sinograms":
        return SINOGRAMS
    if projections.order_is_known and stored == SINOGRAMS:
        return SINOGRAMS

    is_stated = options.layout == "projections" or options.axis is not None or projections.order_is_known
    usually = stored == PROJECTIONS or options.beam == "cone"
    if not (is_stated or _planes_are_views(projections.data, sample, views, usually)):
        return _order_of_sinograms(projections, sample, views)
    if options.axis == "horizontal":
        return PROJECTIONS_ON_THEIR_SIDE
    if options.axis is None and scan_order.lies_on_its_side(sample):
        note("axis-horizontal", "The axis of rotation is taken as horizontal; if it is not, give --axis vertical.")
        return PROJECTIONS_ON_THEIR_SIDE
    return PROJECTIONS


def _planes_are_views(frames: Frames, sample: np.ndarray, views: int | None, usually: bool) -> bool:
    planes, height, width = frames.stored_shape
    is_doubted = False
    if planes == 1:
        return False
    if views is not None and (views == planes) != (views in (height, width)):
        found = views == planes
    elif views is not None and views != planes:  # it fits no axis, and is refused for the usual order
        found = usually
    else:
        found = scan_order.planes_are_views(sample, usually or planes > _MOST_SLICES_PER_VIEW * height)
        is_doubted = usually and scan_order.may_be_sinograms(sample)

    if found and (is_doubted or not usually):
        note(
            "taken-as-projections",
            f"The stack is taken as {planes} projections; if they are sinograms, give --layout sinograms.",
        )
    elif usually and not found:
        note(
            "taken-as-sinograms",
            f"The stack is taken as {planes} sinograms; if they are projections, give --layout projections.",
        )
    return found


def _order_of_sinograms(projections: Projections, sample: np.ndarray, views: int | None) -> Axes:
    if projections.flats is not None or projections.darks is not None:  # they have shown which axis is the bins'
        return SINOGRAMS
    if sinogram.is_transposed(sample.mean(0), views, projections.data.stored_shape[1:]):
        return TRANSPOSED_SINOGRAMS
    return SINOGRAMS
