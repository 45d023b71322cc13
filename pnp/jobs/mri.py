"""Opens k-space, with its sampling mask and coil maps."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pnp import io
from pnp.errors import InputError
from pnp.io.kspace import read_maps, read_sampling
from pnp.io.paths import output_format
from pnp.jobs.request import Job
from pnp.jobs.source import Keywords, Source, chosen_slices
from pnp.solvers import Result

_COMPLEX_BY_DEFAULT = ("npy", "cfl")


@contextmanager
def open_kspace(job: Job) -> Iterator[Source]:
    options = job.request.own_options()
    keeps_phase = _keeps_phase(job, options)
    kspace = io.read_kspace(job.input)
    frame = kspace.shape[-2:]
    indices = chosen_slices(job, len(kspace), complex_values=keeps_phase)
    mask = None
    if options.get("mask"):
        mask = read_sampling(options["mask"], frame) ^ options.get("invert_mask", False)
    maps = None
    if options.get("maps"):
        maps = _matching_maps(options["maps"], kspace)

    def restore(index: int, shared: Keywords) -> Result:
        keywords = shared | {"mask": mask}
        if maps is not None:
            keywords["maps"] = maps[index % len(maps)]  # one set may serve every slice
        result = job.task.function()(kspace[index], **keywords)
        if not keeps_phase:
            result.image = abs(result.image)
        return result

    def zero_filled(index: int) -> np.ndarray:
        samples = kspace[index]
        if mask is not None:
            samples = samples * mask
        coils = np.fft.ifft2(samples, norm="ortho")
        return np.fft.fftshift(np.linalg.norm(coils, axis=0))

    yield Source(indices, restore, zero_filled, frame[0] * frame[1], is_stack=len(indices) > 1)


def _keeps_phase(job: Job, options: Keywords) -> bool:
    if options.get("complex") and options.get("magnitude"):
        raise InputError("--complex and --magnitude exclude each other; give one.")
    if options.get("complex"):
        return True
    return output_format(job.output) in _COMPLEX_BY_DEFAULT and not options.get("magnitude")


def _matching_maps(name: str, kspace: np.ndarray) -> np.ndarray:
    maps = read_maps(name)
    if maps.shape[1:] != kspace.shape[1:] or len(maps) not in (1, len(kspace)):
        raise InputError(
            f"{name} is {maps.shape}, but k-space is {kspace.shape}; give one map a coil.",
        )
    return maps
