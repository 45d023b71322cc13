"""How Cartesian k-space is laid out: where its zero frequency is, and where the image's origin."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pnp.diagnostics import doubt, note, report
from pnp.errors import InputError
from pnp.operators.fourier import from_kspace

# All are judgements.
_CORNER_SHARE = 0.4  # of the side; an asymmetric echo peaks nearer to the middle than this
_MIDDLE_SHARE = 0.04  # of the side; an image's own phase moves the peak as far
_MIDDLE_SAMPLES = 3  # likewise, however small k-space is
_PEAK_WIDTH = 5  # samples; a spike is narrower
_PEAK_OVER_MIDDLE = 2  # in magnitude, over that width
_RIDGE_HEIGHT = 0.4  # of the peak: every spoke or arm passes through the centre, and reaches about that
_RIDGE_OVER_REST = 8
_LEAST_RIDGE = 3  # lines
_LEAST_RIDGE_IN_VOLUME = 8  # a thin object peaks alike in all of a few partitions
_UNEVEN_NOISE = 2  # the most by which its level differs from sample to sample
_ROUNDING = 1e-4  # of the signal
_BAND_SHARE = 0.02  # of the side, on each side of the image's middle and of its edge
_AIR_POWER = 0.1  # of the edge's; a middle this dark is air
_SHARED_ACROSS = 0.5  # of the power beside a cut; an object that only touches the edge has none on its far side
_CUT_OVER_CUT = 2  # how much more of the object one cut must pass through than the other, to count
_THROUGH_THE_BULK = 0.85  # of the object's greatest width; limbs that meet across the edge are thinner there
_SEAM_OVER_EDGE = 2  # the jump across the middle, over that across the edge
_SEAM_OVER_NEARBY = 1.6
_NEAR_THE_EDGE = (-3, -2, 2, 3)  # lines
_FAINT_EDGE = 0.15  # of the brightest line's magnitude
_EXPLAINED_BY_MAPS = 0.9  # of the power; their own maps leave only aliasing and noise
_CLEARLY_MORE = 1.1
_PARTIAL_SHARE = 0.1  # of the side; partial Fourier leaves out an eighth or more

_OVERRIDE = "; if that is wrong, give --as-is."
_CORNER = "k-space has zero frequency at its edge, so it was shifted to the middle, as by fftshift" + _OVERRIDE
_ECHO = (
    "k-space peaks away from its middle, as an asymmetric echo or partial Fourier does, so it was centred there. "
    "The image keeps its size; for the full resolution, pad the short side with zeros" + _OVERRIDE
)
_WRAPPED = (
    "The object is split across the image's edges, as when fftshift follows the FFT but no ifftshift precedes it, "
    "so it was moved to the middle" + _OVERRIDE
)
_PERHAPS_WRAPPED = (
    "The object reaches opposite edges and leaves the middle empty; it was left where it is. If the image comes out "
    "split, apply ifftshift before the FFT, or fftshift to the result. To silence this, give --as-is."
)
_PARTIAL = "One side of k-space is empty (partial Fourier or an asymmetric echo); it is filled in from a smooth phase."
_NOT_CARTESIAN = (
    "Every line of this k-space passes through its peak, so it is radial or spiral; give its trajectory with "
    "--trajectory. If it is Cartesian, give --as-is."
)
_THIN_OR_ROUND = doubt(
    "thin-or-round",
    "All lines of this k-space are alike. It was taken as Cartesian, of an object one pixel thick, but the spokes of a "
    "round one look the same; if it is radial, give its trajectory with --trajectory.",
)
_STACK = (
    "In a central plane of this k-space every line passes through the peak, so it is a stack of stars or spirals. "
    "Transform it along its partitions, and give the slices with --trajectory. "
    "If it is Cartesian, give --as-is."
)


@dataclass(frozen=True)
class Layout:
    """The shifts, along each of the last axes, that centre k-space and its image."""

    kspace_shifts: tuple[int, ...] = ()
    image_shifts: tuple[int, ...] = ()

    def centred_mask(self, sampled: Tensor) -> Tensor:
        if not any(self.kspace_shifts):
            return sampled
        return sampled.roll(self.kspace_shifts, tuple(range(-len(self.kspace_shifts), 0)))

    def centred(self, kspace: Tensor) -> Tensor:
        kspace = self.centred_mask(kspace)
        for axis, shift in enumerate(self.image_shifts, -len(self.image_shifts)):
            if shift:
                side = kspace.shape[axis]
                turns = (torch.arange(side) - side // 2).double() * shift / side
                ramp = torch.exp(-2j * math.pi * turns).to(kspace)
                kspace = kspace * ramp.view(-1, *[1] * (-axis - 1))
        return kspace


def find_layout(kspace: Tensor, axes: int, maps: Tensor | None = None, origin_is_known: bool = False) -> Layout:
    """From (..., coils, *sides), which is zero where it was not sampled. Each finding is given as a warning.

    With `origin_is_known`, the image is never moved.
    """
    kspace = kspace.detach()
    peak = float(kspace.abs().max())
    if not peak:
        return Layout()
    kspace = (kspace / peak).reshape(-1, *kspace.shape[-axes - 1 :])
    magnitude = kspace.abs().square().sum((0, 1)).sqrt().cpu().numpy()
    ridges = [planes for planes in _planes_through_peak(kspace, magnitude) if _has_ridge(planes)]
    if not all(map(_is_one_line_repeated, ridges)):
        raise InputError(_NOT_CARTESIAN if axes == 2 else _STACK)
    if ridges:
        report(_THIN_OR_ROUND)

    centring = Layout(_kspace_shifts(magnitude))
    kspace = centring.centred(kspace)
    if is_partial((kspace != 0).flatten(0, 1).any(0)):
        note("partial-fourier", _PARTIAL)
    if origin_is_known:
        return centring
    if maps is not None and kspace.shape[1] > 1:
        wrapped = _wrapped_by_maps(kspace, maps.detach().reshape(kspace.shape).to(kspace))
    else:
        wrapped = _wrapped_by_outline(kspace)
    if any(wrapped):
        note("image-origin", _WRAPPED)
    return Layout(centring.kspace_shifts, _half_shifts(wrapped, magnitude.shape))


def is_partial(sampled: Tensor) -> bool:
    """Whether centred k-space reaches much further on one side of an axis than on the other."""
    for axis, side in enumerate(sampled.shape):
        lines = sampled.movedim(axis, 0).flatten(1).any(1).nonzero().flatten()
        if len(lines) < 2:
            continue
        before = int(lines[0])
        after = side - 1 - int(lines[-1])
        widest_gap = int(lines.diff().max())  # sparse lines leave a margin of that order by chance
        if abs(before - after) > max(_PARTIAL_SHARE * side, 2 * widest_gap):
            return True
    return False


def crosses_an_edge(kspace: Tensor) -> bool:
    """Whether the image of (coils, H, W) runs on from one edge to the opposite one, as an object that folds does.

    A picture that merely fills a simulated field of view jumps there.
    """
    images = from_kspace(kspace.detach())
    for axis in (1, 2):
        lines = images.movedim(axis, 0).flatten(1)
        levels = lines.norm(dim=1)
        jumps = (lines - lines.roll(1, 0)).norm(dim=1)
        nearby = jumps[[offset % len(jumps) for offset in _NEAR_THE_EDGE]].mean()
        if levels[0] > _FAINT_EDGE * levels.max() and jumps[0] < _SEAM_OVER_NEARBY * nearby:
            return True
    return False


def _planes_through_peak(kspace: Tensor, magnitude: np.ndarray) -> list[np.ndarray]:
    """Of (images, coils, *sides), each both ways round, as (images, coils, lines, samples)."""
    planes = [kspace]
    least_lines = _LEAST_RIDGE
    if magnitude.ndim == 3:
        peak = np.unravel_index(magnitude.argmax(), magnitude.shape)
        planes = [kspace.select(2 + axis, int(index)) for axis, index in enumerate(peak)]
        least_lines = _LEAST_RIDGE_IN_VOLUME
    return [each.numpy(force=True) for plane in planes for each in (plane, plane.mT) if each.shape[2] >= least_lines]


def _has_ridge(planes: np.ndarray) -> bool:
    """Whether all lines peak alike: as spokes do, or those of an object that is only a pixel thick."""
    magnitude = np.linalg.norm(planes, axis=(0, 1))
    lowest_peak = np.quantile(magnitude.max(1), 0.2)
    return bool(lowest_peak > max(_RIDGE_HEIGHT * magnitude.max(), _RIDGE_OVER_REST * np.median(magnitude)))


def _is_one_line_repeated(planes: np.ndarray) -> bool:
    """Whether the strongest image's lines differ only by a factor and by noise. Spokes differ most near the centre."""
    plane = max(planes, key=lambda plane: float(np.linalg.norm(plane)))
    lines = plane.transpose(1, 0, 2).reshape(plane.shape[1], -1)
    factors = np.linalg.eigh(lines @ lines.conj().T).eigenvectors[:, -1:]
    rest = (lines - factors @ (factors.conj().T @ lines)).reshape(len(lines), len(plane), -1)
    levels = np.linalg.norm(rest, axis=(0, 1))
    return bool(levels.max() < _UNEVEN_NOISE * np.median(levels) + _ROUNDING * np.linalg.norm(lines))


