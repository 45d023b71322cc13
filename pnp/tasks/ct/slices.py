"""A parallel or fan beam scan, slice by slice. Its angles, axis, weight and prior are found once, for all slices."""

import math
from collections.abc import Collection, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import has_derivative
from pnp.automatic.arrays import planes, working
from pnp.automatic.options import Choices
from pnp.diagnostics import note
from pnp.errors import InputError
from pnp.io.ct.projections import Raw
from pnp.io.ct.slabs import Slabs
from pnp.io.limits import check_size
from pnp.operators import Radon
from pnp.solvers import Result
from pnp.tasks.ct import limited_arc
from pnp.tasks.ct.geometry import truncation
from pnp.tasks.ct.geometry.axis import shown_axis
from pnp.tasks.ct.geometry.lean import AxisLine, line_through
from pnp.tasks.ct.geometry.rotation import Known, find_axis, find_rotation
from pnp.tasks.ct.geometry.turn import is_even_turn
from pnp.tasks.ct.options import ScanOptions, fan_lengths
from pnp.tasks.ct.preprocess.audit import harmful
from pnp.tasks.ct.preprocess.corrections import FAINT_AIR, Corrections, photon_weights
from pnp.tasks.ct.preprocess.layout import Arranged
from pnp.tasks.ct.preprocess.survey import telling_rows
from pnp.tasks.ct.slice import Estimates, Problem, Sinogram, describe, estimate, restore

_SAMPLED_SLICES = 7  # enough to show a leaning axis, and to outvote a faulty one


