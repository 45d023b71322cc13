"""Pages, tables and charts. Their flat ground and regular spacing can pass for JPEG's blocks."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from lab.training.dice import chance, log_uniform, one_of, uniform


def drawn(side: int) -> Tensor:
    """(3, side, side)."""
    ground = one_of([255, 0, round(uniform(180, 255))], [2, 1, 2])
    page = Image.new("RGB", (side, side), (ground,) * 3)
    pen = ImageDraw.Draw(page)
    for _ in range(round(uniform(1, 2.4))):
        one_of([_lines_of_print, _rules, _shapes], [3, 1, 1])(pen, side, _ink(ground))
    return torch.from_numpy(np.array(page)).permute(2, 0, 1) / 255


def _ink(ground: int) -> tuple[int, ...]:
    if chance(0.3):
        return tuple(torch.randint(256, (3,)).tolist())
    return (round(abs(255 * (ground < 128) - uniform(0, 60))),) * 3


def _pitch(least: float) -> int:
    pitch = round(least * uniform(1, 2))
    return 8 * max(1, round(pitch / 8)) if chance(0.4) else pitch


def _lines_of_print(pen: ImageDraw.ImageDraw, side: int, ink: tuple[int, ...]) -> None:
    height = round(log_uniform(8, 28))
    font = ImageFont.load_default(height)
    pen.fontmode = "1" if chance(0.15) else "L"
    letters = 3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 25 * " "
    repeats = chance(0.3)
    left = round(uniform(-height, height))
    line = ""
    for top in range(-round(uniform(0, height)), side, _pitch(height)):
        if not (repeats and line):
            line = "".join(letters[index] for index in torch.randint(len(letters), (2 * side // height + 2,)))
        pen.text((left, top), line, fill=ink, font=font)


def _rules(pen: ImageDraw.ImageDraw, side: int, ink: tuple[int, ...]) -> None:
    width = round(log_uniform(1, 8))
    first = round(uniform(0, 8))
    for place in range(first, side, _pitch(2 * width + 2)):
        pen.rectangle((0, place, side, place + width - 1), fill=ink)
    if chance(0.6):
        for place in range(first, side, _pitch(2 * width + 6)):
            pen.rectangle((place, 0, place + width - 1, side), fill=ink)


def _shapes(pen: ImageDraw.ImageDraw, side: int, ink: tuple[int, ...]) -> None:
    for _ in range(round(log_uniform(2, 20))):
        left, top = (side * torch.rand(2)).tolist()
        box = (left, top, left + log_uniform(3, side), top + log_uniform(3, side))
        fill = tuple(torch.randint(256, (3,)).tolist()) if chance(0.6) else None
        one_of([pen.rectangle, pen.ellipse])(box, fill=fill, outline=ink)
