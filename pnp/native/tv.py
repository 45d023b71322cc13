"""The TV half of an ADMM iteration in two passes. Images are (items, C, Z, H, W); differences add an axis after C."""

import numpy as np
from numba import prange

from pnp.native import serial, threaded


@serial
def _relaxed_row(
    x: np.ndarray, axis: int, k: int, i: int, gain: float, keep: float, z: np.ndarray, v: np.ndarray
) -> None:
    """v += gain·(forward difference of row (k, i) of x) + keep·z."""
    here, last = x[k, i], x.shape[2] - 1
    if axis == 2:
        for j in range(last):
            v[j] += gain * (here[j + 1] - here[j]) + keep * z[j]
        v[last] += gain * (here[0] - here[last]) + keep * z[last]
    else:
        ahead = x[(k + 1) % x.shape[0], i] if axis == 0 else x[k, (i + 1) % x.shape[1]]
        for j in range(last + 1):
            v[j] += gain * (ahead[j] - here[j]) + keep * z[j]


@threaded
def shrink_differences(
    x: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
    thresholds: np.ndarray,
    gains: np.ndarray,
    keep: float,
    periodic: bool,
    new_z: np.ndarray,
    new_u: np.ndarray,
) -> None:
    """With v = gains·∇x + keep·z + u: new_z = isotropic shrinkage of v, and new_u = v − new_z."""
    items, channels, directions, depth, height, width = z.shape
    for task in prange(items * depth * height):
        b, k, i = np.int64(task) // (depth * height), np.int64(task) // height % depth, np.int64(task) % height
        share = np.zeros(width, thresholds.dtype)
        for c in range(channels):
            for d in range(directions):
                axis, v, free = d + 3 - directions, new_u[b, c, d, k, i], new_z[b, c, d, k, i]
                for j in range(width):
                    v[j], free[j] = u[b, c, d, k, i, j], 0
                _relaxed_row(x[b, c], axis, k, i, gains[d], keep, z[b, c, d, k, i], v)
                if not periodic:  # a difference that wraps around costs nothing, so it passes unshrunk
                    wraps = (axis == 0 and k == depth - 1) or (axis == 1 and i == height - 1)
                    for j in range(0 if wraps else width - (axis == 2), width):
                        free[j], v[j] = v[j], 0
                for j in range(width):
                    share[j] += v[j].real * v[j].real + v[j].imag * v[j].imag
        threshold = thresholds[b]
        least = threshold * threshold + np.finfo(thresholds.dtype).tiny
        for j in range(width):
            share[j] = threshold / np.sqrt(max(share[j], least))
        for c in range(channels):
            for d in range(directions):
                v, free = new_u[b, c, d, k, i], new_z[b, c, d, k, i]
                for j in range(width):
                    free[j] += v[j] - v[j] * share[j]
                    v[j] *= share[j]


@threaded
def pull(z: np.ndarray, u: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """out = ∇ᴴ(z − u), each direction times its gain."""
    items, channels, directions, depth, height, width = z.shape
    for task in prange(items * channels * depth * height):
        plane, i = np.int64(task) // height, np.int64(task) % height
        b, c, k = plane // (channels * depth), plane // depth % channels, plane % depth
        row, zs, us, gain = out[b, c, k, i], z[b, c, directions - 1, k, i], u[b, c, directions - 1, k, i], gains[-1]
        row[0] = gain * (zs[width - 1] - us[width - 1] - zs[0] + us[0])
        for j in range(width - 1):
            row[j + 1] = gain * (zs[j] - us[j] - zs[j + 1] + us[j + 1])
        for d in range(directions - 1):
            kk, ii = ((k - 1) % depth, i) if d + 3 - directions == 0 else (k, (i - 1) % height)
            zs, us, z_behind, u_behind = z[b, c, d, k, i], u[b, c, d, k, i], z[b, c, d, kk, ii], u[b, c, d, kk, ii]
            gain = gains[d]
            for j in range(width):
                row[j] += gain * (z_behind[j] - u_behind[j] - zs[j] + us[j])
