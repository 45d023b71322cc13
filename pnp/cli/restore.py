"""One input to one output: slices stream from the file, through a task, into the result."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from pnp import io
from pnp.cli.jobs import Job
from pnp.cli.messages import progress, warn
from pnp.cli.ranks import Ranks
from pnp.cli.sources import SOURCES, Source
from pnp.errors import InputError
from pnp.solvers import Result


def restore_file(
    job: Job, arguments: argparse.Namespace, options: dict[str, Any], ranks: Ranks
) -> dict[str, Any] | None:
    """The record of what was done, on the rank that wrote the file."""
    started = time.perf_counter()
    reference = io.read_image(arguments.reference) if arguments.reference else None
    with (
        progress(Path(job.source).name, arguments.quiet or ranks.rank > 0) as callback,
        SOURCES[arguments.command](job, arguments, options | {"callback": callback}) as source,
    ):
        together = getattr(arguments, "split_views", False)
        results = ranks.map(lambda index: source.restore(source.read(index)), source.indices, together)
        if ranks.rank > 0:
            list(results)
            return None
        outcome = _Outcome(source, reference, arguments.reference)
        images = map(outcome.note, results)
        if source.stack:
            io.write_stack(job.output, images, len(source.indices), source.like, overwrite=arguments.overwrite)
        else:
            io.write_image(job.output, next(images), source.like, overwrite=arguments.overwrite)
        record = {"input": job.source, "output": str(job.output), "seconds": time.perf_counter() - started}
        if arguments.figure:
            from pnp.cli.figures import save_comparison

            before = source.view(source.read(source.indices[len(source.indices) // 2]))
            save_comparison(arguments.figure, before, outcome.middle, arguments.overwrite)
    if not outcome.converged:
        warn(f"{job.source}: stopped at the cap of {outcome.iterations} iterations, unconverged; raise --iterations.")
    return record | outcome.record()


class _Outcome:
    """What is kept of the slices as they pass."""

    middle: Result

    def __init__(self, source: Source, reference: io.Picture | None, name: str) -> None:
        self.source, self.reference, self.name = source, reference, name
        self.count, self.iterations, self.converged = 0, 0, True
        self.scores: list[tuple[float, float | None]] = []

    def note(self, result: Result) -> np.ndarray:
        if self.count == len(self.source.indices) // 2:
            self.middle = result
        if self.reference:
            self.scores.append(self._score(self.reference, result.image))
        self.count += 1
        self.iterations, self.converged = max(self.iterations, result.iterations), self.converged and result.converged
        return result.image

    def _score(self, reference: io.Picture, image: np.ndarray) -> tuple[float, float | None]:
        """The squared error over the squared range, and SSIM."""
        from skimage.metrics import structural_similarity

        fits = self.source.stack and reference.stack and len(reference.pixels) == len(self.source.indices)
        truth, image = (
            np.abs(a) if np.iscomplexobj(a) else a
            for a in (reference.pixels[self.count] if fits else reference.pixels, image)
        )
        if truth.shape != image.shape:
            raise InputError(
                f"{self.name} is {truth.shape}, but the result is {image.shape}; give a matching reference."
            )
        truth, low, high = truth.astype(float), float(truth.min()), float(truth.max())
        own = self.source.like and self.source.like.white
        white = reference.white or (
            1.0 if low >= 0 and 0.5 < high <= 1 else 255.0 if low >= 0 and 128 < high <= 255 else None
        )
        if white:  # the two files may differ in depth
            theirs = own or (1.0 if reference.white and np.quantile(image, 0.99) <= 2 < high else white)
            image = np.clip(image * (white / theirs), min(low, 0), white)
        span = white or (high - low) or 1.0
        colour = -1 if image.ndim > 2 and image.shape[-1] <= 4 else None
        large = min(image.shape[:colour]) >= 7
        ssim = (
            float(structural_similarity(truth, image.astype(float), data_range=span, channel_axis=colour))
            if large
            else None
        )
        return float(np.mean((image - truth) ** 2)) / span**2, ssim

    def record(self) -> dict[str, Any]:
        record = {"converged": self.converged, "iterations": self.iterations, "settings": self.middle.settings}
        if self.scores:
            errors, ssims = zip(*self.scores, strict=True)
            record["psnr"] = float(-10 * np.log10(max(np.mean(errors), 1e-30)))
            record["ssim"] = None if None in ssims else float(np.mean(ssims))
        return record
