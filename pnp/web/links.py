"""HDF5 and OME files can name other files to take their pixels from. An upload may name only its own."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import ParseError

import h5py
import tifffile

from pnp.errors import InputError
from pnp.io import ome
from pnp.io.detect import detect
from pnp.io.failures import captured_log, reading
from pnp.web.tab import files_in


def check_self_contained(folder: Path) -> None:
    """A link to nothing may stay: it does no harm, and beamlines' files are full of them."""
    for path in files_in(folder):
        for target in _targets_of(path):
            is_pattern = "%b" in str(target)  # HDF5 fills it in with numbers
            if (is_pattern or os.path.exists(target)) and not target.resolve().is_relative_to(folder):
                raise InputError(
                    f"{path} takes data from {target.name}, which is not part of the upload; "
                    "save it as one file, or use the command line.",
                )


def _targets_of(path: Path) -> list[Path]:
    if not path.stat().st_size:
        return []
    kind = detect(path)
    with reading(path):
        if kind in ("hdf5", "mat73"):
            return list(_of_hdf5(path))
        if kind == "tiff":
            with captured_log("tifffile"), tifffile.TiffFile(path) as tiff:
                return _of_ome(path, tiff.ome_metadata or "")
        if path.suffix.lower() in (".ome", ".xml"):
            return _of_ome(path, path.read_bytes())
    return []


def _of_ome(path: Path, xml: str | bytes) -> list[Path]:
    with suppress(ParseError):  # the reader will refuse it, or pass it over
        return [path.parent / link.get("FileName", path.name) for link in ome.parse(xml).iter("UUID")]
    return []


def _of_hdf5(path: Path) -> Iterator[Path]:
    with h5py.File(path, "r", locking="best-effort") as file:
        names: list[str] = []
        file.visit_links(names.append)
        for name in names:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                yield from _searched(path, link.filename)
            elif isinstance(link, h5py.HardLink) and isinstance(file[name], h5py.Dataset):
                yield from _of_dataset(path, file[name])


def _of_dataset(path: Path, dataset: h5py.Dataset) -> Iterator[Path]:
    for name, *_ in dataset.external or ():
        yield Path(name)
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            yield from _searched(path, source.file_name)


def _searched(path: Path, name: str) -> Iterator[Path]:
    """The places in which HDF5 looks for a file that `path` names, until it finds one."""
    if name == ".":  # the file itself
        return
    places = [path.parent / name, Path(name)]
    if Path(name).is_absolute():
        places += [path.parent / Path(name).name, Path(Path(name).name)]
    for place in places:
        yield place
        if os.path.isfile(place):
            return
