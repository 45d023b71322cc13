"""Dead-leaves images: sharp edges, thin lines and regular patterns, which photographs of nature lack."""

import numpy as np
from PIL import Image

_OVERSAMPLING = 2  # shapes are drawn larger and reduced, which softens their edges as a lens does
_BACKGROUND_RADII = (1, 1 / 2, 1 / 2, 1 / 3, 1 / 3)  # of the side; these cover the canvas first
_REACH = 1.5  # times its radius; a turned square stays inside this
_REDUCTIONS = (Image.Resampling.BOX, Image.Resampling.BILINEAR, Image.Resampling.BICUBIC)


def dead_leaves(rng: np.random.Generator, palette: np.ndarray, size: int = 192) -> np.ndarray:
    """A (3, size, size) pile of shapes on [0, 1], coloured from the (n, 3) `palette`."""
    side = size * _OVERSAMPLING
    canvas = np.empty((side, side, 3), np.float32)
    canvas[:] = rng.choice(palette)
    # The number of shapes falls as the cube of their radius, which makes the pile alike at every scale.
    smallest = rng.uniform(8, 30)
    radii = np.minimum(smallest / np.sqrt(rng.random(rng.integers(30, 160))), side / 2)
    patterned_share = rng.uniform(0, 0.7)
    for radius in [side * share for share in _BACKGROUND_RADII] + sorted(radii, reverse=True):
        _drop_leaf(rng, canvas, float(radius), palette, patterned_share)

    reduction = rng.choice(_REDUCTIONS)
    planes = [Image.fromarray(canvas[..., colour]).resize((size, size), reduction) for colour in range(3)]
    return np.array(planes).clip(0, 1)


def _drop_leaf(
    rng: np.random.Generator, canvas: np.ndarray, radius: float, palette: np.ndarray, patterned_share: float
) -> None:
    """An ellipse or a rectangle, shaded from one colour towards another."""
    side = len(canvas)
    row, column = (int(place) for place in rng.integers(side, size=2))
    rows = slice(max(0, int(row - _REACH * radius)), min(side, int(row + _REACH * radius)))
    columns = slice(max(0, int(column - _REACH * radius)), min(side, int(column + _REACH * radius)))
    down = np.arange(rows.start, rows.stop, dtype=np.float32)[:, None] - row
    across = np.arange(columns.start, columns.stop, dtype=np.float32) - column

    is_upright = rng.random() >= 0.75  # as much that is built is
    angle = rng.normal(0, 0.03) if is_upright else rng.uniform(0, np.pi)
    cos = float(np.cos(angle))
    sin = float(np.sin(angle))
    u = (down * cos + across * sin) / radius
    v = (across * cos - down * sin) / radius

    is_line = rng.random() < 0.2
    thickness = rng.uniform(0.02, 0.15) if is_line else rng.uniform(0.3, 1)
    if rng.random() < 0.5:
        inside = u**2 + (v / thickness) ** 2 < 1
    else:
        inside = (abs(u) < 1) & (abs(v) < thickness)

    shade = rng.normal(0, 0.1) * u[inside] + rng.normal(0, 0.1) * v[inside]
    if rng.random() < patterned_share:
        shade += _pattern(rng, u[inside], v[inside], radius)
    colour, other = rng.choice(palette, 2)
    canvas[rows, columns][inside] = colour + shade[:, None] * (other - colour)


def _pattern(rng: np.random.Generator, u: np.ndarray, v: np.ndarray, radius: float) -> np.ndarray:
    """Gently bent stripes or a lattice."""
    period = _OVERSAMPLING * float(np.exp(rng.uniform(np.log(2.4), np.log(14))))
    frequency = 2 * np.pi * radius / period
    bend = rng.normal(0, rng.uniform(0, 0.2), 3).tolist()
    wave = np.sin(frequency * (u + bend[0] * v**2 + bend[1] * u * v + bend[2] * u**2))
    if rng.random() < 0.3:
        wave = np.minimum(wave, np.sin(frequency * rng.uniform(0.4, 1) * v))
    return rng.uniform(0.1, 0.6) * np.tanh(rng.uniform(0.7, 3) * wave)
