"""Medians over a short window. Whole lines are sorted against each other, which the compiler can vectorise."""

import numpy as np

from pnp.native import serial


@serial
def running_median(padded: np.ndarray, medians: np.ndarray) -> None:
    """Give each value of `medians` the median of its window along the row.

    Parameters
    ----------
    padded : ndarray
        (rows, length + width − 1), for an odd width.
    medians : ndarray
        (rows, length); changed in place.
    """
    rows, length = medians.shape
    width = padded.shape[1] - length + 1
    least = np.empty((width // 2 + 1, length), padded.dtype)  # the lower half of each window so far, in order
    carried = np.empty(length, padded.dtype)
    for row in range(rows):
        least[:] = np.inf
        for shift in range(width):
            line = padded[row, shift : shift + length]
            for index in range(length):
                carried[index] = line[index]
            for rank in range(min(shift + 1, len(least))):
                held = least[rank]
                for index in range(length):
                    one = held[index]
                    other = carried[index]
                    held[index] = one if one < other else other
                    carried[index] = other if one < other else one
        for index in range(length):
            medians[row, index] = least[-1, index]
