"""What every protocol reports: rows of a table."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pnp.jobs.scores import psnr

Row = dict[str, Any]
Rows = Iterator[Row]

LEAST_GAIN = 1e-4  # dB; on exact data, ever lower weights gain ever less


def clipped_psnr(image: np.ndarray, truth: np.ndarray, peak: float = 1.0) -> float:
    """The protocols score an image as it would be saved: between 0 and its peak."""
    return psnr(image.clip(0, peak), truth, peak)


def mean_row(method: str, values: Any, measure: str = "PSNR") -> Row:
    """A row of the quality table, from one value or from one for each image."""
    return {"method": method, "measure": measure, "value": float(np.mean(values))}


def loss_against_search(restore: Callable[..., Any], truth: np.ndarray) -> float:
    """`strength` goes up by factors of √2 while that helps, and then down likewise."""
    automatic = clipped_psnr(restore().image, truth)
    best = automatic
    for factor in (2**0.5, 2**-0.5):
        strength = factor
        while True:
            score = clipped_psnr(restore(strength=strength).image, truth)
            if not score > best + LEAST_GAIN:
                break
            best = score
            strength *= factor
    return best - automatic
