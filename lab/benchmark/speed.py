"""Time beside the peers, on the same work. `ratio` is a row's time over that of our row above it."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage.data import camera

import pnp
from lab.benchmark import peers
from lab.benchmark.data import Data, blurred, noisy, psnr
from lab.benchmark.timing import RESTORE, Timing, measure, measure_command
from pnp import io
from pnp.operators import Blur, Radon
from pnp.priors import TV, load_denoiser
from pnp.solvers import admm

Rows = Iterator[dict[str, Any]]


def _row(method: str, timing: Timing, ours: Timing | None = None, accuracy: str = "") -> dict[str, Any]:
    ratio = timing.seconds / ours.seconds if ours else None
    megabytes = None if timing.megabytes is None else round(timing.megabytes)
    return {"method": method, "seconds": timing.seconds, "ratio": ratio, "peak MB": megabytes, "accuracy": accuracy}


def radon(lengths: dict[str, float], data: Data) -> Rows:
    image = camera() / np.float32(255)
    A, x = (
        Radon((512, 512), np.arange(180.0) * (2 if lengths else 1), 725, **lengths),
        torch.from_numpy(image).to(data.device),
    )
    yield _row("ours", ours := measure(lambda: A.adjoint(A(x)), 15))
    with peers.astra_projector(A) as projector:
        theirs = measure(lambda: projector.BP(projector.FP(image)), 5)
        difference = np.linalg.norm(projector.FP(image) - A(x).cpu().numpy()) / float(A(x).norm())
    yield _row("ASTRA", theirs, ours, f"sinograms differ by {difference:.1e}")


def tv(data: Data) -> Rows:
    kernel, weight = io.read_kernel("box:9"), 1e-3
    observed = noisy(blurred(data.images("set12")[7], kernel), 2 / 255, 0)
    A, y = Blur(kernel, observed.shape), torch.from_numpy(observed).to(data.device)

    def objective(image: Any) -> float:
        x = torch.as_tensor(image).to(y.device).double()
        return float((A(x) - y).square().sum() / 2 + weight * TV().value(x))

    goal = 1.001 * objective(admm(A, y.double(), TV(), weight, max_iter=600, tol=0).x)

    def steps_needed(solve: Callable[[Callable], Any]) -> int:
        seen: list[bool] = []
        solve(lambda image: seen.append(objective(image) <= goal) or seen[-1])  # type: ignore[func-returns-value]
        return len(seen)

    steps = steps_needed(lambda watch: admm(A, y, TV(), weight, tol=0, callback=lambda step: watch(step.x)))
    ours = measure(lambda: admm(Blur(kernel, y.shape), y, TV(), weight, max_iter=steps, tol=0), 15)
    yield _row("ours", ours, None, f"{steps} iterations")
    yield _row(
        "its FFTs alone", measure(lambda: [torch.fft.irfft2(torch.fft.rfft2(y)).shape for _ in range(steps)], 15), ours
    )
    sporco = partial(peers.sporco_tv, observed, kernel, weight)
    counts = {rho: steps_needed(partial(sporco, rho, 2000 if rho is None else 100)) for rho in (None, 0.03, 0.06, 0.12)}
    for rho in (None, min(list(counts)[1:], key=counts.__getitem__)):
        name = f"SPORCO, ρ = {rho} by search" if rho else "SPORCO"
        yield _row(name, measure(partial(sporco, rho, counts[rho]), 3, warm=False), ours, f"{counts[rho]} iterations")


def cnn(data: Data) -> Rows:
    clean, checkpoint = data.images("set12")[0], data.path("checkpoints/kair_dncnn_25.pth")
    y = torch.from_numpy(noisy(clean, 25 / 255, 0))[None, None].to(data.device)
    denoisers: dict[str, Any] = {
        "DnCNN, float32": load_denoiser(checkpoint, precision="float32"),
        "DnCNN, automatic precision": load_denoiser(checkpoint),
        "bundled, float32": load_denoiser(precision="float32"),
        "bundled, automatic precision": load_denoiser(),
        "bundled, through pnp.denoise": lambda y, sigma: pnp.denoise(y, sigma=sigma).image,
    }
    theirs = measure(partial(peers.deepinv_dncnn(checkpoint).to(data.device), y, 25 / 255))
    for name, denoiser in denoisers.items():
        ours = measure(partial(denoiser, y, 25 / 255))
        for method, timing in ((f"ours: {name}", ours), ("deepinv DnCNN", theirs)):
            score = psnr(timing.value[0, 0].cpu().numpy(), clean)
            yield _row(method, timing, ours if timing is theirs else None, f"{score:.3f} dB")


def plug_and_play(data: Data) -> Rows:
    kernel, images = data.levin(2), data.images("set12")[:7]
    observed = [noisy(blurred(x, kernel), 2.55 / 255, seed) for seed, x in enumerate(images)]

    def timed(restore: Callable[[np.ndarray], np.ndarray]) -> tuple[Timing, str]:
        runs = [measure(partial(restore, y), 1, warm=y is observed[0]) for y in observed]
        score = np.mean([psnr(run.value, x) for run, x in zip(runs, images, strict=True)])
        return Timing(float(np.median([run.seconds for run in runs])), runs[0].megabytes, None), f"{score:.2f} dB"

    ours, score = timed(lambda y: pnp.deblur(y, kernel, boundary="periodic", device=data.device).image)
    yield _row("ours", ours, None, score)
    theirs, score = timed(
        peers.deepinv_dpir(data.path("checkpoints/kair_ffdnet_gray.pth"), kernel, 2.55 / 255, data.device)
    )
    yield _row("deepinv DPIR with FFDNet", theirs, ours, score)


def tooth(data: Data) -> Rows:
    y, angles = (part[::6] for part in data.tooth())
    yield _row("ours", ours := measure(lambda: pnp.ct(y, angles, device=data.device), 3))
    A = Radon((y.shape[1],) * 2, angles, y.shape[1], 296.2)
    yield _row("ASTRA, 200 SIRT iterations", measure(lambda: peers.astra_sirt(A, y), 1, warm=False), ours)


def brain(data: Data) -> Rows:
    kspace, score = data.brain()
    ours = measure(lambda: pnp.mri(kspace, device=data.device).image, 3)
    yield _row("ours", ours, None, f"{score(ours.value):.2f} dB")
    theirs = measure(lambda: peers.sigpy_mri(kspace, 2e-3), 1)
    yield _row("SigPy", theirs, ours, f"{score(theirs.value):.2f} dB")


def command(data: Data) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.png"), Path(folder, "out.png")
        y = noisy(blurred(camera().astype(np.float32), io.read_kernel("motion:15,30")), 2, 0)
        Image.fromarray(y.clip(0, 255).round().astype(np.uint8)).save(source)
        flags = ["--kernel", "motion:15,30", "--overwrite", "--quiet", "--device", str(data.device)]
        ours = measure_command([*RESTORE, "deblur", source, "-o", output, *flags])
    yield _row("ours: deblur of 512², the whole command", ours)
    yield _row("import torch", measure_command([sys.executable, "-c", "import torch"]), ours)
    yield _row("ours: --help", measure_command([*RESTORE, "--help"]))


PROTOCOLS = {
    "radon": partial(radon, {}),
    "fan": partial(radon, {"source_distance": 1000, "detector_distance": 1500, "bin_size": 1.5}),
    "pnp": plug_and_play,
} | {each.__name__: each for each in (tv, cnn, tooth, brain, command)}
