"""What every protocol reports: rows of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pnp.jobs.scores import psnr

Row = dict[str, Any]
Rows = Iterator[Row]


def clipped_psnr(image: np.ndarray, truth: np.ndarray, peak: float = 1.0) -> float:
    """The protocols score an image as it would be saved: between 0 and its peak."""
    return psnr(image.clip(0, peak), truth, peak)


def mean_row(method: str, values: Any, measure: str = "PSNR") -> Row:
    """A row of the quality table, from one value or from one for each image."""
    return {"method": method, "measure": measure, "value": float(np.mean(values))}
