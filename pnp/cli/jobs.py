"""Which input goes to which output, settled before any work is done."""

import argparse
import glob
import os
from pathlib import Path
from typing import NamedTuple

from pnp import io
from pnp.errors import InputError
from pnp.io.paths import OUTPUT_FORMATS


class Job(NamedTuple):
    source: str
    output: Path
    alone: bool = True  # not one of a batch, in which a failure or a finished file does not stop the rest


def plan_jobs(arguments: argparse.Namespace) -> list[Job]:
    output = Path(arguments.output).expanduser()
    if arguments.command in ("demo", "separate"):
        source = "".join(getattr(arguments, "inputs", []))
        if source:
            io.split_spec(source)
        return [Job(source, output)]
    _check_side_files(arguments)
    sources = [source for given in arguments.inputs for source in _expanded(given, output)]
    is_folder = output.is_dir() or arguments.output.endswith(("/", os.sep)) or not output.suffix[1:2].isalpha()
    if len(sources) == 1:
        io.split_spec(sources[0])
    elif arguments.figure or arguments.reference:
        raise InputError("--figure and --reference describe one image; use them with one input.")
    if len(sources) == 1 and not is_folder:
        if arguments.format:
            raise InputError(f"--format is for a folder; the extension of {output} already chooses its format.")
        io.check_output(output, overwrite=arguments.overwrite)
        jobs = [Job(sources[0], output)]
    elif output.is_file() or (not is_folder and _suffix(output.name)):
        raise InputError(f"{output} is one file, but there are {len(sources)} inputs; give a folder to -o.")
    else:
        jobs = [Job(source, output / _output_name(source, arguments), alone=False) for source in sources]
        _check_batch(jobs, arguments.overwrite)
    others = [jobs[0].output, *(getattr(arguments, flag, None) for flag in ("reference", "mask", "kernel")), *sources]
    if arguments.figure and os.path.realpath(arguments.figure) in {os.path.realpath(name) for name in others if name}:
        raise InputError(f"{arguments.figure} is also an input or the output; give the figure a name of its own.")
    return jobs


def _check_side_files(arguments: argparse.Namespace) -> None:
    if getattr(arguments, "invert_mask", False) and not arguments.mask:
        raise InputError("--invert-mask has no mask to invert; give --mask too.")
    for flag in ("mask", "maps", "reference", "checkpoint"):
        if getattr(arguments, flag, None):
            io.split_spec(getattr(arguments, flag))
    for flag in ("kernel", "angles"):  # with a colon, these may be formulas
        if ":" not in (getattr(arguments, flag, None) or ":") and not os.path.exists(getattr(arguments, flag)):
            example = "gaussian:2, disk:3, motion:15,30 or box:9" if flag == "kernel" else "a range such as 0:180"
            raise InputError(f"{getattr(arguments, flag)} does not exist; give a file, or {example}.")
    if arguments.figure:
        if Path(arguments.figure).suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
            raise InputError(f"{arguments.figure} cannot hold a figure; end it in .png, .jpg, .pdf or .svg.")
        io.check_destination(arguments.figure, overwrite=arguments.overwrite)


def _expanded(given: str, output: Path) -> list[str]:
    path = Path(given).expanduser()
    if path.is_dir():
        found = [str(p) for p in path.iterdir() if _suffix(p.name) and not p.name.startswith(".") and p.is_file()]
    elif not path.exists() and any(mark in given for mark in "*?"):
        found = [name for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)]
        # A second run must not take the first one's results for inputs.
        found = [name for name in found if Path(name).resolve().parent != output.resolve()] or found
    else:
        return [given]
    if not found:
        raise InputError(f"{given} has no image in it; check the path.")
    return sorted(found)


def _suffix(name: str) -> str:
    return next((suffix for suffix in io.IMAGE_SUFFIXES if name.lower().endswith(suffix)), "")


def _output_name(source: str, arguments: argparse.Namespace) -> str:
    try:
        path, array = io.split_spec(source)
    except InputError:  # reported when its turn comes
        path, array = Path(source), None
    own = _suffix(path.name)
    stem = (path.name[: -len(own)] if own else path.stem) + ("-" + array.replace("/", "-") if array else "")
    if arguments.format:
        return f"{stem}.{arguments.format.lstrip('.')}"
    keeps = own in OUTPUT_FORMATS and (arguments.command not in ("ct", "mri") or own == ".npy")
    return stem + (path.name[-len(own) :] if keeps else ".tif")


def _check_batch(jobs: list[Job], overwrite: bool) -> None:
    writers: dict[str, str] = {}
    sources = {os.path.realpath(job.source) for job in jobs}
    for job in jobs:
        key = str(job.output).casefold()  # many disks ignore case
        if key in writers:
            raise InputError(f"{writers[key]} and {job.source} would both become {job.output}; run them separately.")
        if os.path.realpath(job.output) in sources and not overwrite:
            raise InputError(f"{job.output} is an input; write to another folder, or pass --overwrite.")
        writers[key] = job.source
        io.check_output(job.output, overwrite=True)
