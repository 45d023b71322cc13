"""Joseph's projector in plain torch, and its twin that calls the Numba loops."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from pnp._tensors import constant
from pnp.operators.geometry import Rays

_BORDER = 2
_CHUNK = 2**22  # interpolations held at once


class _Set(NamedTuple):
    transposed: bool
    shape: tuple[int, ...]  # of the image as these rays see it
    places: Tensor
    offset: Tensor
    slope: Tensor
    length: Tensor  # of the ray within one row


class TorchProjector:
    def __init__(self, rays: list[Rays], shape: tuple[int, ...], out_shape: tuple[int, ...], like: Tensor) -> None:
        self.shape, self.out_shape, self.sets = shape, out_shape, []
        for transposed, index, offset, slope, _ in rays:
            numbers = (constant(part, like) for part in (offset + _BORDER, slope, np.hypot(1, slope)))
            seen = shape[::-1] if transposed else shape
            self.sets.append(_Set(transposed, seen, torch.from_numpy(index).to(like.device), *numbers))

    def forward(self, x: Tensor) -> Tensor:
        images = x.reshape(-1, *self.shape)
        y = x.new_empty(len(images), self.out_shape[0] * self.out_shape[1])
        for k, rays in enumerate(self.sets):
            bordered = F.pad(images.mT if rays.transposed else images, (_BORDER, _BORDER))
            y.index_copy_(1, rays.places, self._sums(bordered, k) * rays.length)
        return y.reshape(x.shape[:-2] + self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        flat = y.reshape(-1, self.out_shape[0] * self.out_shape[1])
        x = y.new_zeros(len(flat), *self.shape)
        for k, rays in enumerate(self.sets):
            bordered = y.new_zeros(len(flat), rays.shape[0], rays.shape[1] + 2 * _BORDER)
            self._smear(bordered, k, flat.index_select(1, rays.places) * rays.length)
            images = bordered.narrow(2, _BORDER, rays.shape[1])
            x += images.mT if rays.transposed else images
        return x.reshape(y.shape[:-2] + self.shape)

    def _crossings(self, k: int, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For some rays at a time, the flat pixel to the left of each crossing, and the way to the next."""
        rays = self.sets[k]
        width, rows = rays.shape[1] + 2 * _BORDER, torch.arange(rays.shape[0], device=rays.places.device)
        size = max(1, _CHUNK // (count * len(rows)))
        for offset, slope in zip(rays.offset.split(size), rays.slope.split(size), strict=True):
            position = (offset.unsqueeze(1) + slope.unsqueeze(1) * rows).clamp(0, width - 2)
            yield (position.long() + rows * width).flatten(), position.frac()

    def _sums(self, bordered: Tensor, k: int) -> Tensor:
        flat, sums = bordered.flatten(1), []
        for pixel, fraction in self._crossings(k, len(flat)):
            left, right = (flat.index_select(1, pixel + side).view(-1, *fraction.shape) for side in (0, 1))
            sums.append(left.lerp(right, fraction).sum(-1))
        return torch.cat(sums, 1)

    def _smear(self, bordered: Tensor, k: int, values: Tensor) -> None:
        flat, done = bordered.flatten(1), 0
        for pixel, fraction in self._crossings(k, len(flat)):
            part = values.narrow(1, done, len(fraction)).unsqueeze(2)
            flat.index_add_(1, pixel, (part * (1 - fraction)).flatten(1))
            flat.index_add_(1, pixel + 1, (part * fraction).flatten(1))
            done += len(fraction)


class NativeProjector(TorchProjector):
    def __init__(self, rays: list[Rays], shape: tuple[int, ...], out_shape: tuple[int, ...], like: Tensor) -> None:
        from pnp import native  # Numba is slow to import, and most commands never need it
        from pnp.native import radon

        super().__init__(rays, shape, out_shape, like)
        self._threads, self._loops, self._tables = native.use_threads, radon, []
        for source, part in zip(rays, self.sets, strict=True):
            offset, slope = part.offset.numpy(), part.slope.numpy()
            rows, columns = part.shape
            self._tables.append((offset, slope, radon.spans(offset, slope, source.starts, rows, columns, _BORDER)))

    def _sums(self, bordered: Tensor, k: int) -> Tensor:
        self._threads(torch.get_num_threads())
        sums = bordered.new_zeros(len(bordered), len(self.sets[k].places))
        for image, out in zip(bordered.contiguous().numpy(), sums.numpy(), strict=True):
            self._loops.project(image, *self._tables[k], out)
        return sums

    def _smear(self, bordered: Tensor, k: int, values: Tensor) -> None:
        self._threads(torch.get_num_threads())
        for image, sums in zip(bordered.numpy(), values.numpy(), strict=True):
            self._loops.back_project(image, *self._tables[k], sums)
