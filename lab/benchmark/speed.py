"""Time beside the peers, on the same work. `ratio` is a row's time over that of our row above it.

docs/performance.md describes each protocol. Slow work gets fewer repeats.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage.data import camera

import pnp
from lab.benchmark import astra_cuda, busy, cone, peers, speed_dense, trajectories
from lab.benchmark.data import TOOTH_AXIS, TOOTH_STRIDE, Data, blurred, noisy
from lab.benchmark.scoring import Row, Rows, clipped_psnr
from lab.benchmark.timing import RESTORE, Timing, measure, measure_command, measure_in_turn, one_thread
from pnp import io
from pnp.operators import Blur, Radon
from pnp.operators.threads import one_thread_if_small
from pnp.priors import TV, load_denoiser
from pnp.solvers import admm

RADON_VIEWS = 180
RADON_BINS = 725  # the diagonal of 512 × 512
FAN_LENGTHS = {"source_distance": 1000, "detector_distance": 1500, "bin_size": 1.5}

TV_WEIGHT = 1e-3
TV_GOAL = 1.001  # each solver is timed to this multiple of the optimum
OPTIMUM_STEPS = 600  # in double precision, to find that optimum
SPORCO_PENALTIES = (0.03, 0.06, 0.12)  # SPORCO is also given the best of these
MOST_STEPS_GIVEN_RHO = 100
MOST_STEPS_AUTOMATIC = 2000

SIGPY_WEIGHT = 2e-3  # the middle of those that the quality protocol tries


def _row(method: str, timing: Timing, ours: Timing | None = None, accuracy: str = "") -> Row:
    row = {"method": method, "seconds": timing.seconds, "ratio": None, "peak MB": None}
    if ours:
        row["ratio"] = timing.seconds / ours.seconds
    if timing.megabytes is not None:
        row["peak MB"] = round(timing.megabytes)
    return row | {"accuracy": accuracy}


def radon(data: Data, degrees: float, lengths: dict[str, Any]) -> Rows:
    """One projection and one back-projection."""
    image = camera() / np.float32(255)
    angles = np.arange(RADON_VIEWS) * degrees / RADON_VIEWS
    A = Radon(image.shape, angles, RADON_BINS, **lengths)
    x = torch.from_numpy(image).to(data.device)
    ours = measure(lambda: A.adjoint(A(x)), repeats=15)
    yield _row("ours", ours)
    if astra_cuda.can_run(data.device):
        yield from astra_cuda.rows(A, x, ours, _row)
    with peers.astra_projector(A) as projector:
        theirs = measure(lambda: projector.BP(projector.FP(image)), repeats=5)
        difference = np.linalg.norm(projector.FP(image) - A(x).cpu().numpy()) / float(A(x).norm())
    yield _row("ASTRA", theirs, ours, f"sinograms differ by {difference:.1e}")

    if data.device.type == "cpu":  # ASTRA's CPU projectors use one thread
        with one_thread():
            alone = measure(lambda: A.adjoint(A(x)), repeats=15)
        yield _row("ours, one thread", alone)
        yield _row("ASTRA, beside one thread", theirs, alone)


def tv(data: Data) -> Rows:
    """TV deblurring. Each solver's steps to the goal are counted first, and then timed unwatched."""
    kernel = io.read_kernel("box:9")
    observed = noisy(blurred(data.images("set12")[7], kernel), 2 / 255, seed=0)
    A = Blur(kernel, observed.shape)
    y = torch.from_numpy(observed).to(data.device)

    def objective(image: Any) -> float:
        x = torch.as_tensor(image).to(y.device).double()
        return float((A(x) - y).square().sum() / 2 + TV_WEIGHT * TV().value(x))

    optimum = objective(admm(A, y.double(), TV(), TV_WEIGHT, max_iter=OPTIMUM_STEPS, tol=0).x)

    def steps_needed(solve: Callable[[peers.Watch], Any]) -> int:
        steps = 0

        def has_reached_goal(image: Any) -> bool:
            nonlocal steps
            steps += 1
            return objective(image) <= TV_GOAL * optimum

        solve(has_reached_goal)
        return steps

    def watched_admm(watch: peers.Watch) -> None:
        admm(A, y, TV(), TV_WEIGHT, tol=0, callback=lambda progress: watch(progress.x))

    steps = steps_needed(watched_admm)

    def whole_solve() -> None:
        # With a new operator, so that setting it up is timed too.
        admm(Blur(kernel, y.shape), y, TV(), TV_WEIGHT, max_iter=steps, tol=0)

    def ffts_alone() -> None:
        for _ in range(steps):
            torch.fft.irfft2(torch.fft.rfft2(y))

    def ffts_on_our_threads() -> None:
        with one_thread_if_small(y):
            ffts_alone()

    ours, ffts, shared_ffts = measure_in_turn([whole_solve, ffts_on_our_threads, ffts_alone], repeats=15)
    yield _row("ours", ours, accuracy=f"{steps} iterations")
    yield _row("its FFTs alone", ffts, ours)
    yield _row("ours, over its FFTs", ours, ffts)
    yield _row("the FFTs on all threads", shared_ffts, ours)
    yield _row("ours, over those", ours, shared_ffts)

    sporco = partial(peers.sporco_tv, observed, kernel, TV_WEIGHT)

    def sporco_row(method: str, rho: float | None, count: int) -> Row:
        timing = measure(partial(sporco, rho, count), repeats=3, warm=False)
        return _row(method, timing, ours, f"{count} iterations")

    yield sporco_row("SPORCO", None, steps_needed(partial(sporco, None, MOST_STEPS_AUTOMATIC)))
    counts = {rho: steps_needed(partial(sporco, rho, MOST_STEPS_GIVEN_RHO)) for rho in SPORCO_PENALTIES}
    best_rho = min(counts, key=lambda rho: counts[rho])
    yield sporco_row(f"SPORCO, ρ = {best_rho} by search", best_rho, counts[best_rho])


