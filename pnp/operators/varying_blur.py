"""Blur that varies over the frame: y = Σ wᵢ·(kᵢ ∗ x). Each convolution covers only the box where its wᵢ is not 0."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import as_tensor, constant
from pnp.errors import InputError
from pnp.operators.base import Identity, Operator
from pnp.operators.blur import Blur, checked_kernel, fast_size
from pnp.operators.cache import cached_like, derived_from
from pnp.operators.spectral import fft, filtered, ifft, transfer_function

_TAIL = 12  # pixels beyond the kernel's side, which an inverse filter is given to die away


class _Piece(NamedTuple):
    """The box in which one kernel has a share of the blur."""

    kernel: int  # its index, row by row
    top: int
    left: int
    down: np.ndarray  # its share is the product of these two
    across: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.down), len(self.across)


class VaryingBlur(Operator):
    """A blur that differs from place to place, as under a camera's roll or towards the corners of a lens.

    Each pixel of the data has its own kernel, which is interpolated bilinearly between the four nearest of a grid.

    Parameters
    ----------
    kernels : array_like
        (rows, columns, h, w): the point spread functions at evenly spaced places, the outermost of which are the
        data's corners. A single row or column holds for the whole height or width. Each is centred at index
        ``size // 2``. A tensor may require a gradient, and may be updated in place.
    shape : sequence of int
        Of the scene, in pixels.
    boundary : {"periodic", "open"}
        As for `Blur`.

    References
    ----------
    Nagy and O'Leary, "Restoring images degraded by spatially variant blur", SIAM J. Scientific Computing, 1998.

    Examples
    --------
    >>> kernels = torch.tensor([[[[0.0, 1, 0]], [[0.5, 0, 0.5]]]])  # sharp on the left, and doubled on the right
    >>> VaryingBlur(kernels, (1, 5))(torch.tensor([[0.0, 8, 0, 0, 0]]))
    tensor([[0., 6., 2., 0., 0.]])
    """

    exact_adjoint = True

    def __init__(self, kernels: Any, shape: Sequence[int], boundary: str = "periodic") -> None:
        self.shape = tuple(shape)
        self.kernels = as_tensor(kernels)
        if self.kernels.ndim != 4 or len(self.shape) != 2:
            raise InputError(
                "A varying blur takes kernels of (rows, columns, h, w) and a 2-D scene, "
                f"not {tuple(self.kernels.shape)} and {self.shape}."
            )
        checked_kernel(self.kernels.flatten(0, 2), self.shape)
        self._window, _ = Blur(np.ones(self.kernels.shape[2:]), self.shape, boundary).factors()
        self.out_shape = self._window.out_shape
        starts = [(side - 1) // 2 if boundary == "open" else 0 for side in self.kernels.shape[2:]]
        rows, columns = (np.arange(side) - start for side, start in zip(self.shape, starts, strict=True))
        self._pieces = _pieces(self.kernels.shape[:2], self.out_shape, rows, columns)

    @classmethod
    def of_part(cls, kernels: Any, frame: Sequence[int], rows: np.ndarray, columns: np.ndarray) -> "VaryingBlur":
        """The periodic blur of a part of a frame, such as a tile.

        Parameters
        ----------
        kernels : array_like
            The grid, which spans the whole frame.
        frame : sequence of int
            Its height and width, in pixels.
        rows, columns : ndarray
            Where in the frame those of the part lie. Beyond it, they have the blur of its edge.

        Returns
        -------
        VaryingBlur
            For a scene of ``(len(rows), len(columns))``.

        Examples
        --------
        >>> VaryingBlur.of_part(np.ones((3, 3, 5, 5)), (90, 90), np.arange(40, 60), np.arange(30)).shape
        (20, 30)
        """
        blur = cls(kernels, (len(rows), len(columns)))
        blur._pieces = _pieces(blur.kernels.shape[:2], frame, rows, columns)
        return blur

    def first_guess(self, y: Tensor) -> Tensor:
        return self._window.first_guess(Blur(self._listed(y).mean(0), y.shape[-2:]).first_guess(y))

    @derived_from("kernels")
    def normal_spectrum(self, like: Tensor) -> Tensor:
        # The kernels' mean autocorrelation, which is small, has their mean power as its spectrum.
        lags = tuple(2 * side - 1 for side in self.kernels.shape[-2:])
        spectra = torch.fft.rfft2(self._listed(like), lags)
        correlation = torch.fft.irfft2((spectra.real**2 + spectra.imag**2).mean(0), lags)
        centre = [side // 2 for side in lags]
        centred = correlation.roll(centre, (0, 1))
        return transfer_function(centred, centre, self.shape, like).real.clamp_min(0)

    def wiener(self, data: Tensor, penalty: Callable[[tuple[int, ...]], Tensor | float]) -> Tensor:
        """Nearly (AᴴA + ρ)⁻¹Aᴴ·data, if neighbouring kernels are alike: each share of the data gets its own filter.

        Parameters
        ----------
        data : Tensor
            Of shape (..., *out_shape).
        penalty : callable
            Gives ρ, or its eigenvalues, for a box of any shape.

        Returns
        -------
        Tensor
            Of shape (..., *shape).

        Examples
        --------
        >>> VaryingBlur(np.ones((2, 2, 1, 1)), (1, 2)).wiener(torch.ones(1, 2), lambda shape: 1.0)
        tensor([[0.5000, 0.5000]])
        """
        margins = tuple(side // 2 + _TAIL for side in self.kernels.shape[-2:])
        filters = []
        for piece, transfer in zip(self._pieces, self._wide_transfers(data), strict=True):
            power = transfer.real**2 + transfer.imag**2
            filters.append(transfer.conj() / (power + penalty(_box(piece, margins))))
        return self._spread(self._window.adjoint(data), filters, margins)

    def _forward(self, x: Tensor) -> Tensor:
        margins = self._reach()
        wrapped = x
        for axis, margin in zip((-2, -1), margins, strict=True):
            wrapped = wrapped.index_select(axis, _wrapping(x.shape[axis], margin, x))
        blurred = torch.zeros_like(x)
        for piece, shares, transfer in zip(self._pieces, self._shares(x), self._transfers(x), strict=True):
            part = _padded(_part(wrapped, piece, margins), _box(piece, margins))
            part = filtered(part, transfer, 2).narrow(-2, margins[0], len(shares))
            _part(blurred, piece).addcmul_(part.narrow(-1, margins[1], shares.shape[1]), shares)
        return self._window(blurred)

    def _adjoint(self, y: Tensor) -> Tensor:
        filters = [transfer.conj() for transfer in self._transfers(y)]
        return self._spread(self._window.adjoint(y), filters, self._reach())

    def _spread(self, y: Tensor, filters: Sequence[Tensor], margins: tuple[int, ...]) -> Tensor:
        """Σ fᵢ ∗ (wᵢ·y), for filters that reach no further than the margins."""
        height, width = self.shape
        total = y.new_zeros(*y.shape[:-2], height + 2 * margins[0], width + 2 * margins[1])
        for piece, shares, response in zip(self._pieces, self._shares(y), filters, strict=True):
            part = _padded(_part(y, piece) * shares, _box(piece, margins), margins)
            part = ifft(fft(part, 2) * response, part, 2)
            target = _part(total, piece, margins)
            target.add_(part.narrow(-2, 0, target.shape[-2]).narrow(-1, 0, target.shape[-1]))
        for axis, side, margin in zip((-2, -1), self.shape, margins, strict=True):
            folded = torch.zeros_like(total.narrow(axis, 0, side))
            total = folded.index_add(axis, _wrapping(side, margin, y), total)
        return total

    def _factors(self) -> tuple[Operator, Operator]:
        periodic = copy.copy(self)  # shares the cached transfer functions
        periodic._window = Identity(self.shape)
        periodic.out_shape = self.shape
        return self._window, periodic

    def _spectrum_behind_selection(self, like: Tensor) -> Tensor:
        return self.normal_spectrum(like)

    def _reach(self) -> tuple[int, ...]:
        return tuple(side // 2 for side in self.kernels.shape[-2:])

    def _listed(self, like: Tensor) -> Tensor:
        return constant(self.kernels, like).flatten(0, -3)

    @cached_like
    def _shares(self, like: Tensor) -> list[Tensor]:
        return [constant(piece.down, like).unsqueeze(1) * constant(piece.across, like) for piece in self._pieces]

    @derived_from("kernels")
    def _transfers(self, like: Tensor) -> list[Tensor]:
        return self._transfers_within(self._reach(), like)

    @derived_from("kernels")
    def _wide_transfers(self, like: Tensor) -> list[Tensor]:
        return self._transfers_within(tuple(reach + _TAIL for reach in self._reach()), like)

    def _transfers_within(self, margins: tuple[int, ...], like: Tensor) -> list[Tensor]:
        kernels = self._listed(like)
        return [
            transfer_function(kernels.select(0, piece.kernel), self._reach(), _box(piece, margins), like)
            for piece in self._pieces
        ]


def typical_kernel(kernels: np.ndarray) -> np.ndarray:
    """The kernel that stands for a grid, where only one can be taken.

    Parameters
    ----------
    kernels : ndarray
        (..., h, w).

    Returns
    -------
    ndarray
        Of those that blur at all, the one of median power.
    """
    listed = kernels.reshape(-1, *kernels.shape[-2:])
    blurs = np.count_nonzero(listed, axis=(1, 2)) > 1
    if blurs.any():
        listed = listed[blurs]
    return listed[np.argsort((listed**2).sum((1, 2)))[len(listed) // 2]]


def _pieces(grid: Sequence[int], frame: Sequence[int], rows: np.ndarray, columns: np.ndarray) -> list[_Piece]:
    down, across = (
        _tents(np.interp(pixels, (0, max(side - 1, 1)), (0, count - 1)))
        for pixels, side, count in zip((rows, columns), frame, grid, strict=True)
    )
    return [
        _Piece(row * grid[1] + column, top, left, shares_down, shares_across)
        for row, top, shares_down in down
        for column, left, shares_across in across
    ]


def _tents(places: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
    """Along one axis, whose pixels lie at these fractional indices: each kernel, its first pixel and its shares."""
    tents = []
    for index in range(int(places.min()), int(np.ceil(places.max())) + 1):
        shares = (1 - abs(places - index)).clip(0)
        used = np.flatnonzero(shares)
        if len(used):
            tents.append((index, int(used[0]), shares[used[0] : used[-1] + 1]))
    return tents


def _wrapping(side: int, margin: int, like: Tensor) -> Tensor:
    return torch.arange(-margin, side + margin, device=like.device) % side


def _box(piece: _Piece, margins: tuple[int, ...]) -> tuple[int, ...]:
    """The size of its FFT."""
    return tuple(fast_size(side + 2 * margin, 2) for side, margin in zip(piece.shape, margins, strict=True))


def _part(image: Tensor, piece: _Piece, margins: tuple[int, ...] = (0, 0)) -> Tensor:
    """A view of the piece and its margins, in an image that has such margins itself."""
    height, width = (side + 2 * margin for side, margin in zip(piece.shape, margins, strict=True))
    return image.narrow(-2, piece.top, height).narrow(-1, piece.left, width)


def _padded(part: Tensor, box: tuple[int, ...], before: tuple[int, ...] = (0, 0)) -> Tensor:
    below, right = (size - side - start for size, side, start in zip(box, part.shape[-2:], before, strict=True))
    return F.pad(part, (before[1], right, before[0], below))
