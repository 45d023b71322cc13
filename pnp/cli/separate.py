"""The `separate` command: robust PCA splits a time series into its background and what moves."""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pnp import io
from pnp.cli.jobs import Job
from pnp.cli.messages import progress, summary, warn
from pnp.convex import robust_pca
from pnp.errors import InputError
from pnp.tasks.arrays import choose_device, numbers


def separate(job: Job, arguments: argparse.Namespace) -> dict[str, Any]:
    started, paths = time.perf_counter(), [job.output / name for name in ("background.tif", "moving.tif")]
    for path in paths:
        io.check_output(path, overwrite=arguments.overwrite, stack=True)
    picture = io.read_image(job.source)
    if not picture.stack or len(picture.pixels) < 2:
        raise InputError(f"{job.source} is a single image; give a stack of frames, such as a multi-page TIFF.")
    frames = numbers(picture.pixels, f"stack {job.source}").flatten(1).T.to(choose_device(arguments.device))
    weight = arguments.strength / max(frames.shape) ** 0.5
    with progress(Path(job.source).name, arguments.quiet) as callback:
        result = robust_pca(frames, weight, tol=1e-3, callback=callback)
    if not result.converged:
        warn(f"{job.source}: stopped at the cap of {result.iterations} iterations before converging.")
    background = result.x.T.reshape(picture.pixels.shape).cpu().numpy()
    # What moves can be darker than the background, so it is written as floats, with its sign.
    moving = (picture.pixels - background).astype(np.float32)
    io.write_image(paths[0], background, picture, overwrite=arguments.overwrite)
    floats = replace(picture, pixels=moving, white=None, bits=None, alpha=None)
    io.write_image(paths[1], moving, floats, overwrite=arguments.overwrite)
    record = {"input": job.source, "output": str(job.output), "seconds": time.perf_counter() - started}
    record |= {"converged": result.converged, "settings": {"weight": weight, "iterations": result.iterations}}
    if not arguments.quiet:
        print(summary(record), file=sys.stderr)
    return record
