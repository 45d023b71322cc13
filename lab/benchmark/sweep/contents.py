"""What the problems show. Each function gives a square image on [0, 1], with any colours last."""

import string
from collections.abc import Callable

import numpy as np
import skimage.data
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

_PHOTOGRAPHS = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel", "moon", "rocket")


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def photograph(rng: Generator, side: int) -> np.ndarray:
    """Reduced, so that little of its own noise is left."""
    picture = Image.fromarray(getattr(skimage.data, rng.choice(_PHOTOGRAPHS))())
    if rng.random() < 0.3:
        picture = picture.convert("L")
    extent = min(2 * side, *picture.size)
    left, top = (int(rng.integers(length - extent + 1)) for length in picture.size)
    crop = picture.resize((side, side), Image.Resampling.LANCZOS, (left, top, left + extent, top + extent))
    return np.asarray(crop) / 255


def printed(rng: Generator, side: int) -> np.ndarray:
    height = round(log_uniform(rng, 9, 24))
    page = Image.new("L", (side, side), 255)
    pen = ImageDraw.Draw(page)
    letters = list(string.ascii_lowercase + string.digits + 7 * " ")
    for top in range(0, side, round(height * rng.uniform(1.1, 1.8))):
        pen.text((2, top), "".join(rng.choice(letters, side // 3)), fill=0, font=ImageFont.load_default(height))
    return np.asarray(page) / 255


def line_art(rng: Generator, side: int) -> np.ndarray:
    oversampling = int(rng.choice([1, 3]))
    large = side * oversampling
    page = Image.new("L", (large, large), 255)
    pen = ImageDraw.Draw(page)
    for _ in range(round(log_uniform(rng, 1, 40))):
        width = oversampling * int(rng.integers(1, 3))
        ends = rng.uniform(0, large, (2, 2))
        if rng.random() < 0.7:
            pen.line(ends.ravel().tolist(), fill=0, width=width)
        else:
            pen.ellipse(np.sort(ends, axis=0).ravel().tolist(), outline=0, width=width)
    drawing = np.asarray(page.reduce(oversampling)) / 255
    return drawing if rng.random() < 0.7 else 1 - drawing


def code(rng: Generator, side: int) -> np.ndarray:
    """A square code or a bar code, with or without a white margin."""
    module = int(rng.integers(1, 6))
    margin = int(rng.choice([0, 8, 16]))
    inner = side - 2 * margin
    rows = inner if rng.random() < 0.7 else 1
    bits = rng.integers(0, 2, (rows, inner)).repeat(module, 0).repeat(module, 1)
    modules = np.broadcast_to(bits[:rows, :inner], (inner, inner))
    return np.pad(modules.astype(float), margin, constant_values=1)


def lattice(rng: Generator, side: int) -> np.ndarray:
    rows, columns = np.indices((side, side))
    directions = int(rng.integers(1, 4))
    angles = rng.choice([0, rng.uniform(0, np.pi)], p=[0.2, 0.8]) + np.arange(directions) * np.pi / directions
    frequency = 2 * np.pi / log_uniform(rng, 2.5, 16)
    waves = np.mean([np.cos(frequency * (columns * np.cos(a) + rows * np.sin(a))) for a in angles], axis=0)
    return 0.5 + rng.uniform(0.2, 0.5) * waves


def fringes(rng: Generator, side: int) -> np.ndarray:
    phase = smooth_field(rng, side)
    steepest = np.hypot(*np.gradient(phase)).max()
    return 0.5 + rng.uniform(0.2, 0.5) * np.cos(phase / steepest * 2 * np.pi / log_uniform(rng, 3, 10))


def spots(rng: Generator, side: int) -> np.ndarray:
    """Stars or beads."""
    count = round(log_uniform(rng, 5, 300))
    points = np.zeros((side, side))
    points[*rng.integers(side, size=(2, count))] = rng.lognormal(0, 0.8, count)
    light = ndimage.gaussian_filter(points, rng.uniform(0.6, 2))
    return 0.03 + 0.97 * light / light.max()


def phantom(rng: Generator, side: int) -> np.ndarray:
    rows, columns = np.indices((side, side)) / side - 0.5
    image = 0.4 * (np.hypot(rows, 1.2 * columns) < 0.45)
    for _ in range(rng.integers(3, 12)):
        row, column = rng.uniform(-0.25, 0.25, 2)
        height, width = rng.uniform(0.01, 0.15, 2)
        image += rng.uniform(-0.2, 0.4) * (np.hypot((rows - row) / height, (columns - column) / width) < 1)
    return ndimage.gaussian_filter(image.clip(0, 1), rng.uniform(0, 0.8))


def smooth_field(rng: Generator, side: int) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), log_uniform(rng, 4, 30))
    return (field - field.min()) / np.ptp(field)


CONTENTS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "photograph": photograph,
    "print": printed,
    "line art": line_art,
    "code": code,
    "lattice": lattice,
    "fringes": fringes,
    "spots": spots,
    "phantom": phantom,
    "smooth field": smooth_field,
    "masked": photograph,  # the problem sets all but a disc of it to 0, after the noise
}
