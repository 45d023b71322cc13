"""Dead-leaves images: sharp edges, thin lines and regular patterns, which photographs of nature lack."""

import numpy as np
from PIL import Image

_OVERSAMPLING = 2


def dead_leaves(rng: np.random.Generator, palette: np.ndarray, size: int = 192) -> np.ndarray:
    """A (3, size, size) pile of shapes on [0, 1], coloured from the (n, 3) `palette`."""
    side = size * _OVERSAMPLING
    canvas = np.empty((side, side, 3), np.float32)
    canvas[:] = rng.choice(palette)
    radii = np.sort(np.minimum(rng.uniform(8, 30) / np.sqrt(rng.random(rng.integers(30, 160))), side / 2))[::-1]
    patterned = rng.uniform(0, 0.7)
    for radius in (side, side / 2, side / 2, side / 3, side / 3, *radii):
        centre = rng.integers(side, size=2)
        window = tuple(slice(max(0, int(c - 1.5 * radius)), min(side, int(c + 1.5 * radius))) for c in centre)
        rows, columns = (
            np.arange(s.start, s.stop, dtype=np.float32) - int(c) for s, c in zip(window, centre, strict=True)
        )
        angle = rng.uniform(0, np.pi) if rng.random() < 0.75 else rng.normal(0, 0.03)
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        u = (rows[:, None] * cos + columns * sin) / float(radius)
        v = (columns * cos - rows[:, None] * sin) / float(radius)
        thickness = rng.uniform(0.02, 0.15) if rng.random() < 0.2 else rng.uniform(0.3, 1)
        inside = u**2 + (v / thickness) ** 2 < 1 if rng.random() < 0.5 else (abs(u) < 1) & (abs(v) < thickness)
        u, v = u[inside], v[inside]
        mix = rng.normal(0, 0.1) * u + rng.normal(0, 0.1) * v
        if rng.random() < patterned:
            mix += _pattern(rng, u, v, float(radius))
        base, other = rng.choice(palette, 2)
        canvas[window][inside] = base + mix[:, None] * (other - base)
    blur = rng.choice([Image.Resampling.BOX, Image.Resampling.BILINEAR, Image.Resampling.BICUBIC])
    return np.array([Image.fromarray(canvas[..., c]).resize((size, size), blur) for c in range(3)]).clip(0, 1)


def _pattern(rng: np.random.Generator, u: np.ndarray, v: np.ndarray, radius: float) -> np.ndarray:
    """Gently bent stripes or a lattice."""
    frequency = 2 * np.pi * radius / (_OVERSAMPLING * float(np.exp(rng.uniform(np.log(2.4), np.log(14)))))
    bend = [float(b) for b in rng.normal(0, rng.uniform(0, 0.2), 3)]
    wave = np.sin(frequency * (u + bend[0] * v**2 + bend[1] * u * v + bend[2] * u**2))
    if rng.random() < 0.3:
        wave = np.minimum(wave, np.sin(frequency * rng.uniform(0.4, 1) * v))
    return rng.uniform(0.1, 0.6) * np.tanh(rng.uniform(0.7, 3) * wave)
