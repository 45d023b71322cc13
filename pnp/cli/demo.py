"""The `demo` command: degrade a bundled sample for each task, restore it, and show both."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

import pnp
from pnp import io
from pnp._bundled import DATA
from pnp.cli.figures import save_gallery
from pnp.cli.messages import summary
from pnp.operators import Blur, Fourier, Radon


class Case(NamedTuple):
    truth: np.ndarray  # on [0, 1]
    before: np.ndarray
    caption: str
    restore: Callable[..., Any]


def _sample(name: str) -> np.ndarray:
    return io.read_image(DATA / f"{name}.png").pixels.astype(np.float32) / 255


def _deblur(rng: np.random.Generator) -> Case:
    scene, kernel = _sample("astronaut"), io.read_kernel("motion:15,30")
    blur = Blur(kernel, scene.shape[:2], "open")
    truth, blurred = (a(torch.tensor(scene).movedim(2, 0)).movedim(0, 2).numpy() for a in (blur.factors()[0], blur))
    blurred = blurred + rng.normal(0, 2 / 255, blurred.shape)
    return Case(truth, blurred, "motion blur", partial(pnp.deblur, blurred, kernel))


def _inpaint(rng: np.random.Generator) -> Case:
    truth, canvas = _sample("cat"), Image.new("1", (256, 256))
    ImageDraw.Draw(canvas).text((8, 4), "plug and play\n" * 6, 1, ImageFont.load_default(38))
    missing = np.array(canvas) | (rng.random((256, 256)) < 0.3)
    damaged = np.where(missing[..., None], 1, truth)
    return Case(truth, damaged, "text and lost pixels", partial(pnp.inpaint, damaged, missing))


def _denoise(rng: np.random.Generator) -> Case:
    truth = _sample("camera")
    noisy = truth + rng.normal(0, 25 / 255, truth.shape)
    return Case(truth, noisy, "noise", partial(pnp.denoise, noisy))


def _ct(rng: np.random.Generator) -> Case:
    truth, angles = _sample("phantom"), np.arange(0, 180, 4.0)
    A = Radon(truth.shape, angles, bins=len(truth))
    sinogram = A(torch.tensor(truth)).numpy() + rng.normal(0, 0.2, A.out_shape)
    return Case(truth, A.fbp(torch.tensor(sinogram)).numpy(), "45 views, FBP", partial(pnp.ct, sinogram, angles))


def _mri(rng: np.random.Generator) -> Case:
    truth = _sample("phantom")
    radius = np.hypot(*np.mgrid[-128:128, -128:128])
    A = Fourier(sampled := rng.random(truth.shape) < 1 / (1 + (radius / 30) ** 2))
    kspace = A(torch.tensor(truth + rng.normal(0, 0.005, (*truth.shape, 2)) @ [1, 1j]))
    caption = f"{sampled.mean():.0%} of k-space"
    return Case(truth, A.adjoint(kspace).abs().numpy(), caption, partial(pnp.mri, kspace.numpy()))


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image.clip(0, 1) - truth) ** 2)))


def demo(folder: Path, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    makers = {"deblur": _deblur, "inpaint": _inpaint, "denoise": _denoise, "ct": _ct, "mri": _mri}
    for name in ("demo", *(f"{task}-{stage}" for task in makers for stage in ("before", "after"))):
        io.check_output(folder / f"{name}.png", overwrite=arguments.overwrite)
    records, pairs = [], []
    for task, make in makers.items():
        case, started = make(np.random.default_rng(0)), time.perf_counter()
        result = case.restore(device=arguments.device)
        record = {"task": task, "output": str(folder / f"{task}-after.png"), "seconds": time.perf_counter() - started}
        images = case.before, abs(result.image) if task == "mri" else result.image
        before, after = (_psnr(image, case.truth) for image in images)
        records.append(record | {"settings": result.settings, "psnr_before": before, "psnr": after})
        pairs.append((images, (f"{case.caption}: {before:.1f} dB", f"{task}: {after:.1f} dB")))
        for stage, image in zip(("before", "after"), images, strict=True):
            pixels = (255 * image.clip(0, 1)).round().astype(np.uint8)
            io.write_image(
                folder / f"{task}-{stage}.png", pixels, io.Picture(pixels, white=255), overwrite=arguments.overwrite
            )
        if not arguments.quiet:
            print(f"{summary(records[-1])}, {before:.1f} to {after:.1f} dB", file=sys.stderr)
    save_gallery(folder / "demo.png", pairs, arguments.overwrite)
    if not arguments.quiet:
        print(f"See {folder / 'demo.png'}", file=sys.stderr)
    return records
