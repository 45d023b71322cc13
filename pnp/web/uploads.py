"""What a task makes of some files that were dropped together: its inputs, and the side files that belong to them."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pnp import io
from pnp.diagnostics import silenced
from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, open_arrays
from pnp.io.ct.scan_names import in_natural_order
from pnp.io.detect import detect, dicom_files, format_of
from pnp.io.links import linked_from
from pnp.jobs.options import Task
from pnp.web.tab import LOOSE_FILES, files_in

# The words in a file's name that make it an option's.
_SIDE_FILES = {
    "kernel": r"kernel|psf",
    "mask": r"mask|holes",
    "maps": r"maps|sens|sensitivities",
    "trajectory": r"traj|trajectory",
    "flats": r"flats?|white",
    "darks": r"darks?",
}
_LARGEST_LIST = 10**6  # bytes, of angles
_WHOLE_SCANS = ("hdf5", "mat", "mat73", "npz", "cfl")  # such a file is never one projection among others
_FEWEST_SLICES = 2


class Sorted(NamedTuple):
    inputs: list[Path]  # each gives a result
    side_files: dict[str, Path]  # by option


def root_of(folder: Path) -> Path:
    """The one file or folder that stands for an upload. Loose files are first moved into a folder."""
    files = data_files(folder)
    return files[0] if len(files) == 1 else as_folder(folder, LOOSE_FILES)


def data_files(folder: Path) -> list[Path]:
    """In natural order. Without BART's headers, or such as macOS's `._a.png` unless there is nothing else."""
    files = files_in(folder)
    visible = [path for path in files if not path.name.startswith(".")] or files
    pairs = {path.with_suffix("") for path in visible if path.suffix.lower() == ".cfl"}
    return in_natural_order(
        [path for path in visible if path.suffix.lower() != ".hdr" or path.with_suffix("") not in pairs]
    )


def as_folder(folder: Path, name: str) -> Path:
    """The folder that was uploaded. Loose files are first moved into one of this `name`."""
    entries = list(folder.iterdir())
    if len(entries) == 1 and entries[0].is_dir():
        return entries[0]
    while (folder / name).exists():
        name += "_"
    (folder / name).mkdir()
    for entry in entries:
        entry.rename(folder / name / entry.name)
    return folder / name


def check_readable(path: Path) -> None:
    """By any task, so that a bad file displaces nothing. A folder's files are judged in their turn."""
    if path.is_dir():
        return
    holds_arrays = detect(path) in CONTAINERS - {"text"}
    with silenced(), open_arrays(path) if holds_arrays else io.open_stack(path):
        pass


def sorted_for(task: Task, root: Path) -> Sorted:
    if root.is_file():
        return Sorted([root], {})
    if task.keeps_format and len(dicom_files(root)) > 1:
        return Sorted([root], {})
    files = _without_linked(data_files(root))
    names = {option.name for option in task.options}
    angles = _angles_among(files) if "angles" in names else {}
    files = [path for path in files if path not in angles.values()]
    named = {name: found[0] for name in names if len(found := _named_for(name, files)) == 1}
    others = [path for path in files if path not in named.values()]
    if len(others) == 1:
        return Sorted(others, named | angles)
    if task.keeps_format:
        files = [path for path in files if path.name.lower().endswith(io.IMAGE_SUFFIXES)] or files
    elif "angles" in names and not all(format_of(path) in _WHOLE_SCANS for path in files):
        return Sorted([root], angles)  # projections
    return Sorted(files, angles)


def _named_for(option: str, files: list[Path]) -> list[Path]:
    if option not in _SIDE_FILES:
        return []
    word = re.compile(rf"(?<![a-z])({_SIDE_FILES[option]})(?![a-z])", re.IGNORECASE)
    return [path for path in files if word.search(path.stem)]


def _without_linked(files: list[Path]) -> list[Path]:
    """A detector's data files belong to their master file, and those of an OME set to the first of them."""
    linked: set[Path] = set()
    for path in files:
        with suppress(InputError):  # its turn will say what is wrong with it
            linked |= {target.resolve() for target in linked_from(path)} - {path.resolve()}
    return [path for path in files if path.resolve() not in linked] or files[:1]


def _angles_among(files: list[Path]) -> dict[str, Path]:
    """The one file that is a list of numbers. Nikon's header finds its own."""
    if any(path.suffix.lower() == ".xtekct" for path in files):
        return {}
    lists = [path for path in files if path.stat().st_size < _LARGEST_LIST and _is_list(path)]
    return {"angles": lists[0]} if len(lists) == 1 and len(files) > 1 else {}


def _is_list(path: Path) -> bool:
    with suppress(InputError), silenced():
        return detect(path) in ("text", "npy") and len(io.read_angles(path, views=1)) > 1
    return False


def may_be_slices(files: list[Path]) -> bool:
    """Whether they are numbered, and grey images of one size and depth. A camera's JPEGs never are."""
    is_numbered = len({re.sub(r"\d+", "", path.name) for path in files}) == 1
    if len(files) < _FEWEST_SLICES or not is_numbered or files[0].suffix.lower() not in (".tif", ".tiff", ".png"):
        return False
    try:
        with silenced():
            first, last = (io.read_image(path).pixels for path in (files[0], files[-1]))
    except InputError:
        return False
    return first.ndim == 2 and (first.shape, first.dtype) == (last.shape, last.dtype)


def write_stack(files: list[Path], path: Path) -> Path:
    """With the depth and the pixel size of the first."""
    with silenced():
        first = io.read_image(files[0])

        def read(file: Path) -> np.ndarray:
            pixels = io.read_image(file).pixels
            if (pixels.shape, pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
                raise InputError(f"{file} has another size or depth than {files[0]}, so they are not one stack.")
            return pixels

        like = replace(first, pixels=first.pixels[None], stack=True, alpha=None, imagej=None, ome=False, ome_xml=None)
        io.write_stack(path, map(read, files), len(files), like)
    return path
