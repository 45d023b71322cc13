"""Joseph's cone-beam projector, in plain torch, and its twins that call the Numba loops and the Triton kernels.

All work on *lines*: a volume as (H, W, slices) and a view as (columns, rows), with zeros after the last slice and the
last row up to a whole number of vector registers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp._tensors import constant, has_values
from pnp.gpu.trust import is_trusted, may_add_in_any_order, trial_values
from pnp.operators.cone_geometry import ConeGeometry, Run
from pnp.operators.geometry import Geometry
from pnp.operators.threads import share_threads

_REGISTER = 16  # numbers in the widest vector register
_CHUNK = 2**22  # interpolations held at once, which bounds the memory


def as_lines(x: Tensor, axis: int) -> Tensor:
    """A copy of `x` with `axis` last, and filled up with zeros."""
    moved = x.movedim(axis, -1)
    lines = x.new_zeros(*moved.shape[:-1], line_length(moved.shape[-1]))
    lines.narrow(-1, 0, moved.shape[-1]).copy_(moved)
    return lines


def from_lines(lines: Tensor, axis: int, length: int) -> Tensor:
    """Undo `as_lines`."""
    return lines.narrow(-1, 0, length).movedim(-1, axis).contiguous()


def line_length(count: int) -> int:
    return count + -count % _REGISTER


def runs_natively(like: Tensor) -> bool:
    return like.device.type == "cpu" and like.dtype in (torch.float32, torch.float64) and has_values(like)


def projector_for(geometry: ConeGeometry, like: Tensor) -> "TorchProjector":
    if is_trusted("The cone-beam projector", _trial, like):
        return TritonProjector(geometry, like)
    if runs_natively(like):
        return NativeProjector(geometry, like)
    return TorchProjector(geometry, like)


class Neighbours(NamedTuple):
    """The two indices around each position, and their shares. An index outside the range has none."""

    indices: tuple[Tensor, Tensor]
    shares: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, positions: Tensor, count: int) -> "Neighbours":
        below = positions.floor()
        above = below + 1
        fraction = positions - below
        indices = (below.clamp(0, count - 1), above.clamp(0, count - 1))
        shares = ((1 - fraction) * (indices[0] == below), fraction * (indices[1] == above))
        return cls((indices[0].long(), indices[1].long()), shares)


class _Crossings(NamedTuple):
    """Where the rays of some columns cross each row of the slices."""

    first: int  # column
    width: int
    lines: list[tuple[Tensor, Tensor]]  # the flat index of the line of voxels on each side, and its share
    heights: Neighbours  # (columns, rows of the slices, detector rows)


class TorchProjector:
    """Sums each ray's bilinear interpolation over the upright planes that it crosses. It runs on any device."""

    def __init__(self, geometry: ConeGeometry, like: Tensor) -> None:
        self.geometry = geometry
        self._rays = geometry.rays()
        self._table = constant(self._rays.table, like)
        self._level_lengths = constant(np.hypot(1, self._rays.table[..., 1:2]), like)
        self._obliquity = as_lines(constant(geometry.obliquity, like), 1)

    def project(self, volume: Tensor, view: int) -> Tensor:
        """The line integrals of one view."""
        sums = torch.zeros_like(self._obliquity)
        for run in self._rays.runs[view]:
            self._add_sums(volume, view, run, sums)
        return sums.mul_(self._lengths(view))

    def back_project(self, volume: Tensor, view: int, values: Tensor) -> None:
        """Apply the exact transpose of `project`, and add the result to `volume`."""
        weighted = values * self._lengths(view)
        for run in self._rays.runs[view]:
            self._smear(volume, view, run, weighted)

    def project_all(self, volume: Tensor) -> Tensor:
        """The line integrals of every view, as (views, rows, columns) and not as lines."""
        y = volume.new_empty(len(self._table), self.geometry.rows, self.geometry.fan.bins)
        for view, values in enumerate(y.unbind()):
            values.copy_(self.project(volume, view).narrow(1, 0, len(values)).T)
        return y

    def back_project_all(self, volume: Tensor, y: Tensor) -> None:
        """Apply the exact transpose of `project_all`, and add the result to `volume`."""
        for view, values in enumerate(y.unbind()):
            self.back_project(volume, view, as_lines(values, 0))

    def _lengths(self, view: int) -> Tensor:
        """Of each ray, from one plane to the next."""
        return self._level_lengths.select(0, view) * self._obliquity

    def _add_sums(self, volume: Tensor, view: int, run: Run, sums: Tensor) -> None:
        lines = volume.flatten(0, 1)
        for first, count, sides, heights in self._crossings(volume, view, run):
            left, right = (lines.index_select(0, index) * share for index, share in sides)
            blend = (left + right).view(count, -1, lines.shape[1])
            for index, share in zip(*heights, strict=True):
                sums.narrow(0, first, count).add_((blend.gather(2, index) * share).sum(1))

    def _smear(self, volume: Tensor, view: int, run: Run, values: Tensor) -> None:
        lines = volume.view(-1, volume.shape[2])
        for first, count, sides, heights in self._crossings(volume, view, run):
            blend = volume.new_zeros(*heights.indices[0].shape[:2], lines.shape[1])
            for index, share in zip(*heights, strict=True):
                blend.scatter_add_(2, index, values.narrow(0, first, count).unsqueeze(1) * share)
            for index, share in sides:
                lines.index_add_(0, index, blend.flatten(0, 1) * share)

    def _crossings(self, volume: Tensor, view: int, run: Run) -> Iterator[_Crossings]:
        rows, columns, slices = volume.shape
        row_stride = columns
        column_stride = 1
        if run.transposed:
            rows, columns = columns, rows
            row_stride, column_stride = column_stride, row_stride
        level_slice, level_row = self.geometry.level
        row = torch.arange(rows, device=volume.device)
        detector_row = torch.arange(self._obliquity.shape[1], dtype=volume.dtype, device=volume.device)

        at_once = max(1, _CHUNK // (rows * max(slices, len(detector_row))))
        end = run.first + run.width
        for first in range(run.first, end, at_once):
            count = min(at_once, end - first)
            offset, slope, stretch, growth = self._table.select(0, view).narrow(0, first, count).split(1, dim=1)
            across = Neighbours.of(offset + slope * row, columns)
            sides = []
            for index, share in zip(*across, strict=True):
                sides.append(((row * row_stride + index * column_stride).flatten(), share.reshape(-1, 1)))
            spacing = (stretch + growth * row).clamp_min(0)  # a voxel's rim may lie behind the source
            heights = spacing.unsqueeze(2) * (detector_row - level_row) + level_slice
            yield _Crossings(first, count, sides, Neighbours.of(heights, slices))


class NativeProjector(TorchProjector):
    """`TorchProjector` with Numba loops inside, for single and double precision on the CPU."""

    def __init__(self, geometry: ConeGeometry, like: Tensor) -> None:
        from pnp.native import cone  # Numba is slow to import, and most commands never need it

        super().__init__(geometry, like)
        self._loops = cone

    def _add_sums(self, volume: Tensor, view: int, run: Run, sums: Tensor) -> None:
        share_threads()
        self._loops.project(*self._arguments(volume, view, run, sums))

    def _smear(self, volume: Tensor, view: int, run: Run, values: Tensor) -> None:
        share_threads()
        self._loops.back_project(*self._arguments(volume, view, run, values))

    def _arguments(self, volume: Tensor, view: int, run: Run, values: Tensor) -> tuple:
        # The loops check no bounds.
        assert volume.is_contiguous() and volume.shape[2] % _REGISTER == 0
        assert values.is_contiguous() and values.shape == self._obliquity.shape and values.dtype == volume.dtype
        columns = slice(run.first, run.first + run.width)
        rays = self._rays.table[view, columns]
        return volume.numpy(), rays, run.transposed, self.geometry.level, values.numpy()[columns]


class TritonProjector(TorchProjector):
    """`TorchProjector` by one launch of a Triton kernel, for single and double precision on a GPU."""

    def __init__(self, geometry: ConeGeometry, like: Tensor) -> None:
        from pnp.gpu import cone  # Triton may be absent

        super().__init__(geometry, like)
        self._project = cone.project
        self._back_project = cone.back_project
        transposed = np.zeros(self._level_lengths.shape)
        for view, runs in enumerate(self._rays.runs):
            for run in runs:
                transposed[view, run.first : run.first + run.width] = run.transposed
        self._whole_table = torch.cat([self._table, self._level_lengths, constant(transposed, like)], dim=2)
        self._level = constant(geometry.level, like)

    def project(self, volume: Tensor, view: int) -> Tensor:
        return self._project_views(volume, self._whole_table.narrow(0, view, 1)).squeeze(0)

    def back_project(self, volume: Tensor, view: int, values: Tensor) -> None:
        if may_add_in_any_order():
            self._back_project_views(volume, self._whole_table.narrow(0, view, 1), values.unsqueeze(0))
        else:
            super().back_project(volume, view, values)

    def project_all(self, volume: Tensor) -> Tensor:
        return from_lines(self._project_views(volume, self._whole_table), 1, self.geometry.rows)

    def back_project_all(self, volume: Tensor, y: Tensor) -> None:
        if may_add_in_any_order():
            self._back_project_views(volume, self._whole_table, as_lines(y, 1))
        else:
            super().back_project_all(volume, y)

    def _project_views(self, volume: Tensor, table: Tensor) -> Tensor:
        sums = volume.new_empty(len(table), *self._obliquity.shape)
        self._project(volume.contiguous(), table, self._obliquity, self._level, sums)
        return sums

    def _back_project_views(self, volume: Tensor, table: Tensor, values: Tensor) -> None:
        self._back_project(volume, table, self._obliquity, self._level, values.contiguous())


def _trial(like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """A scan off its centre, with steep and flat rays for several programs, of which some miss the volume."""
    fan = Geometry((3, 4), np.deg2rad([40, 200]), bins=7, center=2.7, pitch=0.8, source=30.0)
    geometry = ConeGeometry(fan, slices=27, rows=37, level=(12.4, 19.0))
    x = as_lines(trial_values((geometry.slices, *fan.shape), like), 0)
    y = trial_values((len(fan.angles), geometry.rows, fan.bins), like)

    def results(projector: TorchProjector) -> list[Tensor]:
        back = torch.zeros_like(x)
        projector.back_project_all(back, y)
        return [projector.project_all(x), back]

    return results(TritonProjector(geometry, like)), results(TorchProjector(geometry, like))
