"""Random blurs, each with the slightly wrong kernel that an estimate or a measurement would give for it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lab.training.dice import chance, log_uniform, normal, one_of, uniform
from lab.training.noises.filters import blurred, scattered

_POINTS = 256
_MARGIN = 4  # pixels around the points, for their softness and their errors
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Spread:
    """Where the light of one point falls."""

    places: Tensor  # complex, in pixels
    shares: Tensor
    softness: float  # of the lens, in pixels

    def kernel(self, side: int) -> Tensor:
        """Of unit sum, with its centre of mass in the middle."""
        centre = (self.places * self.shares).sum() / self.shares.sum()
        traced = scattered(self.places - centre + (side // 2) * (1 + 1j), self.shares, side)
        kernel = blurred(traced, self.softness)[0]
        return kernel / kernel.sum()

    def rolled(self, amount: float) -> "Spread":
        """As it is elsewhere in the frame, where the camera's roll adds about `amount` pixels along one line."""
        roll = _smooth_noise(round(log_uniform(2, 8)))
        return replace(self, places=self.places + amount * roll * torch.randn((), dtype=torch.complex64).sgn())

    def side(self) -> int:
        centre = (self.places * self.shares).sum() / self.shares.sum()
        reach = float(torch.view_as_real(self.places - centre).abs().max())
        return 2 * math.ceil(reach + 2 * self.softness + _MARGIN) + 1

    def distorted(self, amount: float) -> "Spread":
        """By about `amount` pixels: as the same shake is elsewhere in the frame, or as an estimate finds it."""
        size = float(self.places.abs().max()) + 1
        turn = torch.randn((), dtype=torch.complex64) * amount / size
        shear = torch.randn((), dtype=torch.complex64) * amount / size / 2
        wobble = torch.complex(_smooth_noise(12), _smooth_noise(12)) * amount / 2
        return replace(self, places=self.places * (1 + turn) + self.places.conj() * shear + wobble)


def random_spread(longest: float) -> Spread:
    """Mostly shakes, of up to `longest` pixels."""
    size = 3 + (longest - 3) * uniform() ** 1.3
    kind = one_of([hand_shake, _line, _disk, _haze], [7, 0.8, 1.2, 1.2])
    return kind(size)


def thin_shake(longest: float) -> Tensor:
    """The kernel of a shake through a sharp lens. A measured one is also grainy."""
    spread = replace(hand_shake(uniform(min(5, longest), longest)), softness=uniform(0, 0.4))
    kernel = spread.kernel(spread.side())
    kernel = kernel * (uniform(0, 0.5) * torch.randn_like(kernel)).exp()
    return kernel / kernel.sum()


def estimated(spread: Spread, side: int) -> Tensor:
    """The kernel with some of the faults that estimates have. Those of a long one are larger."""
    amount = log_uniform(0.15, 1 + side / 100)
    if chance(0.6):
        spread = spread.distorted(1.2 * amount)
    if chance(0.6):
        spread = replace(spread, shares=spread.shares * (0.5 * amount * _smooth_noise(16)).exp())
    if chance(0.6):
        # Mostly too soft: an estimate takes the softness of the scene's own edges for blur.
        spread = replace(spread, softness=max(0.0, spread.softness + amount * (0.15 + normal(0.3))))
    kernel = spread.kernel(side)
    if chance(0.5):
        kernel = kernel * (1 + 0.35 * amount * torch.randn_like(kernel)).clamp_min(0)
    if chance(0.4):  # the faint parts are lost
        kernel = kernel * (kernel > 0.15 * amount * kernel.max())
    if chance(0.3):  # or specks and haze are gained
        specks = blurred(torch.rand(1, side, side) ** log_uniform(1, 60), uniform(0, 1))[0]
        near = blurred(kernel[None], side / 6)[0]
        kernel = kernel / kernel.sum() + 0.15 * amount * specks * near / (specks * near).sum()
    return kernel / kernel.sum()


def _smooth_noise(knots: int) -> Tensor:
    """One value for each point, of about unit variance."""
    return F.interpolate(torch.randn(1, 1, knots), _POINTS, mode="linear", align_corners=True)[0, 0]


def hand_shake(size: float) -> Spread:
    """A hand drifts, trembles and pauses."""
    knots = round(log_uniform(3, 14))
    drift = uniform(0, 1.5) * torch.randn((), dtype=torch.complex64)
    path = (torch.complex(_smooth_noise(knots), _smooth_noise(knots)) + drift).cumsum(0)
    path = path - path.mean()
    extent = torch.view_as_real(path).aminmax(dim=0)
    path = path * size / (extent.max - extent.min).max()
    softness = one_of([uniform(0, 0.7), uniform(0.5, 1.3)], [2, 1])
    lingering = one_of([uniform(0, 0.6), uniform(0.6, 1.5)], [3, 1])  # the latter gives a bright core and a faint tail
    return Spread(path, (lingering * _smooth_noise(8)).exp(), softness)


def _line(size: float) -> Spread:
    angle = one_of([uniform(0, math.pi), 0.0, math.pi / 2], [4, 1, 1])
    path = torch.linspace(-size / 2, size / 2, _POINTS) * complex(math.cos(angle), math.sin(angle))
    return Spread(path, torch.ones(_POINTS), uniform(0, 0.7))


def _disk(size: float) -> Spread:
    """The points lie evenly, as a sunflower's seeds do. Their spacing limits how large a disk can be."""
    radius = 0.7 + size / uniform(3.5, 8)
    order = torch.arange(_POINTS) + 0.5
    places = torch.polar(radius * (order / _POINTS).sqrt(), _GOLDEN_ANGLE * order)
    return Spread(places, torch.ones(_POINTS), uniform(0, 0.5) + radius / 16)


def _haze(size: float) -> Spread:
    """A Gaussian, now and then drawn out along a line."""
    line = _line(one_of([0.0, size / 8], [2, 1]))
    return replace(line, softness=0.4 + size / 18)
