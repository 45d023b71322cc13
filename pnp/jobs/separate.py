"""Robust PCA splits a time series into its background and what moves."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event

from pnp import io
from pnp.diagnostics import Log, note, reporting_to
from pnp.errors import InputError
from pnp.jobs.limits import check_option
from pnp.jobs.listener import Listener, Steps, Watch
from pnp.jobs.outcome import Done
from pnp.jobs.summary import sentence
from pnp.jobs.table import STRENGTH

_TOLERANCE = 1e-3  # relative; about a quarter of an 8-bit level


@dataclass(frozen=True)
class SeparateRequest:
    input: str  # a stack of frames
    folder: Path  # gets background.tif and moving.tif
    strength: float = 1.0  # above 1, less counts as moving
    device: str | None = None
    overwrite: bool = False
    strip_metadata: bool = False


def separate(
    request: SeparateRequest,
    listener: Listener | None = None,
    cancel: Event | None = None,
) -> Done:
    """Raises `InputError` for bad input, and `Cancelled` as `pnp.jobs.run` does."""
    check_option(STRENGTH, request.strength)
    io.split_spec(request.input)
    for name in ("background.tif", "moving.tif"):
        io.check_output(request.folder / name, overwrite=request.overwrite, stack=True)
    watch = Watch(listener, cancel)
    log = Log(watch.tell)
    watch.listener.started(request.input)
    with reporting_to(log.add), watch.part(0, 1):
        done = _separate(request, watch)
    done.warnings = [each.text for each in log.diagnostics]
    watch.listener.finished(done)
    return done


def _separate(request: SeparateRequest, watch: Watch) -> Done:
    # These bring in torch and NumPy, which a mistyped path should not have to wait for.
    import numpy as np

    from pnp._devices import has_doubles
    from pnp.automatic.arrays import choose_device, numbers
    from pnp.convex import robust_pca
    from pnp.io.formats.imagej import for_other_values
    from pnp.io.image.visible import is_no_data, visible
    from pnp.io.metadata.photo import stripped

    started = time.perf_counter()
    picture = io.read_image(request.input)
    if request.strip_metadata:
        picture = stripped(picture)
    if not picture.stack or len(picture.pixels) < 2:
        raise InputError(
            f"{request.input} is a single image; give a stack of frames, such as a multi-page TIFF.",
        )
    # What is hidden in a frame is taken to be as it usually is there, so that nothing seems to move.
    seen = visible(picture, ())
    is_hidden = np.isnan(seen) & (is_no_data(picture.pixels, picture.no_data) | ~np.isnan(picture.pixels))
    if is_hidden.any():
        seen = np.where(is_hidden, np.ma.median(np.ma.array(seen, mask=is_hidden), axis=0).filled(0), seen)
    frames = numbers(seen, f"stack {request.input}")
    columns = frames.flatten(1).T
    device = choose_device(request.device)
    if has_doubles(device):  # robust PCA needs them
        columns = columns.to(device)
    weight = request.strength / math.sqrt(max(columns.shape))
    result = robust_pca(columns, weight, tol=_TOLERANCE, callback=Steps(watch, columns.numel()))
    if not result.converged:
        note(
            "unconverged",
            f"{request.input}: stopped at the cap of {result.iterations} iterations before converging.",
        )

    background = result.x.T.reshape(picture.pixels.shape).cpu().numpy()
    # What moves can be darker than the background, so it is written as floats, with its sign.
    moving = np.where(is_hidden, 0, seen - background).astype("float32")
    background = np.where(is_hidden, picture.pixels, background)
    as_floats = replace(picture, pixels=moving, white=None, bits=None, alpha=None)
    if picture.no_data is not None:  # any number may be a true difference
        moving[is_no_data(picture.pixels, picture.no_data)] = as_floats.no_data = math.nan
    as_floats.imagej = for_other_values(picture.imagej)
    watch.check()
    folder = request.folder
    io.write_image(folder / "background.tif", background, picture, overwrite=request.overwrite)
    io.write_image(folder / "moving.tif", moving, as_floats, overwrite=request.overwrite)
    return Done(
        request.input,
        folder,
        time.perf_counter() - started,
        converged=result.converged,
        iterations=result.iterations,
        settings={"weight": weight, "iterations": result.iterations},
        stop_reason=result.stop_reason,
        doubts=result.doubts,
        summary=sentence("separate", {}),
    )
