"""How good the images are. Nothing but the data is given to a task, unless the row says so."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat
from scipy.signal import fftconvolve
from skimage.filters import threshold_otsu
from skimage.restoration import inpaint_biharmonic, richardson_lucy

import pnp
from lab.benchmark import peers
from lab.benchmark.data import Data, blurred, noisy, psnr
from pnp import io
from pnp._bundled import DATA
from pnp.operators import Radon
from pnp.priors import load_denoiser
from pnp.tasks.ct import fan_lengths

Rows = Iterator[dict[str, Any]]


def _row(method: str, values: Any, measure: str = "PSNR") -> dict[str, Any]:
    return {"method": method, "measure": measure, "value": float(np.mean(values))}


def photos(data: Data) -> Rows:
    def scores(**options: Any) -> Iterator[float]:
        for photo in map(loadmat, sorted(data.path("photos").glob("*.mat"))):
            y = np.round(255 * photo["y"]).astype(np.uint8)
            image = np.round(pnp.deblur(y, photo["f"][::-1, ::-1], device=data.device, **options).image) / 255
            shifted = (np.roll(image, shift, (0, 1)) for shift in product(range(-5, 6), repeat=2))
            yield max(psnr(each[15:-15, 15:-15], photo["x"][15:-15, 15:-15]) for each in shifted)

    yield _row("ours", list(scores()))
    ffdnet = load_denoiser(data.path("checkpoints/kair_ffdnet_gray.pth"))
    yield _row("ours with FFDNet, σ = 1.8", list(scores(prior=ffdnet, sigma=1.8)))


def blur(number: int, sigma: float, data: Data) -> Rows:
    kernel, images = data.levin(number), data.images("set12")[:7]
    pairs = [(noisy(blurred(x, kernel), sigma, seed), x) for seed, x in enumerate(images)]
    yield _row(
        "ours", [psnr(pnp.deblur(y, kernel, boundary="periodic", device=data.device).image, x) for y, x in pairs]
    )
    dpir = peers.deepinv_dpir(data.path("checkpoints/kair_ffdnet_gray.pth"), kernel, sigma, data.device)
    yield _row("deepinv DPIR with FFDNet, given σ", [psnr(dpir(y), x) for y, x in pairs])


def holes(data: Data) -> Rows:
    cases = [(x, np.random.default_rng(seed).random(x.shape) < 0.5) for seed, x in enumerate(data.images("set12")[:7])]
    yield _row("ours", [psnr(pnp.inpaint(x * ~lost, lost, device=data.device).image, x) for x, lost in cases])
    yield _row("scikit-image biharmonic", [psnr(inpaint_biharmonic(x * ~lost, lost), x) for x, lost in cases])


def _denoised(data: Data, folder: str, level: int, told: bool = True, checkpoint: str | None = None) -> list[float]:
    prior = checkpoint and load_denoiser(data.path(f"checkpoints/{checkpoint}.pth"))
    denoise = partial(pnp.denoise, sigma=level / 255 if told else None, prior=prior, device=data.device)
    return [psnr(denoise(noisy(x, level / 255, seed)).image, x) for seed, x in enumerate(data.images(folder))]


def noise(data: Data) -> Rows:
    for level in (15, 25, 50):
        yield _row(f"ours, given σ = {level}", _denoised(data, "set12", level))
        yield _row(f"ours, not told that σ = {level}", _denoised(data, "set12", level, told=False))
    yield _row("ours with DnCNN, given σ = 25", _denoised(data, "set12", 25, checkpoint="kair_dncnn_25"))


def colour(data: Data) -> Rows:
    yield _row("ours, given σ = 25", _denoised(data, "set3c", 25))
    yield _row("ours with FFDNet, given σ = 25", _denoised(data, "set3c", 25, checkpoint="kair_ffdnet_color"))


def weight(data: Data) -> Rows:
    """A search by factors of √2 from the automatic weight, on a crop of another BSD68 image for each blur and σ."""
    kernels = [*map(io.read_kernel, ("gaussian:1.5", "disk:3", "motion:13,25")), data.levin(5)]
    cases = list(zip(product(kernels, (0.5, 2, 6, 15)), data.images("bsd68-half"), strict=False))
    for prior in ("tv", "cnn"):
        losses = []
        for seed, ((kernel, level), image) in enumerate(cases):
            x = image[80:240, 80:240].copy()
            restore = partial(pnp.deblur, noisy(blurred(x, kernel), level / 255, seed), kernel, boundary="periodic")
            best = automatic = psnr(restore(prior=prior, device=data.device).image, x)
            for factor in (2**0.5, 2**-0.5):
                strength = factor
                while (score := psnr(restore(prior=prior, strength=strength, device=data.device).image, x)) > best:
                    best, strength = score, strength * factor
            losses.append(best - automatic)
        yield _row(f"ours, {prior}", losses, "dB below the best weight")


def phantom(data: Data) -> Rows:
    x, angles = io.read_image(DATA / "phantom.png").pixels / np.float32(255), np.arange(81) * 180 / 81
    y = noisy(Radon(x.shape, angles, bins=256)(torch.from_numpy(x)).numpy(), 0.2, 0)
    for name, solver, prior in (("ours", None, None), ("LALM with TV", "lalm", "tv"), ("FBP", "fbp", None)):
        yield _row(name, psnr(pnp.ct(y, angles, solver=solver, prior=prior, device=data.device).image, x))


def tooth(data: Data) -> Rows:
    y, angles = data.tooth()
    used = np.arange(len(y)) % 6 == 0

    def error(image: np.ndarray, center: float) -> Any:
        predicted = Radon(image.shape, angles[~used], y.shape[1], center)(torch.from_numpy(image)).numpy()
        return np.linalg.norm(predicted - y[~used]) / np.linalg.norm(y[~used])

    result = pnp.ct(y[used], angles[used], device=data.device)
    yield _row("ours", error(result.image, result.settings["center"]), "error at unused views")
    yield _row("ours", result.settings["center"], "axis")
    sirt = peers.astra_sirt(Radon(result.image.shape, angles[used], y.shape[1], 296.2), y[used])
    yield _row("ASTRA SIRT, given the axis", error(sirt, 296.2), "error at unused views")


def fan(data: Data) -> Rows:
    truth = io.read_image(data.path("ct/htc2022_ta_full_recon_fbp_seg.png")).pixels > 0
    with io.open_scan(data.path("ct/htc2022_ta_sparse_example.mat")) as scan:
        y, lengths = scan.raw(0)[0], (scan.source_distance, scan.detector_distance, scan.bin_size)

    def row(method: str, image: np.ndarray) -> dict[str, Any]:
        segments = image > threshold_otsu(image)
        return _row(method, np.corrcoef(segments.ravel(), truth.ravel())[0, 1], "Matthews correlation")

    keywords: dict[str, Any] = dict(zip(("source_distance", "detector_distance", "bin_size"), lengths, strict=True))
    yield row("ours", pnp.ct(y, scan.angles, size=512, device=data.device, **keywords).image)
    yield row("ASTRA SIRT", peers.astra_sirt(Radon(truth.shape, scan.angles, y.shape[1], **fan_lengths(*lengths)), y))


def brain(data: Data) -> Rows:
    kspace, score = data.brain()
    yield _row("ours", score(pnp.mri(kspace, device=data.device).image))
    yield _row("SigPy at its best weight", max(score(peers.sigpy_mri(kspace, w)) for w in (1e-3, 2e-3, 4e-3)))


def bead(data: Data) -> Rows:
    stack, psf = (io.read_image(data.path(f"microscopy/{name}.tif")).pixels for name in ("data", "kernel"))
    for method, volume in (("input", stack), ("ours", pnp.deblur(stack, psf, device=data.device).image)):
        bright = np.argwhere(stack > 0.8 * stack.max())
        z, y, x = np.round(bright.mean(0)).astype(int)
        yield _row(method, volume[z, y - 1 : y + 2, x - 1 : x + 2] / volume[z].max(), "centre over shell")
        yield _row(method, volume[[0, -1]].max() / volume.max(), "end slices over peak")


def poisson(data: Data) -> Rows:
    """30 counts at the peak. Richardson–Lucy spoils the border, so the inside is scored as well as the whole."""
    for spec in ("gaussian:1", "gaussian:2"):
        kernel, scores = io.read_kernel(spec), []
        for seed, x in enumerate(data.images("set12")[:7]):
            scale, scene = 30 / x.max(), np.pad(x, len(kernel) // 2, "symmetric")
            y = np.random.default_rng(seed).poisson(scale * fftconvolve(scene, kernel, "valid")) / scale
            ours = [pnp.deblur(y, kernel, noise="poisson", device=data.device).image]
            theirs = [richardson_lucy(y, kernel, count, clip=False) for count in range(1, 11)]
            parts = (np.s_[:], np.s_[16:-16, 16:-16])
            scores.append([max(psnr(run[p], x[p]) for run in runs) for p in parts for runs in (ours, theirs)])
        labels = product(("PSNR", "PSNR less a 16-pixel border"), ("ours", "Richardson–Lucy at its best iteration"))
        for (measure, method), values in zip(labels, np.transpose(scores), strict=True):
            yield _row(f"{method}, {spec}", values, measure)


PROTOCOLS = {"photos": photos, "blur-a": partial(blur, 2, 2.55 / 255), "blur-b": partial(blur, 4, 7.65 / 255)} | {
    each.__name__: each for each in (holes, noise, colour, weight, phantom, tooth, fan, brain, bead, poisson)
}
