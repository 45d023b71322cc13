"""A sinogram as a measurement: its noise, weight and schedule, and the views to check them on."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.arrays import planes
from pnp.automatic.measurement import AuxiliaryRegulariser, Measurement, Split
from pnp.automatic.options import as_prior
from pnp.automatic.rule import Rule, Schedule
from pnp.automatic.scaling import Units
from pnp.noise.models import Noise
from pnp.operators import Radon
from pnp.operators.fourier_slices import suits_fourier_slices
from pnp.operators.radon import FourierRadon, radon_of
from pnp.priors import Box
from pnp.tasks.ct import texture
from pnp.tasks.ct.air_prior import InTheMiddle
from pnp.tasks.ct.geometry.truncation import back_projection
from pnp.tasks.ct.geometry.turn import is_full_turn
from pnp.tasks.ct.model_errors import Errors, Whitened, measure_errors, smoothed

Values = TypeVar("Values", Tensor, np.ndarray)


@dataclass
class Tuned:
    tv_weight: float = 0.7  # times σ·√views, the noise in the back-projection that it has to outweigh
    cnn_weight: float = 0.52  # times σ²
    first_sigma: float = 0.16  # high enough to remove streaks
    last_sigma: float = 0.16  # times a power of σ/√views, the noise that reaches the image
    last_sigma_exponent: float = 0.6
    # Where the views leave no gaps, a few strong steps do what many weak ones do. These are times the last σ above.
    dense_first_sigma: float = 4.8
    dense_last_sigma: float = 1.6
    dense_blur: float = 4.0  # pixels, of the first image
    dense_weight: float = 1.1  # times the network's weight above


TUNED = Tuned()

_BLOCK = 4  # pixels a side
_STEPS = 20  # streaks take longer to remove than ringing
_FIRST_OVER_LAST = 3  # at least, under strong noise
_TOL = 5e-4  # a smaller change cannot be seen beside a scan's noise
_CG_STEPS = 3  # the ramp filter is a good preconditioner
# Dense views leave no streaks to remove, and a longer run only fits their errors more closely.
_DENSE_VIEWS = 0.25  # for each bin
_DENSE_STEPS = 10
_GAPLESS_VIEWS = 0.55  # for each pixel of the object's width, over half a turn
_FEWEST_GAPLESS_VIEWS = 200  # a smaller scan is quick anyway, and its few pixels gain from more steps
_GAPLESS_STEPS = 4
_GAPLESS_AVERAGED = 0.5  # of the steps
_ANGLE_DECIMALS = 4  # of a radian; a full turn may see each direction twice
# On a dense scan, the network alone turns the last of the noise into cracks.
_WITH_TV = (AuxiliaryRegulariser("tv", share=0.25),)

_DENSE_FAN_VIEWS = 0.5  # for each bin; with fewer, its rays cannot be sorted into parallel ones
_SUM_DEVIATIONS = 2  # by which the spread of the views' sums may be low by chance
_LEAST_NOISE_SHARE = 0.5  # of the level along the views, since their sums may have been made equal

_LEAVE_OUT_EVERY = 8  # views; with more left out, the trial would be of a much sparser scan
_MOST_VIEWS_FOR_TV = 0.4  # for each pixel of the side; with more, TV has no gaps to fill, and loses at every edge
_LARGEST_TRIAL_SIDE = 256  # a larger scan is binned for its trials

_SUSPECTS = "check the angles, the axis (center) and the beam's geometry, and that the data are -log(counts / flat)"


def units_of(back_projection: Tensor) -> Units:
    """From the means of small blocks, since the back-projection's own pixels are mostly streaks and noise."""
    block = min(_BLOCK, *back_projection.shape[-2:])
    return Units.of(F.avg_pool2d(back_projection, block), keep_zero=True)


