"""The data beyond an open frame, by direct solves.

The margin between two opposite edges is a band that runs right round the periodic scene. Along the band, a circulant
matrix falls apart by frequency, into systems that are only as large as the band is wide.
"""

import torch
from torch import Tensor

from pnp import _openmp
from pnp._devices import for_exact_work
from pnp.operators.mask import Window
from pnp.operators.spectral import filtered, ifft

_WIDEST_BAND = 80  # pixels; the work grows with the cube of this, and beyond it conjugate gradients are faster
_RIDGE = 30  # machine epsilons of the diagonal, so that rounding cannot make a system indefinite


def has_narrow_margins(window: Window) -> bool:
    return all(0 < len(band) <= _WIDEST_BAND for band in window._bands())


def with_margins(data: Tensor, window: Window, response: Tensor) -> Tensor:
    """The (C, H, W) `data` of a frame in their scene, with margins on which the circulant `response` gives 0.

    That is what `unseen_data` iterates towards. The second band's solve disturbs the first near the corners alone,
    and too little for another round to show in the image.
    """
    scene = window.adjoint(data)
    point_response = ifft(response, scene, 2)
    for axis, band in zip((-2, -1), window._bands(), strict=True):
        lines = torch.tensor(band, device=scene.device)
        excess = filtered(scene, response, 2).index_select(axis, lines)
        change = _solved_in_rows(point_response.movedim(axis, -2), excess.movedim(axis, -2))
        scene = scene.index_add(axis, lines, change.movedim(-2, axis), alpha=-1)
    return scene


def _solved_in_rows(point_response: Tensor, rhs: Tensor) -> Tensor:
    """The values in a band of rows, (C, rows, W), that the circulant turns into `rhs` there."""
    _, rows, length = rhs.shape
    lags = torch.arange(1 - rows, rows, device=rhs.device) % len(point_response)
    couplings = for_exact_work(torch.fft.rfft(point_response[lags]).T)
    matrices = couplings.unfold(1, rows, 1).flip(2)  # Toeplitz, one for each frequency
    ridge = _RIDGE * torch.finfo(rhs.dtype).eps * for_exact_work(point_response)[0, 0]
    matrices = matrices + ridge * torch.eye(rows, device=matrices.device)
    spectra = for_exact_work(torch.fft.rfft(rhs).permute(2, 1, 0))
    # Not `solve`: after `set_num_threads`, MKL's batched LU can silently give nonsense.
    with _openmp.alone():  # or it wakes the threads for each small system, which takes fifty times as long
        solution = torch.cholesky_solve(spectra, torch.linalg.cholesky_ex(matrices).L)
    return torch.fft.irfft(solution.to(rhs.device).permute(2, 1, 0), length)
