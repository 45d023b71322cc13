"""Objects made of ellipsoids, whose cone-beam projections have a closed form. Lengths are in voxels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Ellipsoid(NamedTuple):
    middle: tuple[float, float, float]  # from the volume's, along its three indices
    radii: tuple[float, float, float]
    value: float  # added to that of any others


def voxels(parts: Sequence[Ellipsoid], shape: Sequence[int]) -> np.ndarray:
    """The object on a grid. A voxel on a surface gets about the share of it that is inside."""
    axes = np.ix_(*[np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in shape])
    volume = np.zeros(shape, np.float32)
    for part in parts:
        scaled = [(axis - middle) / radius for axis, middle, radius in zip(axes, part.middle, part.radii, strict=True)]
        level = np.sqrt(sum(each**2 for each in scaled))
        steepness = np.sqrt(sum((each / radius) ** 2 for each, radius in zip(scaled, part.radii, strict=True)))
        depth = (1 - level) * (level + 1e-6) / (steepness + 1e-9)
        volume += part.value * np.clip(depth + 0.5, 0, 1)
    return volume


def exact_projections(
    parts: Sequence[Ellipsoid],
    angles: Any,
    detector: tuple[int, int],
    center: float | None = None,
    *,
    source_distance: float,
    detector_distance: float,
    bin_size: float,
    tilt: float = 0.0,
) -> np.ndarray:
    """(views, rows, columns), in the conventions of `ConeBeam`. With `tilt` degrees, the axis leans to higher columns
    as the rows go on."""
    rows, columns = detector
    if center is None:
        center = (columns - 1) / 2
    row = (np.arange(rows)[:, None] - (rows - 1) / 2) * bin_size
    column = (np.arange(columns) - center) * bin_size
    lean = np.deg2rad(tilt)
    along = row * np.cos(lean) + column * np.sin(lean)
    across = column * np.cos(lean) - row * np.sin(lean)

    projections = np.zeros((len(angles), rows, columns), np.float32)
    for view, angle in zip(projections, np.deg2rad(angles), strict=True):
        forward = np.array([0, -np.cos(angle), -np.sin(angle)])
        sideways = np.array([0, -np.sin(angle), np.cos(angle)])
        rays = detector_distance * forward + across[..., None] * sideways + along[..., None] * [1, 0, 0]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        for part in parts:
            view += part.value * _chords(-source_distance * forward, rays, part)
    return projections


def _chords(source: np.ndarray, rays: np.ndarray, part: Ellipsoid) -> np.ndarray:
    """The distance between the roots of |start + t·step|² = 1, where the ellipsoid is the unit sphere."""
    radii = np.array(part.radii)
    start = (source - part.middle) / radii
    a = rays**2 @ radii**-2.0
    b = rays @ (start / radii)
    return 2 * np.sqrt(np.maximum(b**2 - a * (start @ start - 1), 0)) / a


def body(rng: np.random.Generator, side: int, inclusions: int = 40) -> list[Ellipsoid]:
    """A shell around a body with pores and grains of many sizes, for a cube of this side. Its values are on [0, 1]."""
    outer = side * rng.uniform(0.33, 0.42, 3)
    middle = side * rng.uniform(-0.04, 0.04, 3)
    parts = [Ellipsoid(tuple(middle), tuple(outer), 1.0), Ellipsoid(tuple(middle), tuple(0.9 * outer), -0.5)]
    taken: list[tuple[np.ndarray, float]] = []
    while len(taken) < inclusions:
        radii = side * np.exp(rng.uniform(-3.8, -2.2)) * rng.uniform(0.5, 1.3, 3)
        place = rng.uniform(-1, 1, 3) * outer
        is_inside = np.linalg.norm(place / outer) + (radii / outer).max() < 0.9
        is_apart = all(np.linalg.norm(place - other) > radii.max() + reach for other, reach in taken)
        if is_inside and is_apart:
            taken.append((place, radii.max()))
            parts.append(Ellipsoid(tuple(middle + place), tuple(radii), rng.uniform(-0.5, 0.5)))
    return parts