@dataclass(frozen=True, eq=False)
class Slice:
    """One sinogram in working units, with all that is known of it before a weight is chosen."""

    A: Radon
    y: Tensor  # (1, views, bins)
    first_guess: Tensor  # the back-projection
    bound: Box | None
    noise: Noise
    knee: float = 0.0  # of the filter against smooth errors; 0 for none
    coarseness: float = 1.0  # of the noise
    photons: Tensor | None = None  # the root of each ray's count, over that of a usual ray through the object
    valid: Tensor | None = None  # 0 for a ray that is masked, else 1
    matter_share: float = 1.0  # of the side; the rest is air
    steps: int = _STEPS
    is_gapless: bool = False  # so that the back-projection has noise, but no streaks
    auxiliaries: tuple[AuxiliaryRegulariser, ...] = ()

    def measurement(self, excess: float = 1.0) -> Measurement:
        """With errors that are `excess` times the noise."""
        sigma = excess * self.noise.sigma
        rule = _rule(sigma, self.A.out_shape[0], self.steps)
        first_guess = self.first_guess if self.bound is None else self.first_guess.clamp_min(0)
        if self.is_gapless:
            level = rule.schedule.last
            ends = (TUNED.dense_first_sigma * level, TUNED.dense_last_sigma * level)
            schedule = Schedule(*ends, self.steps, _GAPLESS_AVERAGED)
            rule = replace(rule, schedule=schedule, cnn_weight=TUNED.dense_weight * rule.cnn_weight)
            # Clipped, the noise would add matter to the air, and a few steps could not take that away again.
            first_guess = smoothed(self.first_guess, TUNED.dense_blur * level)
        if self.matter_share < 1:
            rule = replace(rule, prior=InTheMiddle(as_prior("cnn", (1, 1)), self.matter_share))
        measurement = Measurement(
            operator=self.A,
            data=self.y,
            noise=replace(self.noise, sigma=sigma),
            rule=rule,
            weights=self.weights(excess),
            bound=self.bound,
            first_guess=first_guess,
            splits=partial(self._splits, excess),
            auxiliaries=self.auxiliaries,
            suspects=_SUSPECTS,
        )
        if not self.knee:
            return measurement
        return filtered(measurement, Whitened(self.A, self.knee))

    @property
    def can_leave_out(self) -> bool:
        return self.A.out_shape[0] >= _LEAVE_OUT_EVERY

    @property
    def suits_tv(self) -> bool:
        """Whether TV could beat the network, and trials could show it."""
        return self.can_leave_out and self.A.out_shape[0] <= _MOST_VIEWS_FOR_TV * max(self.A.shape)

    @property
    def least_excess(self) -> float:
        if not self.auxiliaries:
            return 1.0
        in_image = self.noise.sigma / self.A.out_shape[0] ** 0.5
        return texture.least_excess(in_image, self.coarseness, self.knee, self.is_gapless)

    @property
    def trial_binning(self) -> int:
        return min(self.A.out_shape[1], math.ceil(max(self.A.shape) / _LARGEST_TRIAL_SIDE))

    def for_trials(self) -> "tuple[Slice, Slice]":
        """Binned, as the views to keep and those to leave out: a single ray is too easily told from its neighbours."""
        views = self.A.out_shape[0]
        factor = self.trial_binning
        binned = self.A.coarser(factor)
        y = F.avg_pool1d(self.y.detach(), factor) / factor
        left_out = np.arange(views) % _LEAVE_OUT_EVERY == _LEAVE_OUT_EVERY // 2

        def part(chosen: np.ndarray) -> Slice:
            is_chosen = torch.from_numpy(chosen)
            A = with_views(binned, chosen)
            return replace(
                self,
                A=A,
                y=y[:, is_chosen],
                first_guess=back_projection(A, y[:, is_chosen]),
                # A wider pixel divides the line integrals by the factor, and the mean over its bins has less noise.
                noise=Noise(self.noise.sigma / factor**1.5),
                knee=self.knee * factor,
                photons=_least_of(self.photons, is_chosen, factor),
                valid=_least_of(self.valid, is_chosen, factor),
            )

        return part(~left_out), part(left_out)

    def _splits(self, excess: float) -> list[Split]:
        if not self.suits_tv:
            return []
        kept, left_out = self.for_trials()
        judge = Measurement(left_out.A, left_out.y, weights=left_out.valid)
        if self.knee:
            judge = filtered(judge, Whitened(left_out.A, left_out.knee))
        return [Split(kept.measurement(excess_after(excess, self.trial_binning)), judge)]

    def weights(self, excess: float = 1.0) -> Tensor | None:
        if self.photons is None:
            return self.valid
        weights = ray_weights(self.photons, beyond_noise=max(excess**2 - 1, 0))
        if self.valid is None:
            return weights
        return weights * self.valid


def ray_weights(photons: Values, beyond_noise: float) -> Values:
    """The rays' statistical weights. `beyond_noise` is the power of the scanner's other errors over the noise's."""
    return ((1 + beyond_noise) / (photons**-2 + beyond_noise)) ** 0.5


def _least_of(weights: Tensor | None, views: Tensor, binning: int) -> Tensor | None:
    if weights is None:
        return None
    return -F.max_pool1d(-weights[:, views], binning)