class Slices:
    """Restores the `rows` of a scan. `tensor` is the user's own, (views, rows, bins), if it came as one."""

    def __init__(self, scan: Arranged, rows: Sequence[int], options: ScanOptions, tensor: Tensor | None = None) -> None:
        self._scan = scan
        self._options = options
        self._tensor = tensor
        self._rows = set(rows)
        self._describe = lru_cache(1)(self._described)  # a lone slice is both estimated and restored
        self._fan = {}
        if options.beam == "fan":
            self._fan = fan_lengths(options.source_distance, options.detector_distance, options.binned_size)
        self._source = self._fan.get("source_distance", math.inf)
        self._bins = scan.projections.shape[2]

        sampled = telling_rows(scan, rows, _SAMPLED_SLICES)
        read = scan.projections.read(sampled)
        stack = np.stack([scan.integrals(*read.row(position)) for position in range(len(sampled))])
        mended = Corrections(stack, options.skip).mend(options.binned_center, self._faint_air)
        # The choices are made on the slice with the most in it.
        lead = int(mended.stack[:, mended.views].std((1, 2)).argmax())
        self._lead = sampled[lead]
        known = Known(scan.angles, options.binned_center, options.direction, self._source, scan.layout_is_known)
        self._rotation = find_rotation(mended.with_every_view(lead), mended.views, known)
        self._degrees = self._rotation.degrees
        self._axis = self._axis_line(dict(zip(sampled, mended.stack[:, mended.views], strict=True)), mended.views, rows)
        self.side = self._checked_side()
        self._slabs = Slabs(scan.projections, rows, self._axis.offsets(self._bins))
        # The axis only spares some columns, so with none found a lone slice need not be mended again.
        is_final = len(set(rows)) == 1 and not self._axis.tilt and "columns" not in mended.steps
        self._mended = mended if is_final else None
        # An object whose own rays pass for faults is rare, so the other slices are audited only if the lead is one.
        self._lead_raw = self._slabs.row(self._lead) if self._axis.tilt else read.row(lead)
        self._lead_corrections = self._audited(self._lead_raw, self._lead)

    def estimate(self, choices: Choices) -> Estimates:
        choices = self._with_default_prior(choices)
        problem, _ = self._describe(self._lead, choices.device, choices.sigma)
        return estimate(problem, choices)

    def restore(self, row: int, estimates: Estimates, choices: Choices, before: Result | None = None) -> Result:
        """`before` is the result for the row before, if that is at hand."""
        problem, corrections = self._describe(row, choices.device, choices.sigma)
        choices = self._with_default_prior(choices)
        result = restore(problem, estimates, choices, row == self._lead, self._options, before, row + 1 in self._rows)
        return self._with_settings(result, corrections)

    def back_projection(self, row: int, choices: Choices) -> Result:
        sinogram, corrections = self._corrected(row, choices.device, with_weights=False)
        result = Result.direct(truncation.back_projection(sinogram.A, sinogram.y[0]), {"solver": "fbp"})
        extent = truncation.extent_of(sinogram.A.geometry, planes(sinogram.y)[0])
        result.diagnostics = [*sinogram.doubts, *extent.doubts]
        return self._with_settings(result, corrections)

    def preview(self, row: int) -> np.ndarray:
        return self._scan.preview(self._slabs.row(row))

    @property
    def _faint_air(self) -> float:
        if self._scan.open_beam is None:
            return FAINT_AIR
        return 0.0

    def _axis_line(self, sampled: dict[int, np.ndarray], kept: np.ndarray, rows: Sequence[int]) -> AxisLine:
        """What is given stays. A given center is that of the scan's middle row if the tilt is given too."""
        options = self._options
        degrees = self._degrees[kept]
        center = options.binned_center
        if center is not None and options.tilt is not None:
            return AxisLine(center, self._middle_row, options.tilt)
        line = None
        if options.tilt is None and len(sampled) > 1:
            axis_of = partial(shown_axis, degrees=degrees, source=self._source, may_be_centred=False)
            axes = {row: axis_of(sinogram) for row, sinogram in sampled.items()}
            line = line_through({row: axis for row, axis in axes.items() if axis is not None})
        if line is not None:
            note("axis-leans", f"The axis leans by {line.tilt:.2g}°, which is undone; --tilt 0 turns that off.")
        tilt = line.tilt if line else options.tilt or 0.0
        if center is not None:
            return AxisLine(center, (min(rows) + max(rows)) / 2, tilt)
        if line is not None:
            return line
        typical = sampled[self._lead] if tilt else np.mean(list(sampled.values()), axis=0)
        return AxisLine(find_axis(typical, degrees, self._source), self._lead, tilt)

    @property
    def _middle_row(self) -> float:
        return (self._scan.projections.shape[1] - 1) / 2

    def _checked_side(self) -> int:
        center = self._axis.center
        if not -self._bins <= center <= 2 * self._bins:
            center = self._options.unbinned(center)
            bins = self._bins * self._options.bin
            raise InputError(f"The center is {center:g}, far off a detector of {bins} bins; give it in bins, from 0.")
        side = self._options.size or truncation.width_seen(self._degrees, center, self._bins)
        if not self._options.size and side != self._bins:
            message = f"The axis is near the detector's end, so the full turn shows a field of {side} pixels."
            note("offset-axis", message)
        check_size("The reconstruction", [side, side])
        return side

    def _with_default_prior(self, choices: Choices) -> Choices:
        if self._options.split_views:
            return replace(choices, prior=choices.prior or "tv")
        return choices

    def _with_settings(self, result: Result, corrections: Corrections) -> Result:
        result.settings |= {
            "center": self._options.unbinned(self._axis.at(self._middle_row)),
            "tilt": self._axis.tilt,
            "direction": self._rotation.direction,
            "size": self.side,
            "corrections": corrections.steps,
        }
        if self._options.pixel_size is not None:
            result.settings["voxel_size"] = self._options.pixel_size
        return result

    def _described(self, row: int, device: Any, sigma: float | None) -> tuple[Problem, Corrections]:
        sinogram, corrections = self._corrected(row, device)
        return describe(sinogram, Choices(sigma=sigma)), corrections

    def _audited(self, raw: Raw, row: int) -> tuple[Corrections, frozenset[str]]:
        """Without the corrections that do harm; and their names."""
        corrected = cache(partial(self._corrections, raw, row))
        left_out = harmful(corrected, self._degrees, self._axis.at(row), self._source)
        return corrected(left_out), left_out

    def _corrections(self, raw: Raw, row: int, left_out: Collection[str] = ()) -> Corrections:
        center = self._axis.at(row)
        if self._mended and not left_out:
            corrections = deepcopy(self._mended)
        else:
            stack = self._scan.integrals(*raw)[None].copy()
            corrections = Corrections(stack, {*self._options.skip, *left_out}).mend(center, self._faint_air)
        degrees = self._degrees[corrections.views]
        # Over a short arc, the object's own outline stands as still as a stripe.
        if self._options.rings or not limited_arc.missing_share(degrees):
            corrections.remove_stripes(center, bool(self._options.rings), is_even_turn(degrees))
        return corrections

    def _corrected(self, row: int, device: Any, with_weights: bool = True) -> tuple[Sinogram, Corrections]:
        corrections, harmed_the_lead = self._lead_corrections
        raw = self._lead_raw
        if row != self._lead:
            raw = self._slabs.row(row)
            corrections = self._audited(raw, row)[0] if harmed_the_lead else self._corrections(raw, row)
        corrections.report()
        _, dark, flat = raw
        degrees = self._degrees[corrections.views]
        integrals = corrections.stack[0, corrections.views]
        valid = corrections.valid[0, corrections.views]

        photons = None
        if with_weights and "weights" not in self._options.skip:
            if flat is not None and dark is not None:
                flat = flat - dark
            photons = photon_weights(integrals, flat, self._scan.holds_counts)

        y = working(torch.from_numpy(integrals), self._tensor, device)
        if self._tensor is not None and has_derivative(self._tensor):
            # The corrections are constants, and a masked value has no gradient.
            given = self._tensor[:, self._slabs.sources(row), np.arange(self._bins)][corrections.views].to(y)
            given = given.where(torch.from_numpy(valid).to(y.device), 0)
            y = y + (given - given.detach())
        A = Radon((self.side, self.side), degrees, self._bins, self._axis.at(row), **self._fan)
        doubts = (*self._rotation.doubts, *corrections.doubts)
        return Sinogram(A, y[None], None if valid.all() else valid, photons, doubts), corrections
