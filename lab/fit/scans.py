"""Simulated CT and MRI scans, of objects made from ellipses and from training photographs."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import pnp
from lab.benchmark.trajectories import golden_spokes, sampled
from lab.fit.photos import Photos, Problem, task_image
from pnp.operators import Radon
from pnp.operators.fourier import from_kspace, to_kspace

_SIDE = 128
_DENSE_SIDE = 256
_THICKEST = 2  # line integral
_FINER = 2  # the data come from a grid this much finer, so that the model is not exact
_ELLIPSES = 14
_SOURCE_BLUR = 0.8  # of a CT scanner, in the finer grid's pixels


def _object(photos: Photos, textured: bool, side: int = _FINER * _SIDE) -> np.ndarray:
    """A body in air on the finer grid: of a few materials, or with a photograph's detail as its tissue."""
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    body = np.hypot(rows / 0.88, columns / photos.rng.uniform(0.65, 0.88)) < 1
    if textured:
        return (body * (0.2 + 0.8 * photos.grey(side))).astype(np.float32)
    image = np.full((side, side), 0.5)
    for _ in range(_ELLIPSES):
        angle = photos.rng.uniform(0, np.pi)
        middle = photos.rng.uniform(-0.6, 0.6, 2)
        radii = np.exp(photos.rng.uniform(-3.5, -1, 2))
        along = (rows - middle[0]) * np.cos(angle) + (columns - middle[1]) * np.sin(angle)
        across = (columns - middle[1]) * np.cos(angle) - (rows - middle[0]) * np.sin(angle)
        image[np.hypot(along / radii[0], across / radii[1]) < 1] = photos.rng.uniform(0, 1)
    return (body * image).astype(np.float32)


def _binned(image: np.ndarray) -> np.ndarray:
    side = len(image) // _FINER
    return image.reshape(side, _FINER, side, _FINER).mean((1, 3))


def _band_limited(image: np.ndarray) -> np.ndarray:
    """As an MRI scanner sees it: the middle of its spectrum, with no blur but with Gibbs's ringing."""
    start = (len(image) - _SIDE) // 2
    middle = to_kspace(torch.from_numpy(image))[start : start + _SIDE, start : start + _SIDE]
    return from_kspace(middle).numpy() / _FINER


def sinograms(photos: Photos, prior: str) -> Iterator[Problem]:
    for views, noise_share, textured in product((16, 48), (0.002, 0.012), (False, True)):
        fine = gaussian_filter(_object(photos, textured), _SOURCE_BLUR)
        angles = np.arange(views) * 180 / views
        rays = Radon(fine.shape, angles, _FINER * _SIDE)(torch.from_numpy(fine)).numpy()
        clean = rays.reshape(views, _SIDE, _FINER).mean(-1) / _FINER
        y = photos.noisy(clean, noise_share * clean.max())
        yield Problem(task_image(pnp.ct, y, angles, center=(_SIDE - 1) / 2, prior=prior), _binned(fine))


def dense_sinograms(photos: Photos, prior: str) -> Iterator[Problem]:
    """With photon noise, and views that leave no gaps. The materials have no texture, a faint one, or nothing else."""
    for (views, photons), texture in product(((230, 400), (230, 2000), (380, 1500), (230, 20000)), (0, 0.3, 1)):
        flat, textured = (_object(photos, each, _FINER * _DENSE_SIDE) for each in (False, True))
        mixed = textured if texture == 1 else flat * (1 - texture + texture * textured)
        fine = gaussian_filter(mixed, _SOURCE_BLUR * photos.rng.uniform(1, 4))
        angles = np.arange(views) * 180 / views
        rays = Radon(fine.shape, angles, len(fine))(torch.from_numpy(fine)).numpy()
        clean = rays.reshape(views, _DENSE_SIDE, _FINER).mean(-1) / _FINER
        density = _THICKEST / clean.max()
        y = -np.log(photos.rng.poisson(photons * np.exp(-density * clean)) / photons).astype(np.float32)
        restore = task_image(pnp.ct, y, angles, center=(_DENSE_SIDE - 1) / 2, prior=prior)
        yield Problem(lambda restore=restore, density=density: restore() / density, _binned(fine))  # type: ignore[misc]


def kspaces(photos: Photos, prior: str) -> Iterator[Problem]:
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, _SIDE)] * 2, indexing="ij")
    for coils, sigma, textured in product((1, 6), (0.005, 0.025), (False, True)):
        scene = _band_limited(_object(photos, textured))
        truth = abs(scene)
        phase = np.exp(1j * (photos.rng.normal() * rows + photos.rng.normal() * columns**2))
        density = 1 / (1 + (rows**2 + columns**2) / (0.15 if coils == 1 else 0.05))
        sampled = photos.rng.random(truth.shape) < density
        sampled[np.maximum(abs(rows), abs(columns)) < 0.16] = True
        clean = to_kspace(torch.from_numpy(_coil_maps(coils, rows, columns) * scene * phase)).numpy()
        noise = photos.rng.normal(0, sigma, (*clean.shape, 2)) @ [1, 1j]
        restore = task_image(pnp.mri, sampled * (clean + noise), prior=prior)
        yield Problem(lambda restore=restore: abs(restore()), truth)  # type: ignore[misc]


def _coil_maps(coils: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Coils on a ring around the object, with a root sum of squares of 1."""
    places = 1.56 * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (rows + 1j * columns - places[:, None, None])
    return maps / np.linalg.norm(maps, axis=0)


def all_kspaces(photos: Photos, prior: str) -> Iterator[Problem]:
    """The Cartesian scans, and then such objects on spokes and on spirals."""
    yield from kspaces(photos, prior)
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, _SIDE)] * 2, indexing="ij")
    time = np.linspace(0, 1, 1500)
    arms = _SIDE / 2 * time**1.7 * np.exp(2j * np.pi * (5 * time + np.arange(6)[:, None] / 6))
    spirals = np.stack([arms.real, arms.imag], axis=-1)
    for trajectory, sigma in product((golden_spokes(32, _SIDE), spirals), (0.005, 0.025)):
        scene = _band_limited(_object(photos, textured=True))
        clean = sampled(_coil_maps(6, rows, columns) * scene, trajectory)
        noise = photos.rng.normal(0, sigma, (*clean.shape, 2)) @ [1, 1j]
        restore = task_image(pnp.mri, clean + noise, trajectory=trajectory, size=_SIDE, prior=prior)
        yield Problem(lambda restore=restore: abs(restore()), abs(scene))  # type: ignore[misc]