def cnn(data: Data) -> Rows:
    """One call of a denoiser."""
    sigma = 25 / 255
    truth = data.images("set12")[0]
    checkpoint = data.checkpoint("kair_dncnn_25")
    y = torch.from_numpy(noisy(truth, sigma, seed=0))[None, None].to(data.device)
    denoisers: dict[str, Any] = {
        "DnCNN, float32": load_denoiser(checkpoint, precision="float32"),
        "DnCNN, automatic precision": load_denoiser(checkpoint),
        "bundled, float32": load_denoiser(precision="float32"),
        "bundled, automatic precision": load_denoiser(),
        "bundled, through pnp.denoise": lambda y, sigma: pnp.denoise(y, sigma=sigma).image,
    }

    def accuracy(timing: Timing) -> str:
        return f"{clipped_psnr(timing.value[0, 0].cpu().numpy(), truth):.3f} dB"

    theirs = measure(partial(peers.deepinv_dncnn(checkpoint).to(data.device), y, sigma))
    for name, denoiser in denoisers.items():
        ours = measure(partial(denoiser, y, sigma))
        yield _row(f"ours: {name}", ours, accuracy=accuracy(ours))
        yield _row("deepinv DnCNN", theirs, ours, accuracy(theirs))


def plug_and_play(data: Data) -> Rows:
    """The quality protocol blur-a, with the median time of an image."""
    sigma = 2.55 / 255
    kernel = data.levin(2)
    truths = data.small_images()

    def timed(restore: Callable[[np.ndarray], np.ndarray]) -> tuple[Timing, str]:
        runs = []
        scores = []
        for seed, truth in enumerate(truths):
            observed = noisy(blurred(truth, kernel), sigma, seed)
            run = measure(partial(restore, observed), repeats=1, warm=seed == 0)
            runs.append(run)
            scores.append(clipped_psnr(run.value, truth))
        seconds = float(np.median([run.seconds for run in runs]))
        return Timing(seconds, runs[0].megabytes, None), f"{np.mean(scores):.2f} dB"

    def deblur(observed: np.ndarray) -> np.ndarray:
        return pnp.deblur(observed, kernel, boundary="periodic", device=data.device).image

    ours, accuracy = timed(deblur)
    yield _row("ours", ours, accuracy=accuracy)
    dpir = peers.deepinv_dpir(data.checkpoint("kair_ffdnet_gray"), kernel, sigma, data.device)
    theirs, accuracy = timed(dpir)
    yield _row("deepinv DPIR with FFDNet", theirs, ours, accuracy)