def _kspace_shifts(magnitude: np.ndarray) -> tuple[int, ...]:
    middle = tuple(side // 2 for side in magnitude.shape)
    # Roots, so that one huge spike does not outweigh a broad peak.
    level = ndimage.uniform_filter(np.sqrt(magnitude), _PEAK_WIDTH, mode="wrap")
    if level.max() ** 2 <= _PEAK_OVER_MIDDLE * level[middle] ** 2:
        return (0,) * magnitude.ndim
    near_top = ndimage.maximum_filter(level, _PEAK_WIDTH, mode="wrap") == level.max()
    peak = np.unravel_index((magnitude * near_top).argmax(), magnitude.shape)

    shifts = []
    for index, side in zip(peak, magnitude.shape, strict=True):
        shift = side // 2 - int(index)
        if abs(shift) <= max(_MIDDLE_SAMPLES, _MIDDLE_SHARE * side):
            shift = 0
        elif abs(shift) > _CORNER_SHARE * side:
            shift = side // 2
            note("kspace-in-corner", _CORNER)
        else:
            note("asymmetric-echo", _ECHO)
        shifts.append(shift)
    return tuple(shifts)


def _half_shifts(wrapped: tuple[bool, ...], sides: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(side // 2) * is_wrapped for is_wrapped, side in zip(wrapped, sides, strict=True))


def _zero_filled(kspace: Tensor, axes: int) -> Tensor:
    """Right but for a phase that all coils share."""
    last = tuple(range(-axes, 0))
    return torch.fft.fftshift(torch.fft.ifftn(kspace, dim=last), last)


def _wrapped_by_maps(kspace: Tensor, maps: Tensor) -> tuple[bool, ...]:
    """Given maps say where the object is."""
    sides = tuple(kspace.shape[2:])
    images = _zero_filled(kspace, len(sides))
    directions = (maps / maps.norm(dim=1, keepdim=True)).nan_to_num().conj()

    def explained(wrapped: tuple[bool, ...]) -> float:
        moved = images.roll(_half_shifts(wrapped, sides), tuple(range(2, images.ndim)))
        return float((moved * directions).sum(1).norm() / images.norm()) ** 2

    shares = {wrapped: explained(wrapped) for wrapped in product((False, True), repeat=len(sides))}
    as_given = (False,) * len(sides)
    best = max(shares, key=shares.__getitem__)
    if shares[best] > max(_EXPLAINED_BY_MAPS, _CLEARLY_MORE * shares[as_given]):
        return best
    return as_given


class _Outline(NamedTuple):
    """What the image shows along one axis."""

    has_seam: bool  # along its middle
    is_split: bool  # the object runs on across the edge, and lies more there than in the middle
    is_whole: bool  # a shift by half would cut through the thick of it
    is_hollow: bool  # there is air along the middle
    is_cut_in_bulk: bool  # the edge passes through the thick of the object


def _wrapped_by_outline(kspace: Tensor) -> tuple[bool, ...]:
    """A wrapped image has air along its middle and the object across its edges, or else a seam along its middle."""
    axes = kspace.ndim - 2
    power = torch.zeros_like(kspace[0, 0].real)
    for coil in kspace.unbind(1):  # one at a time, since a volume is large
        power += _zero_filled(coil, axes).abs().square().sum(0)
    outlines = [_outline(power.movedim(axis, 0).flatten(1).cpu().numpy()) for axis in range(axes)]
    if all(each.has_seam for each in outlines):
        return (True,) * axes
    suspects = [each for each in outlines if each.is_split and each.is_hollow]
    if not suspects:
        return (False,) * axes
    witnesses = sum(each.is_split or each.has_seam for each in outlines)
    if witnesses < 2 and not suspects[0].is_cut_in_bulk:
        note("may-be-wrapped", _PERHAPS_WRAPPED)
        return (False,) * axes
    # The mistake shifts every axis, also one along which the object is too far off centre to show it.
    return tuple(each.has_seam or not each.is_whole for each in outlines)


def _outline(lines: np.ndarray) -> _Outline:
    """From the image's power, as (lines, pixels)."""
    side = len(lines)
    profile = lines.mean(1)
    air = _AIR_POWER * profile.max()
    edge, across_edge = _at_cut(lines, 0)
    middle, across_middle = _at_cut(lines, side // 2)
    runs_on = across_edge > max(air, _SHARED_ACROSS * edge, _CUT_OVER_CUT * across_middle)
    # This sum is the correlation of neighbours in k-space, whose sign a shift by half turns over.
    alternates = profile @ np.cos(2 * np.pi * (np.arange(side) - side // 2) / side) < 0
    return _Outline(
        has_seam=_has_seam(np.sqrt(lines)),
        is_split=bool(runs_on and alternates),
        is_whole=across_middle > max(air, _CUT_OVER_CUT * across_edge) and _cuts_the_bulk(lines, side // 2),
        is_hollow=middle < _AIR_POWER * edge,
        is_cut_in_bulk=_cuts_the_bulk(lines, 0),
    )


def _at_cut(lines: np.ndarray, index: int) -> tuple[float, float]:
    """The mean power in a band around the cut before that line, and how much of it both sides have."""
    band = np.arange(math.ceil(_BAND_SHARE * len(lines)))
    before = lines.take(index - 1 - band, axis=0, mode="wrap")
    after = lines.take(index + band, axis=0, mode="wrap")
    return float((before + after).mean() / 2), float(np.minimum(before, after).mean())


def _cuts_the_bulk(lines: np.ndarray, index: int) -> bool:
    """Whether the object is about at its widest at the cut before that line."""
    beside = [index - 1, index]
    widths = (lines > _AIR_POWER * lines[beside].max()).sum(1)
    return bool(widths[beside].mean() > _THROUGH_THE_BULK * widths.max())


def _has_seam(lines: np.ndarray) -> bool:
    jumps = abs(lines - np.roll(lines, 1, axis=0)).mean(1)
    middle = len(lines) // 2
    return bool(jumps.argmax() == middle and jumps[middle] > _SEAM_OVER_EDGE * jumps[0])
