"""The images of one MRI file. What has to be guessed is guessed once, for all of them."""

from collections.abc import Hashable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pnp.automatic.arrays import rearranged
from pnp.io.formats.cfl import MAP_AXIS
from pnp.io.mri.scan import MriScan
from pnp.jobs.source import Keywords
from pnp.operators import NonUniformFourier
from pnp.solvers import Result
from pnp.tasks.mri import inputs
from pnp.tasks.mri.films import film_numbers, mean_over_time
from pnp.tasks.mri.kspace_layout import Layout, find_layout
from pnp.tasks.mri.task import mri
from pnp.tasks.mri.trajectory import in_cycles

_SURVEYED = 5  # slices; one may be empty, but not this many spread over the scan


class CartesianSeries:
    def __init__(self, scan: MriScan, mask: np.ndarray | None, maps: np.ndarray | None, as_is: bool) -> None:
        self._scan = scan
        self._mask = mask
        self._sides = scan.kspace[0].shape[1:]
        self.shape = scan.image_shape or self._sides
        self._maps = maps
        self._layout = Layout()
        if not as_is:
            count = len(scan.kspace)
            surveyed = np.linspace(0, count, 2 * min(count, _SURVEYED) + 1)[1::2].astype(int)
            items = [self._as_stored(index) for index in surveyed[: 1 if scan.is_volume else None]]
            kspace = torch.stack([item.kspace for item in items])
            given = [item.maps for item in items if item.maps is not None]
            surveyed_maps = torch.stack(given) if given else None
            self._layout = find_layout(kspace, len(self._sides), surveyed_maps, scan.origin_is_known)
        self._films = scan.films or self._films_by_sampling()
        self._mean_of = cache(self._mean_over_time)

    def restore(self, index: int, keywords: Keywords) -> Result:
        item = self._as_stored(index).centred(self._layout)
        kspace = self._without_oversampling(item.kspace)
        if item.maps is not None:
            keywords["maps"] = _middle(item.maps.numpy(), kspace.shape[1:])
        calibration = item.calibration
        if calibration is None and item.maps is None:
            calibration = self._mean_of(self._films[index])
        if calibration is not None:
            keywords["calibration"] = self._without_oversampling(calibration)
        result = mri(kspace, volume=self._scan.is_volume, as_is=True, **keywords)
        return rearranged(result, lambda image: _middle(image, self.shape))

    def baseline(self, index: int) -> np.ndarray:
        """The zero-filled image."""
        kspace = self._as_stored(index).centred(self._layout).kspace.numpy()
        coils = np.fft.ifftn(kspace, axes=range(1, kspace.ndim), norm="ortho")
        return _middle(np.fft.fftshift(np.linalg.norm(coils, axis=0)), self.shape)

    def _films_by_sampling(self) -> list[int]:
        sampled = np.stack([kspace.any(0) for kspace in self._scan.kspace])
        if self._scan.bart_dimensions:  # its last axis is the slowest
            sampled = sampled.reshape(*self._scan.bart_dimensions[:MAP_AXIS:-1], *self._sides)
        return film_numbers(sampled, len(self._sides)).ravel().tolist()

    def _mean_over_time(self, film: Hashable) -> Tensor | None:
        frames = [index for index, each in enumerate(self._films) if each == film]
        return mean_over_time(self._as_stored(index).centred(self._layout).kspace for index in frames)

    def _as_stored(self, index: int) -> inputs.Cartesian:
        maps = None
        if self._maps is not None:
            maps = _padded(self._maps[index], self._sides)
        calibration = None
        if self._scan.calibrations is not None:
            calibration = self._scan.calibrations[index]
        kspace = torch.from_numpy(self._scan.kspace[index])
        return inputs.cartesian(kspace, self._mask, maps, calibration, axes=len(self._sides))

    def _without_oversampling(self, kspace: Tensor) -> np.ndarray:
        """Whole readouts can be cut to the field of view beforehand, which halves the work."""
        axis = self._scan.readout_axis
        length = self.shape[axis]
        readouts = np.moveaxis(kspace.numpy(), axis, -1)
        sampled = np.asarray(readouts.any(0))
        covered = np.flatnonzero(sampled.reshape(-1, sampled.shape[-1]).any(0))
        if length == readouts.shape[-1] or not len(covered):
            return kspace.numpy()
        if not sampled[sampled.any(-1)][:, covered[0] : covered[-1] + 1].all():
            return kspace.numpy()

        profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(readouts, -1), norm="ortho"), -1)
        cut = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(_middle(profiles, (length,)), -1), norm="ortho"), -1)
        # What an asymmetric echo did not measure must stay empty.
        places = (np.arange(length) - length // 2) * readouts.shape[-1] / length + readouts.shape[-1] // 2
        cut[..., (places < covered[0]) | (places > covered[-1])] = 0
        return np.moveaxis(cut, -1, axis)


class TrajectorySeries:
    def __init__(self, scan: MriScan, mask: np.ndarray | None, maps: np.ndarray | None, size: int | None) -> None:
        assert scan.trajectories is not None
        self._scan = scan
        self._trajectories = scan.trajectories
        self._mask = mask
        self._maps = maps
        given = size or scan.image_shape or (None if maps is None else maps.shape[2:])
        furthest = max(scan.trajectories, key=lambda points: abs(points).max())
        self.shape = in_cycles(furthest, given)[1]
        if scan.spacing and scan.image_shape:  # the field of view is kept, whatever the size
            dz, dy, dx = scan.spacing
            scan.spacing = (dz, dy * scan.image_shape[0] / self.shape[0], dx * scan.image_shape[1] / self.shape[1])

    def restore(self, index: int, keywords: Keywords) -> Result:
        if self._maps is not None:
            keywords["maps"] = self._maps[index]
        trajectory = self._trajectories[index]
        return mri(self._scan.kspace[index], self._mask, trajectory=trajectory, size=self.shape, **keywords)

    def baseline(self, index: int) -> np.ndarray:
        """The gridded image."""
        kspace = torch.from_numpy(self._scan.kspace[index])
        scans = inputs.on_trajectory(kspace, self._mask, None, self._trajectories[index], self.shape)
        scan = scans.item((), scans.kspace)
        return np.linalg.norm(NonUniformFourier(scan.points, scan.shape).first_guess(scan.kspace).numpy(), axis=0)


def _window(outer: tuple[int, ...], inner: tuple[int, ...]) -> tuple:
    """Where the last axes of `outer` hold `inner`, with the origins of both at ``size // 2``."""
    starts = [side // 2 - length // 2 for side, length in zip(outer[-len(inner) :], inner, strict=True)]
    return (..., *(slice(start, start + length) for start, length in zip(starts, inner, strict=True)))


def _middle(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return images[_window(images.shape, shape)]


def _padded(maps: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """Maps may be of the cropped image."""
    padded = np.zeros((len(maps), *sides), maps.dtype)
    padded[_window(sides, maps.shape[1:])] = maps
    return padded
