"""Objects made of ellipsoids, and their exact projections. No code is shared with the package's projectors.

Lengths are in pixels from the middle of the volume: x points right, y up, and z along the axis, as the rows go on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lab.benchmark.sweep.contents import log_uniform

_TALL = 1e4  # the half height of a rod
_RAYS_A_BIN = 3
_POINTS_A_PIXEL = 4


class Solid(NamedTuple):
    density: float  # that it adds to what is there
    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    turn: float = 0.0  # radians, about z

    def on_unit_ball(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        """Vectors, under the linear map that makes the solid a ball of radius 1."""
        cos = math.cos(self.turn)
        sin = math.sin(self.turn)
        return [(x * cos + y * sin) / self.radii[0], (y * cos - x * sin) / self.radii[1], z / self.radii[2]]


class Scanner(NamedTuple):
    degrees: np.ndarray
    rows: int
    bins: int
    center: float  # at the middle row
    lean: float = 0.0  # degrees, by which the axis goes to higher bins as the rows go on
    source: float = math.inf  # from the axis
    is_cone: bool = False


def project(solids: list[Solid], scanner: Scanner) -> np.ndarray:
    """(views, rows, bins) of line integrals, each the mean of a few rays across its bin."""
    across = (np.arange(scanner.bins * _RAYS_A_BIN) + 0.5) / _RAYS_A_BIN - 0.5 - scanner.center
    along = np.arange(scanner.rows)[:, None] - (scanner.rows - 1) / 2
    lean = math.radians(scanner.lean)
    u = (across * math.cos(lean) - along * math.sin(lean)).astype(np.float32)
    v = (along * math.cos(lean) + across * math.sin(lean)).astype(np.float32)
    views = []
    for angle in np.deg2rad(scanner.degrees):
        cos = math.cos(angle)
        sin = math.sin(angle)
        slope = u / scanner.source
        direction = (slope * cos - sin, slope * sin + cos, v * (scanner.is_cone / scanner.source))
        total = np.zeros(u.shape, np.float32)
        for solid in solids:
            total += solid.density * _chords(solid, (u * cos, u * sin, v), direction)
        views.append(total * np.sqrt(sum(each**2 for each in direction)))
    return np.reshape(views, (-1, scanner.rows, scanner.bins, _RAYS_A_BIN)).mean(-1)


def _chords(solid: Solid, points: tuple[np.ndarray, ...], directions: tuple[np.ndarray, ...]) -> np.ndarray:
    """In lengths of the directions."""
    start = solid.on_unit_ball(*(each - middle for each, middle in zip(points, solid.centre, strict=True)))
    step = solid.on_unit_ball(*directions)
    squared_step = sum(each**2 for each in step)
    nearest = sum(a * b for a, b in zip(start, step, strict=True)) / squared_step
    squared_miss = sum((a - nearest * b) ** 2 for a, b in zip(start, step, strict=True))
    return 2 * np.sqrt(np.maximum(1 - squared_miss, 0) / squared_step)


def slices(solids: list[Solid], rows: int, side: int) -> np.ndarray:
    """(rows, side, side): the mean density of each pixel."""
    places = ((np.arange(side * _POINTS_A_PIXEL) + 0.5) / _POINTS_A_PIXEL - side / 2).astype(np.float32)
    volume = np.zeros((rows, side, side))
    for row, solid in np.ndindex(rows, len(solids)):
        x, y, z = solids[solid].centre
        point = solids[solid].on_unit_ball(places - x, -places[:, None] - y, np.array(row - (rows - 1) / 2 - z))
        if abs(point[2]) < 1:
            is_inside = point[0] ** 2 + point[1] ** 2 + point[2] ** 2 < 1
            volume[row] += solids[solid].density * is_inside.reshape(side, -1, side, _POINTS_A_PIXEL).mean((1, 3))
    return volume


def _rod(density: float, x: float, y: float, radius: float) -> Solid:
    return Solid(density, (x, y, 0), (radius, radius, _TALL))


def _within(rng: Generator, radius: float) -> tuple[float, float]:
    place = radius * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
    return float(place.real), float(place.imag)


def body(rng: Generator, radius: float) -> list[Solid]:
    """Oval, with organs of other densities."""
    short = radius * rng.uniform(0.6, 1)
    solids = [Solid(1, (0, 0, 0), (radius, short, _TALL), rng.uniform(0, np.pi))]
    for _ in range(rng.integers(4, 14)):
        radii = (short * log_uniform(rng, 0.04, 0.35), short * log_uniform(rng, 0.04, 0.35), rng.uniform(6, 40))
        centre = (*_within(rng, 0.6 * short), rng.uniform(-5, 5))
        solids.append(Solid(rng.uniform(-0.3, 0.8), centre, radii, rng.uniform(0, np.pi)))
    return solids


def tube(rng: Generator, radius: float) -> list[Solid]:
    """About the axis or nearly so, with a few fainter things in it."""
    play = rng.choice([0, rng.uniform(0, 2)])
    x, y = _within(rng, play)
    inner = radius - play - rng.uniform(1.5, 6)
    solids = [_rod(1, x, y, radius - play), _rod(-1, x, y, inner)]
    for _ in range(rng.integers(1, 5)):
        solids.append(_rod(log_uniform(rng, 0.05, 0.6), *_within(rng, 0.6 * inner), inner * rng.uniform(0.08, 0.3)))
    return solids


def lattice(rng: Generator, radius: float) -> list[Solid]:
    """Rods in rows, or holes in a block. Along the rows, a view changes all at once."""
    period = max(rng.uniform(4, 9), radius / 7)
    rod = period * rng.uniform(0.18, 0.36)
    rows, columns = np.mgrid[-8:9, -8:9]
    second = rng.choice([1j, np.exp(1j * np.pi / 3)])
    places = period * (columns + rng.random() + second * (rows + rng.random())) * np.exp(1j * rng.choice([0, 0.3]))
    has_block = rng.random() < 0.5
    solids = [_rod(1, 0, 0, radius)] if has_block else []
    for place in places[abs(places) < radius - period]:
        solids.append(_rod(-1 if has_block else 1, place.real, place.imag, rod))
    return solids


def off_centre(rng: Generator, radius: float) -> list[Solid]:
    """A small body, far from the axis."""
    size = radius * rng.uniform(0.25, 0.5)
    place = (radius - size) * np.exp(2j * np.pi * rng.random())
    return [each._replace(centre=tuple(np.add(each.centre, (place.real, place.imag, 0)))) for each in body(rng, size)]


def grains(rng: Generator, radius: float) -> list[Solid]:
    """Loose in the air, with a wire among them."""
    solids = [_rod(4, *_within(rng, 0.8 * radius), rng.uniform(0.7, 1.5))]
    for _ in range(rng.integers(5, 25)):
        radii = tuple(radius * rng.uniform(0.04, 0.2, 3) + (0, 0, 6))
        centre = (*_within(rng, 0.8 * radius), rng.uniform(-4, 4))
        solids.append(Solid(rng.uniform(0.3, 1), centre, radii, rng.uniform(0, np.pi)))
    return solids


OBJECTS: dict[str, Callable[[Generator, float], list[Solid]]] = {
    "body": body,
    "tube": tube,
    "lattice": lattice,
    "off centre": off_centre,
    "grains": grains,
}
