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
    sources = [source for given in arguments.inputs for source in _expanded(given)]
    names_file = _suffix(output.name) in OUTPUT_FORMATS and not output.is_dir()
    if len(sources) == 1 and (names_file or (output.suffix and not output.is_dir())):
        io.split_spec(sources[0])
        io.check_output(output, overwrite=arguments.overwrite)
        if arguments.figure and Path(arguments.figure).resolve() == output.resolve():
            raise InputError(f"{output} is both the output and the figure; give each its own name.")
        return [Job(sources[0], output)]
    if names_file or output.is_file():
        raise InputError(f"{output} is one file, but there are {len(sources)} inputs; give a folder to -o.")
    if len(sources) > 1 and (arguments.figure or arguments.reference):
        raise InputError("--figure and --reference describe one image; use them with one input.")
    if len(sources) == 1:
        io.split_spec(sources[0])
    jobs = [Job(source, output / _output_name(source, arguments), alone=False) for source in sources]
    _check_batch(jobs, arguments.overwrite)
    return jobs


def _check_side_files(arguments: argparse.Namespace) -> None:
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


def _expanded(given: str) -> list[str]:
    path = Path(given).expanduser()
    if path.is_dir():
        found = [str(p) for p in path.iterdir() if _suffix(p.name) and not p.name.startswith(".") and p.is_file()]
    elif not path.exists() and any(mark in given for mark in "*?"):
        found = [name for name in glob.glob(str(path), recursive=True) if os.path.isfile(name)]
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