def filtered(measurement: Measurement, operator: Whitened) -> Measurement:
    return replace(measurement, operator=operator, data=operator.filtered(measurement.data))


def excess_after(excess: float, binning: float) -> float:
    """Binning lowers the power of the noise by its factor, and leaves that of the other errors."""
    return math.sqrt(1 + binning * max(excess**2 - 1, 0))


def describe(A: Radon, y: Tensor, sigma: float | None, first_guess: Tensor, bound: Box | None) -> Measurement:
    """`y` is one (1, views, bins) slice. All its errors count as white noise, measured unless `sigma` is given."""
    if sigma is not None:
        return Slice(A, y, first_guess, bound, Noise(sigma)).measurement()
    errors = measure_errors(A, planes(y)[0])
    if math.isfinite(A.geometry.source) and A.out_shape[0] < _DENSE_FAN_VIEWS * A.out_shape[1]:
        errors = errors._replace(inconsistency=None)  # a sparse fan's sums differ by its geometry alone
    sigma = min(errors.as_white, _most_noise(errors, views=A.out_shape[0]))
    return Slice(A, y, first_guess, bound, Noise(sigma, floor=errors.white)).measurement()


def _most_noise(errors: Errors, views: int) -> float:
    """In a small image, fine detail passes for noise along a view. Only noise changes the views' sums."""
    if not errors.inconsistency:
        return math.inf
    by_sums = errors.inconsistency * (1 + _SUM_DEVIATIONS / math.sqrt(2 * views))
    return max(by_sums, _LEAST_NOISE_SHARE * errors.least)


def with_short_schedule(whole: Slice) -> Slice:
    """If the scan is large, and its views leave no gaps."""
    geometry = whole.A.geometry
    directions = len(np.unique(np.round(geometry.angles % math.pi, _ANGLE_DECIMALS)))
    if math.isfinite(geometry.source) and is_full_turn(np.rad2deg(geometry.angles)):
        directions = len(geometry.angles) // 2
    if directions < max(_GAPLESS_VIEWS * whole.matter_share * max(geometry.shape), _FEWEST_GAPLESS_VIEWS):
        return whole
    return replace(whole, is_gapless=True, steps=_GAPLESS_STEPS, auxiliaries=_WITH_TV)


def with_errors(whole: Slice, errors: Errors, given_sigma: float | None) -> tuple[Slice, bool]:
    """The slice with its noise, and whether trials are to say how far its other errors exceed that."""
    noise = Noise(given_sigma or errors.least, floor=given_sigma or errors.white)
    # Photon noise marks a real scanner, which has more flaws than the views' sums can show.
    is_exact = errors.is_just_noise and whole.photons is None and not whole.is_gapless
    if is_exact or not whole.can_leave_out:
        return replace(whole, noise=replace(noise, sigma=given_sigma or errors.as_white)), False

    whole = replace(whole, noise=noise, knee=errors.knee, coarseness=errors.coarseness)
    views, bins = whole.A.out_shape
    if views >= _DENSE_VIEWS * bins:
        if not (whole.is_gapless or errors.is_just_noise or errors.inconsistency is None):
            whole = replace(whole, steps=_DENSE_STEPS)
        if whole.photons is not None:
            whole = replace(whole, auxiliaries=_WITH_TV)
    return whole, given_sigma is None


def _rule(sigma: float, views: int, steps: int) -> Rule:
    last = TUNED.last_sigma * (sigma / views**0.5) ** TUNED.last_sigma_exponent
    first = max(TUNED.first_sigma, _FIRST_OVER_LAST * last)
    return Rule(
        tv_weight=TUNED.tv_weight * sigma * views**0.5,
        cnn_weight=TUNED.cnn_weight * sigma**2,
        schedule=Schedule(first, last, steps),
        convex_solver="ncs",
        tol=_TOL,
        cg_steps=_CG_STEPS,
    )


def with_views(A: Radon, chosen: np.ndarray) -> Radon:
    """The same scan, with only the views at which `chosen` is true."""
    return radon_of(replace(A.geometry, angles=A.geometry.angles[chosen]), type(A))


def with_side(A: Radon, side: int) -> Radon:
    """The same scan, of an image of another size."""
    return radon_of(replace(A.geometry, shape=(side, side)), type(A))


def quickest(A: Radon) -> Radon:
    """The same scan, by the Fourier slice theorem if its views are parallel and dense."""
    views, bins = A.out_shape
    if views >= _DENSE_VIEWS * bins and suits_fourier_slices(A.geometry):
        return radon_of(A.geometry, FourierRadon)
    return A