def real_noise(data: Data) -> Rows:
    """What it costs to find the noise, and to remove it as what it is."""
    photo = pnp.io.read_image(data.path("noise/cc15/d800_iso6400_1_real.png")).pixels
    ours = measure(lambda: pnp.denoise(photo, device=data.device))
    yield _row("ours", ours)
    yield _row(
        "ours, told that the noise is white",
        measure(lambda: pnp.denoise(photo, noise="gaussian", device=data.device)),
        ours,
    )


def tooth(data: Data) -> Rows:
    """The quality protocol of this name."""
    sinogram, angles = data.tooth()
    sinogram = sinogram[::TOOTH_STRIDE]
    angles = angles[::TOOTH_STRIDE]
    ours = measure(lambda: pnp.ct(sinogram, angles, device=data.device), repeats=3)
    yield _row("ours", ours)
    bins = sinogram.shape[1]
    scan = Radon((bins, bins), angles, bins, TOOTH_AXIS)
    if astra_cuda.can_run(data.device):
        theirs = measure(lambda: peers.astra_sirt(scan, sinogram, cuda=True), repeats=3)
        yield _row(f"ASTRA CUDA, {peers.SIRT_ITERATIONS} SIRT iterations", theirs, ours)
    theirs = measure(lambda: peers.astra_sirt(scan, sinogram), repeats=1, warm=False)
    yield _row(f"ASTRA, {peers.SIRT_ITERATIONS} SIRT iterations", theirs, ours)


def brain(data: Data) -> Rows:
    """The quality protocol of this name, coil maps included."""
    kspace, score = data.brain()
    ours = measure(lambda: pnp.mri(kspace, device=data.device).image, repeats=3)
    yield _row("ours", ours, accuracy=f"{score(ours.value):.2f} dB")
    theirs = measure(lambda: peers.sigpy_mri(kspace, SIGPY_WEIGHT), repeats=1)
    yield _row("SigPy", theirs, ours, f"{score(theirs.value):.2f} dB")


def command(data: Data) -> Rows:
    """A whole command, beside what importing torch takes of it."""
    spec = "motion:15,30"
    observed = noisy(blurred(camera().astype(np.float32), io.read_kernel(spec)), sigma=2, seed=0)
    flags = ["--kernel", spec, "--overwrite", "--quiet", "--device", str(data.device)]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.png")
        Image.fromarray(observed.clip(0, 255).round().astype(np.uint8)).save(source)
        ours = measure_command([*RESTORE, "deblur", source, "-o", Path(folder, "out.png"), *flags])
    yield _row("ours: deblur of 512², the whole command", ours)
    yield _row("import torch", measure_command([sys.executable, "-c", "import torch"]), ours)
    yield _row("ours: --help", measure_command([*RESTORE, "--help"]))


PROTOCOLS = {
    "radon": partial(radon, degrees=180, lengths={}),
    "fan": partial(radon, degrees=360, lengths=FAN_LENGTHS),
    "cone": partial(cone.projector_speed, row=_row),
    "dense": partial(speed_dense.one_slice, side=1024, row=_row),
    "dense-large": partial(speed_dense.one_slice, side=2048, row=_row),
    "dense-fan": partial(speed_dense.fan, row=_row),
    "pnp": plug_and_play,
    "tv": tv,
    "cnn": cnn,
    "camera": real_noise,
    "tooth": tooth,
    "walnut": partial(cone.walnut_speed, row=_row),
    "brain": brain,
    "radial": trajectories.radial_speed,
    "command": command,
    "busy": busy.slowdown,
}
