"""One slice of centred Cartesian k-space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.automatic.arrays import with_image
from pnp.automatic.measurement import Measurement
from pnp.automatic.options import Choices
from pnp.diagnostics import note
from pnp.operators import Fourier
from pnp.operators.fourier import SoftSense
from pnp.solvers import Result
from pnp.tasks.mri.coils import LEAST_CALIBRATION, Calibration
from pnp.tasks.mri.kspace_layout import crosses_an_edge, is_partial
from pnp.tasks.mri.kspace_noise import AGREEMENT, EdgeNoise, grid_radii, kspace_noise
from pnp.tasks.mri.rule import coil_gain, describe
from pnp.tasks.mri.slice import Problem, Shared, blank, doubts_about_maps, in_real_coils, restore, with_coil_settings

_FOLDS = (
    "The object folds over in the field of view, so a second set of coil maps was used, and the image shows both "
    "parts; if that is wrong, give --raw-coils."
)


class Slice(NamedTuple):
    kspace: Tensor  # (coils, H, W), and zero where it was not sampled
    sampled: Tensor  # (H, W)
    maps: Tensor | None = None
    calibration: Tensor | None = None  # k-space of a separate scan, for the maps only

    def samples(self) -> tuple[Tensor, Tensor]:
        """(coils, count), and their distances from the centre."""
        return self.kspace[:, self.sampled], grid_radii(self.sampled)


def restore_slice(scan: Slice, shared: Shared, choices: Choices) -> Result:
    problem = problem_of(scan, shared)
    if problem is None:
        return blank(scan.kspace, scan.sampled.shape, shared)
    return restore(problem, shared, choices)


def problem_of(scan: Slice, shared: Shared) -> Problem | None:
    """With its coil maps found. None if it holds nothing, or noise alone."""
    if not scan.kspace.any():
        return None
    y = shared.virtual(scan.kspace / shared.peak)
    noise = kspace_noise(y.detach(), scan.sampled)
    calibration = Calibration(y, scan.sampled)
    if scan.maps is None and len(y) == 1:
        return _one_coil(y, scan.sampled, noise, calibration)

    noise = _with_second_opinion(noise, calibration)
    may_fold = shared.may_fold and crosses_an_edge(y)
    if scan.maps is not None:
        maps = shared.virtual(scan.maps)[None]
    elif scan.calibration is None:
        maps = calibration.map_sets(noise.sigma, may_fold=may_fold)
    else:
        lines = shared.virtual(scan.calibration / (scan.calibration.abs().max() or 1))
        separate = Calibration(lines, (lines != 0).any(0))
        maps = separate.map_sets(separate.noise() or 0.0, may_fold=may_fold)
        if calibration.side < LEAST_CALIBRATION:  # the other scan's phase is then the best guess
            calibration = separate
    if len(maps) > 1:
        note("second-maps", _FOLDS)
    if not maps.any():
        return None

    doubts = doubts_about_maps(calibration, maps, noise.sigma)
    phase = calibration.phase(maps)
    gain = coil_gain(maps)
    phased = maps * phase.unsqueeze(1) / gain
    A = Fourier(scan.sampled, maps=phased[0]) if len(maps) == 1 else SoftSense(scan.sampled, phased)

    def outward(result: Result) -> Result:
        seen_by_a_coil = (maps != 0).any(1)
        result = with_coil_settings(with_image(result, result.image * phase * seen_by_a_coil), shared, len(maps))
        if scan.maps is None:
            return in_real_coils(result, maps, shared)
        result.maps = scan.maps
        return with_image(result, result.image[0])

    return _problem(A, y[None], scan.sampled, noise, outward, gain)._replace(doubts=doubts)


def _one_coil(y: Tensor, sampled: Tensor, noise: EdgeNoise, calibration: Calibration) -> Problem:
    uniform = torch.ones_like(y.detach())
    phase = None
    if is_partial(sampled):  # a nearly real image gives the missing side, by symmetry
        phase = calibration.phase(uniform[None])

    def outward(result: Result) -> Result:
        result.maps = uniform
        return with_image(result, (result.image if phase is None else result.image * phase)[0])

    if phase is None:
        return _problem(Fourier(sampled), y, sampled, noise, outward)
    return _problem(Fourier(sampled, maps=phase), y[None], sampled, noise, outward)


def _with_second_opinion(edge: EdgeNoise, calibration: Calibration) -> EdgeNoise:
    """A sharp object or a scanner's filter misleads at the edge of k-space. The coils' redundancy is blind to both."""
    sigma = calibration.noise()
    if sigma is None:
        return edge
    if edge.sigma / AGREEMENT < sigma < edge.sigma * AGREEMENT:
        return EdgeNoise(edge.sigma, is_sure=True)
    return EdgeNoise(sigma, is_sure=False)


def _problem(
    A: Fourier | SoftSense,
    y: Tensor,
    sampled: Tensor,
    noise: EdgeNoise,
    outward: Callable[[Result], Result],
    gain: float = 1.0,
) -> Problem:
    y = y / gain

    def described(scale: float, sigma: float) -> Measurement:
        return describe(A, y / scale, sampled, sigma)

    return Problem(described, outward, A.adjoint(y), gain, noise.sigma / gain, noise.is_sure)
