"""Whether a geometry is a sinogram's own: a quick, coarse image from some views has to predict the others."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp.automatic.cross_validation import cross_validate
from pnp.automatic.measurement import Split
from pnp.operators.geometry import Geometry
from pnp.operators.radon import radon_of
from pnp.priors import TV, Box
from pnp.solvers import ncs
from pnp.tasks.ct.geometry.truncation import WIDEST_IN_A_FAN
from pnp.tasks.ct.preprocess.sinogram import is_truncated, noise

FEWEST_VIEWS = 12  # with fewer, no geometry predicts any

_MOST_BINS = 128
_MOST_VIEWS = 128
_LEAVE_OUT_EVERY = 4  # views
_SMOOTHING = 1.0  # coarse bins; finer detail is aliased, and no geometry predicts it
_NOISE_LEFT = (2 * math.sqrt(math.pi) * _SMOOTHING) ** -0.5
_STEPS = 25
_LEAST_SIGMA = 1e-6  # of the thickest ray
_TV_WEIGHT = 0.7  # times σ·√views, as in a full solve
_MODEL_ERROR = 0.005  # of the data's spread
_TRUNCATED_WIDTH = 1.5  # of the field: room for what reaches past the detector
_CLEARLY = 0.75  # of another's mean squared error
_ALIKE = 0.1  # of an image's norm
# No scanner's flaws explain a misfit that is above both of these.
_SHARE_OF_SIGNAL = 0.1
_OVER_NOISE = 2.2


class Turn(NamedTuple):
    """A candidate: the known angles times `scale`, about the axis at the bin `center`."""

    scale: float
    center: float


class Trial:
    """`source` is the distance from a fan's source to the axis, in bins."""

    def __init__(self, sinogram: np.ndarray, degrees: np.ndarray, source: float = math.inf) -> None:
        from scipy.ndimage import gaussian_filter1d

        stride = math.ceil(len(sinogram) / _MOST_VIEWS)
        self._factor = math.ceil(sinogram.shape[1] / _MOST_BINS)
        self._scale = float(abs(sinogram).max()) or 1.0
        binned = F.avg_pool1d(torch.from_numpy(sinogram[::stride] / self._scale), self._factor).numpy()
        self._y = torch.from_numpy(gaussian_filter1d(binned, _SMOOTHING, mode="nearest")).float()
        self._radians = np.deg2rad(degrees[::stride])
        self._source = source / self._factor
        self._sigma = max(_NOISE_LEFT * noise(binned), _MODEL_ERROR * float(binned.std()), _LEAST_SIGMA)
        self._room = _TRUNCATED_WIDTH if is_truncated(sinogram) else 1.0
        self._left_out = np.arange(len(self._y)) % _LEAVE_OUT_EVERY == _LEAVE_OUT_EVERY // 2
        self._image = cache(self._restored)
        self._validation = cross_validate(self._predicted, [Split(None, self._y[self._left_out])], _squared_errors)

    @property
    def bin_width(self) -> int:
        """Of the coarse detector, in the scan's bins."""
        return self._factor

    def error(self, turn: Turn) -> float:
        """The mean square, in the sinogram's units."""
        return self._validation.error(turn) * self._scale**2

    def beats(self, one: Turn, other: Turn) -> bool:
        return self.error(one) < _CLEARLY * self.error(other)

    def fits(self, turn: Turn) -> bool:
        signal = float(self._y.square().mean().sqrt())
        return self._validation.error(turn) ** 0.5 < max(_SHARE_OF_SIGNAL * signal, _OVER_NOISE * self._sigma)

    def look_alike(self, one: Turn, other: Turn) -> bool:
        """Whether their images do, so that it does not matter which is right, as for a round object."""
        first, second = sorted((self._image(each) for each in (one, other)), key=len)
        cropped = F.pad(second, [(len(first) - len(second)) // 2] * 4)
        return bool(first.dist(cropped) <= _ALIKE * first.norm())

    def _restored(self, turn: Turn) -> Tensor:
        kept = ~self._left_out
        A = radon_of(self._geometry(turn, kept))
        weight = _TV_WEIGHT * self._sigma * int(kept.sum()) ** 0.5
        priors = [TV(periodic=False), Box(lower=0)]
        return ncs(A, self._y[kept][None], priors, weight, max_iter=_STEPS, tol=0).image[0].clamp_min(0)

    def _predicted(self, turn: Turn, _: None) -> Tensor:
        """The views that were left out. Where they lie is part of the candidate."""
        return radon_of(self._geometry(turn, self._left_out))(self._image(turn))

    def _geometry(self, turn: Turn, views: np.ndarray) -> Geometry:
        bins = self._y.shape[1]
        center = (turn.center - (self._factor - 1) / 2) / self._factor
        reach = self._room * max(center + 0.5, bins - 0.5 - center)
        side = 2 * max(1, math.floor(min(reach + 1, WIDEST_IN_A_FAN * self._source / 2)))
        return Geometry((side, side), turn.scale * self._radians[views], bins, center, 1.0, self._source)


def _squared_errors(measured: Tensor, predicted: Tensor) -> Tensor:
    return (predicted - measured).square().flatten()
