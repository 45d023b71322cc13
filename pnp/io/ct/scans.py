"""CT scans: sinograms, or raw counts with their dark and flat fields."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pnp.errors import InputError
from pnp.io.arrays import CONTAINERS, open_arrays
from pnp.io.ct.nikon import open_nikon
from pnp.io.ct.projections import SINOGRAMS, Frames, Projections, Raw
from pnp.io.ct.scan_arrays import ArrayScan
from pnp.io.ct.scan_folder import open_field, open_folder, planes_of
from pnp.io.ct.scan_names import nikon_headers
from pnp.io.ct.slabs import Slabs
from pnp.io.detect import detect
from pnp.io.images import open_stack
from pnp.io.limits import MAX_PIXELS, check_size, check_views
from pnp.io.paths import Spec, split_spec


@dataclass
class Scan:
    """A scan whose slices are read on demand; `open_scan` makes one.

    Parameters
    ----------
    slices : int
        How many there are.
    raw : callable
        ``raw(i)`` gives slice i uncorrected, as floats: the data (views, bins), the dark field
        (bins,) and the flat field (bins,). A field that the file lacks is None.
    angles : ndarray, optional
        One for each view, in degrees.
    source_distance : float, optional
        From the source to the axis, in the file's own unit of length.
    detector_distance : float, optional
        From the source to the detector, in the same unit.
    bin_size : float, optional
        The width of a bin on the detector, in the same unit.
    unit : str, optional
        That unit, such as "mm", if the file names it.
    beam : str, optional
        "cone", if the file says that its rows are not separate slices.
    projections : object, optional
        The frames behind `raw`, for the `ct` command, which may find that they are in another order.

    Examples
    --------
    >>> scan = Scan(slices=1, raw=lambda i: (np.zeros((90, 64)), None, None))
    >>> data, dark, flat = scan.raw(0)
    >>> data.shape
    (90, 64)
    """

    slices: int
    raw: Callable[[int], Raw]
    angles: np.ndarray | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    bin_size: float | None = None
    unit: str | None = None
    beam: str | None = None
    projections: Projections | None = None


@contextmanager
def open_scan(spec: Spec, *, flats: Spec | None = None, darks: Spec | None = None) -> Iterator[Scan]:
    """Open a CT scan, with whatever geometry its file records.

    Parameters
    ----------
    spec : str or Path
        A folder of projections, a Nikon .xtekct header, NXtomo or Data Exchange HDF5, a Helsinki
        .mat struct, or any image or array of (views, bins) or (slices, views, bins).
        ``FILE:name`` picks one array of several.
    flats, darks : str or Path, optional
        A file, a folder or a pattern, with frames to use in place of the scan's own.

    Yields
    ------
    Scan
        Its slices can be read until the block ends.

    Raises
    ------
    InputError
        If the file is damaged, over a limit, or no scan.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/a.npz", sinogram=np.ones((2, 3, 8)), angles=[0, 60, 120])
    ...     with open_scan(f"{folder}/a.npz") as scan:
    ...         print(scan.slices, scan.raw(1)[0].shape, scan.angles.tolist())
    2 (3, 8) [0.0, 60.0, 120.0]
    """
    with ExitStack() as files:
        facts = _open(spec, flats, darks, files)
        projections = facts.pop("projections")
        if darks:
            projections = projections.with_field("darks", open_field(darks, files))
        if flats:
            projections = projections.with_field("flats", open_field(flats, files))
        _check(projections.data)
        rows = range(projections.shape[1])
        slabs = Slabs(projections, rows)
        yield Scan(len(rows), lambda index: slabs.row(rows[index]), projections=projections, **facts)


def _open(spec: Spec, flats: Spec | None, darks: Spec | None, files: ExitStack) -> dict[str, Any]:
    """The keywords of `Scan` that the file settles."""
    folder = Path(os.path.expanduser(spec))
    if folder.is_dir():
        headers = nikon_headers(folder)
        if len(headers) > 1:
            raise InputError(f"{folder} holds several Nikon headers; give one, such as {headers[0]}.")
        if not headers:
            return {"projections": open_folder(folder, flats, darks)}
        spec = headers[0]

    path, name = split_spec(spec)
    if path.suffix.lower() == ".xtekct":
        return open_nikon(path)._asdict() | {"beam": "cone"}
    if detect(path) not in CONTAINERS:
        picture = files.enter_context(open_stack(spec))
        return {"projections": Projections(Frames(planes_of(path, picture), SINOGRAMS))}
    scan = ArrayScan(path, files.enter_context(open_arrays(path)), name)
    projections = scan.projections(own_darks=not darks, own_flats=not flats)
    return {"projections": projections, "angles": scan.angles(projections.shape[0])} | scan.lengths()


def _check(frames: Frames) -> None:
    path = frames.stored.path
    views, _, bins = frames.shape
    if frames.stored.dtype.kind == "c":
        raise InputError(f"{path} holds complex values, which no CT scan has; give a real sinogram.")
    check_views(path, views)
    check_size(path, (views, bins), MAX_PIXELS)
