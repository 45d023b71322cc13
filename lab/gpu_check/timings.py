"""The timed work. Its data are simulated, and the peers' networks have random weights, so nothing is downloaded."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from skimage.data import astronaut, camera
from torch import Tensor, nn

import pnp
from lab.benchmark.speed_dense import scan
from lab.benchmark.timing import measure
from lab.fit.volumes import body, voxels
from pnp.operators import Blur, ConeBeam, Radon
from pnp.priors import TV, load_denoiser
from pnp.solvers import admm

HEADING = "| Work | Seconds | Goal on an H100 | Remark |\n|---|---|---|---|"

KERNEL = np.eye(9, dtype=np.float32) / 9
SIGMA = 0.01
MOST_DECIBELS = 0.05  # by which a result may differ from the CPU's
STEPS = 20
DNCNN_DEPTH = 17
DNCNN_WIDTH = 64
REHEARSAL = 8  # times as small a side


class Row(NamedTuple):
    work: str
    seconds: float | None
    goal: str = ""
    remark: str = ""

    def __str__(self) -> str:
        seconds = "" if self.seconds is None else f"{self.seconds:.3g}"
        return f"| {self.work} | {seconds} | {self.goal} | {self.remark} |"


def quality(device: torch.device) -> Iterator[Row]:
    """Large enough for half precision, which the small cases of the comparison never reach."""
    truth = _photograph(256, 256)
    shaken = _shaken(truth)
    noisy = truth + 10 * SIGMA * _noise(truth)
    sinogram, degrees, slice = scan(256)
    tasks = {
        "deblur": (partial(pnp.deblur, shaken, KERNEL, boundary="periodic"), truth),
        "denoise": (partial(pnp.denoise, noisy), truth),
        "ct": (partial(pnp.ct, sinogram, degrees), slice),
    }
    for name, (task, expected) in tasks.items():
        timing = measure(partial(task, device=device), repeats=1)
        images = (timing.value.image, task(device="cpu").image)
        errors = [float((torch.as_tensor(image) - torch.as_tensor(expected)).norm()) for image in images]
        loss = 20 * np.log10(errors[0] / errors[1])
        yield Row(f"`{name}` at 256²", timing.seconds, f"Within {MOST_DECIBELS} dB", f"{-loss:+.3f} dB on the CPU's")
        if not loss < MOST_DECIBELS:
            raise RuntimeError(f"{name} is {loss:.3f} dB worse than on the CPU.")


def plug_and_play(device: torch.device) -> Iterator[Row]:
    side = _sized(1024, device)
    y = _shaken(_photograph(side, side)[:1])[None].to(device)
    with tempfile.TemporaryDirectory() as folder:
        torch.save(_dncnn().state_dict(), Path(folder, "dncnn.pth"))
        prior = load_denoiser(Path(folder, "dncnn.pth"), sigma=0.1)
    A = Blur(KERNEL, (side, side))
    ours = measure(lambda: admm(A, y, prior, 1e-3, max_iter=STEPS, tol=0), repeats=3)
    yield Row(f"{STEPS} steps of PnP-ADMM with DnCNN, at {side}²", ours.seconds)
    yield _beside_deepinv(partial(_deepinv_admm, y), ours.seconds, goal=2)


def radon(device: torch.device) -> Iterator[Row]:
    side = _sized(512, device)
    x = torch.from_numpy(camera()[:side, :side] / np.float32(255))[None, None].to(device)
    A = Radon((side, side), np.arange(180), round(2**0.5 * side))
    ours = measure(lambda: A.adjoint(A(x)))
    yield Row(f"Radon and its adjoint, at {side}² and 180 views", ours.seconds)
    yield _beside_deepinv(partial(_deepinv_radon, x), ours.seconds, goal=10)


def tv(device: torch.device) -> Iterator[Row]:
    side = _sized(4096, device)
    y = _shaken(_photograph(side, side)[:1]).to(device)
    A = Blur(KERNEL, (side, side))
    step = measure(lambda: admm(A, y, TV(), 1e-3, max_iter=5 * STEPS, tol=0), repeats=3).seconds / (5 * STEPS)
    ffts = measure(lambda: torch.fft.irfft2(torch.fft.rfft2(y))).seconds
    yield Row(f"A step of TV, at {side}²", step, "At most 2 times its FFTs", f"{step / ffts:.2f} times")


def photograph(device: torch.device) -> Iterator[Row]:
    height, width = _sized(4000, device), _sized(6000, device)
    shaken = _shaken(_photograph(height, width)).permute(1, 2, 0).numpy()
    timing = measure(lambda: pnp.deblur(shaken, KERNEL, device=device), repeats=1)
    yield Row(f"`deblur` of {width} × {height} in colour, given the kernel", timing.seconds, "Under 3 s")


def dense_ct(device: torch.device) -> Iterator[Row]:
    side = _sized(2048, device)
    sinogram, degrees, _ = scan(side)
    timing = measure(lambda: pnp.ct(sinogram, degrees, device=device), repeats=1)
    yield Row(f"`ct` of {side}² from {len(degrees)} views", timing.seconds, "Under 2 s")


def cone(device: torch.device) -> Iterator[Row]:
    side = _sized(512, device)
    degrees = np.linspace(0, 360, side, endpoint=False)
    lengths: dict = {"source_distance": 3 * side, "detector_distance": 6 * side, "bin_size": 2}
    volume = torch.from_numpy(voxels(body(np.random.default_rng(0), side), (side,) * 3)).to(device)
    exact = ConeBeam(volume.shape, degrees, (side, side), **lengths)(volume).cpu()
    projections = (exact + SIGMA * exact.max() * _noise(exact)).numpy()
    timing = measure(lambda: pnp.ct(projections, degrees, beam="cone", device=device, **lengths), 1, warm=False)
    yield Row(f"A cone beam of {side}³ from {side} views", timing.seconds, "Under 60 s")


def _sized(side: int, device: torch.device) -> int:
    return side // REHEARSAL if device.type == "cpu" else side


def _photograph(height: int, width: int) -> Tensor:
    """Continued by its mirror images."""
    pixels = astronaut()
    margins = [(0, max(length - len(pixels), 0)) for length in (height, width)]
    return torch.from_numpy(np.pad(pixels, [*margins, (0, 0)], "symmetric")[:height, :width]).permute(2, 0, 1) / 255


def _shaken(image: Tensor) -> Tensor:
    return Blur(KERNEL, image.shape[-2:])(image) + SIGMA * _noise(image)


def _noise(like: Tensor) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0))


def _dncnn() -> nn.Module:
    """As KAIR stores it."""
    torch.manual_seed(0)
    widths = [1] + [DNCNN_WIDTH] * (DNCNN_DEPTH - 1) + [1]
    layers: list[nn.Module] = []
    for inputs, outputs in zip(widths, widths[1:], strict=False):
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU()]
    return nn.ModuleDict({"model": nn.Sequential(*layers[:-1])})


def _beside_deepinv(prepare: Callable[[], Callable[[], Tensor]], ours: float, goal: int) -> Row:
    work, aim = "The same in deepinv", f"At least {goal} times ours"
    if find_spec("deepinv") is None:
        return Row(work, None, aim, "Skipped: deepinv is not installed")
    theirs = measure(torch.no_grad()(prepare()), repeats=3).seconds
    return Row(work, theirs, aim, f"{theirs / ours:.1f} times")


def _deepinv_admm(y: Tensor) -> Callable[[], Tensor]:
    from deepinv.models import DnCNN
    from deepinv.optim import ADMM, L2, PnP
    from deepinv.physics import BlurFFT

    network = DnCNN(1, 1, depth=DNCNN_DEPTH, pretrained=None).to(y.device).eval()
    physics = BlurFFT(y.shape[1:], torch.from_numpy(KERNEL)[None, None].to(y.device), device=y.device)
    model = ADMM(data_fidelity=L2(), prior=PnP(network), sigma_denoiser=0.1, max_iter=STEPS, early_stop=False)
    return lambda: model(y, physics)


def _deepinv_radon(x: Tensor) -> Callable[[], Tensor]:
    from deepinv.physics import Tomography

    physics = Tomography(180, x.shape[-1], normalize=False, device=x.device)
    return lambda: physics.A_adjoint(physics.A(x))


TIMINGS = {work.__name__: work for work in (quality, plug_and_play, radon, tv, photograph, dense_ct, cone)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pnp.InputWarning)
    for row in TIMINGS[sys.argv[1]](torch.device(sys.argv[2])):
        print(row)
