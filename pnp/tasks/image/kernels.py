"""A user's blur kernel, or grid of kernels, checked."""

from typing import Any

import numpy as np

from pnp.automatic.arrays import numbers
from pnp.errors import InputError
from pnp.tasks.image.kernel_grid import resampled

_LEAST_SUM = 1e-6  # of the sum of magnitudes; less is a derivative's rounding error


def unit_kernel(kernel: Any) -> np.ndarray:
    """The 2-D or 3-D kernel, scaled to sum to 1. Leading axes of length 1 are dropped."""
    psf = numbers(kernel, "kernel").detach().cpu().double().numpy()
    if psf.ndim > 2 and psf.size == np.prod(psf.shape[-2:]):
        psf = psf.reshape(psf.shape[-2:])
    if psf.ndim not in (2, 3) or not psf.sum() > _LEAST_SUM * abs(psf).sum():
        raise InputError(
            f"The kernel must be 2-D or 3-D with a positive sum; it is {psf.shape}, and sums to {psf.sum():g}."
        )
    return psf / psf.sum()


def is_grid(kernel: Any) -> bool:
    """A single row or column with four axes may as well be one kernel for each channel, or a volume's."""
    shape = np.shape(kernel)
    return len(shape) == 4 and min(shape[:2]) > 1


def unit_grid(kernels: Any) -> np.ndarray:
    """(rows, columns, h, w), each kernel scaled to sum to 1. A grid of one is that kernel."""
    grid = numbers(kernels, "grid of kernels").detach().cpu().double().numpy()
    if grid.ndim != 4:
        raise InputError(f"A grid of kernels must be (rows, columns, height, width), not {grid.shape}.")
    sums = grid.sum((2, 3), keepdims=True)
    faulty = np.argwhere(~(sums > _LEAST_SUM * abs(grid).sum((2, 3), keepdims=True)))
    if len(faulty):
        row, column, *_ = faulty[0] + 1
        raise InputError(f"The kernel in row {row} and column {column} of the grid has no positive sum; mend it.")
    grid = grid / sums
    return grid[0, 0] if grid.shape[:2] == (1, 1) else grid


def joined(kernels: list[np.ndarray]) -> np.ndarray:
    """Those that were found for a stack's images, in one size. If any is a grid, all become one."""
    if len(kernels) == 1:
        return kernels[0]
    if grids := [kernel.shape[:2] for kernel in kernels if kernel.ndim == 4]:
        counts = np.max(grids, axis=0)
        kernels = [resampled(np.array(kernel, ndmin=4), counts) for kernel in kernels]
    side = max(kernel.shape[-1] for kernel in kernels)
    margins = [[(0, 0)] * (kernel.ndim - 2) + [((side - kernel.shape[-1]) // 2,) * 2] * 2 for kernel in kernels]
    return np.stack([np.pad(kernel, margin) for kernel, margin in zip(kernels, margins, strict=True)])
