"""The one list of operators, and dense matrices to check them against."""

from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import torch
from PIL import Image

from pnp._bundled import DATA
from pnp.operators import (
    Blur,
    ConeBeam,
    Downsample,
    Fourier,
    Gradient,
    Haar,
    Identity,
    Linear,
    Mask,
    NonUniformFourier,
    Radon,
    VaryingBlur,
)
from pnp.operators.haar import Synthesis
from pnp.solvers import SOLVERS


def random(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def kernel(*shape):
    weights = random(*shape, seed=1).abs()
    return weights / weights.sum()


def pattern(shape):
    kept = random(*shape, seed=2) > -0.2
    kept[shape[0] // 2, shape[1] // 2] = True
    return kept


def non_uniform(shape, **keywords):
    return NonUniformFourier(3 * random(4, 9, 2, seed=3), shape, **keywords)


ANGLES = [0, 17, 45, 80, 90, 133, 200]

# name -> (build from a shape, whether its images are complex)
MEASUREMENTS = {
    "identity": (Identity, False),
    "blur": (lambda shape: Blur(kernel(3, 4), shape), False),
    "blur-open": (lambda shape: Blur(kernel(2, 3), shape, "open"), False),
    "mask": (lambda shape: Mask(pattern(shape)), False),
    "fourier": (lambda shape: Fourier(pattern(shape)), True),
    "fourier-real": (lambda shape: Fourier(pattern(shape), real=True), False),
    "coils": (lambda shape: Fourier(pattern(shape), maps=random(2, *shape, dtype=torch.complex128) / 2), True),
    "non-uniform": (non_uniform, True),
    "radon": (lambda shape: Radon(shape, ANGLES), False),
    "fan": (lambda shape: Radon(shape, ANGLES, 9, 3.7, source_distance=20, detector_distance=30, bin_size=2), False),
    "functions": (
        lambda shape: Linear(lambda x: x + x.roll(1, -1) / 2, lambda y: y + y.roll(-1, -1) / 2, shape),
        False,
    ),
}
OPERATORS = MEASUREMENTS | {
    "blur-complex": (lambda shape: Blur(kernel(3, 3), shape), True),
    "blur-wider-than-image": (lambda shape: Blur(kernel(11, 12), shape), False),
    "varying-blur": (lambda shape: VaryingBlur(kernel(6, 12).view(2, 3, 3, 4) * 6, shape), False),
    "varying-blur-open": (lambda shape: VaryingBlur(kernel(6, 6).view(3, 2, 2, 3) * 6, shape, "open"), True),
    "blur-3d": (lambda shape: Blur(kernel(2, 3, 3), (3, *shape), "open"), False),
    "cone": (
        lambda shape: ConeBeam((2, *shape), ANGLES[::2], (3, 9), 3.7, source_distance=20, detector_distance=24),
        False,
    ),
    "downsample": (lambda shape: Downsample([2 * size for size in shape], 2, kernel(3, 4)), False),
    "non-uniform-coils": (
        lambda shape: non_uniform(shape, maps=random(2, *shape, dtype=torch.complex128) / 2, weights=kernel(4, 9) * 30),
        True,
    ),
    "gradient": (Gradient, False),
    "gradient-3d": (lambda shape: Gradient((2, *shape), (2.0, 1.0, 0.5)), False),
    "haar": (lambda shape: Haar(shape, 2), False),
    "synthesis": (lambda shape: Blur(kernel(3, 3), shape) @ Synthesis(Haar(shape, 1)), False),
    "masked-blur": (lambda shape: Mask(pattern(shape)) @ Blur(kernel(3, 3), shape), False),
}


def build(name, shape):
    make, is_complex = OPERATORS[name]
    return make(shape), torch.complex128 if is_complex else torch.float64


def flat(x):
    """Real coordinates, so that real-linear maps have a matrix too."""
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).reshape(-1).numpy()


def dense(function, shape, dtype=torch.float64):
    size = int(np.prod(shape)) * (1 + dtype.is_complex)
    basis = torch.eye(size, dtype=torch.float64)
    images = torch.view_as_complex(basis.view(size, *shape, 2)) if dtype.is_complex else basis.view(size, *shape)
    return np.stack([flat(function(image)) for image in images], 1)


def blocks(*shape):
    """A piecewise-constant image on [0, 1]."""
    image = torch.full(shape, 0.2, dtype=torch.float64)
    image[..., 1 : shape[-2] // 2, 2:] = 0.9
    image[..., shape[-2] // 2 + 1 :, : shape[-1] // 2] = 0.5
    return image


def psnr(a, b, peak=1.0):
    return 10 * np.log10(peak**2 / np.mean(np.abs(np.asarray(a) - np.asarray(b)) ** 2))


def sample(name, side):
    """A bundled image, shrunk, on [0, 1]."""
    return np.array(Image.open(DATA / f"{name}.png").resize((side, side), Image.Resampling.BICUBIC)) / 255


def coil_maps(side):
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, side, dtype=torch.float64)] * 2, indexing="ij")
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    maps = torch.stack([torch.exp(-((u - a) ** 2 + (v - b) ** 2) / 3 + 1j * (a * v + b * u / 2)) for a, b in corners])
    return maps / maps.norm(dim=0)


GENERAL_SOLVERS = [name for name, solver in SOLVERS.items() if solver.is_general]


def stand_in_for(monkeypatch, task_class, function):
    """Jobs then call `function(image, **keywords)` in place of the task, and make no estimates."""

    def run(task, image, metadata, estimates):
        own = {field.name: getattr(task, field.name) for field in fields(task)}
        return function(image, **vars(own.pop("choices")), **own)

    monkeypatch.setattr(task_class, "run", run)
    monkeypatch.setattr(task_class, "estimates_of", lambda *_: SimpleNamespace(is_blank=True))
