"""The cone-beam protocols of all three suites. docs/cone.md describes them; their numbers define them."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import pnp
from lab.benchmark import astra_cuda
from lab.benchmark.cone_peers import Rtk, mbirjax_prediction
from lab.benchmark.data import Data, noisy
from lab.benchmark.scoring import Row, Rows, mean_row
from lab.benchmark.timing import RESTORE, Timing, measure, measure_command
from lab.fit.volumes import body, voxels
from pnp import io
from pnp.operators import ConeBeam
from pnp.operators.cone_scan import ConeScan
from pnp.solvers import Result

WALNUT_LENGTHS = {"source_distance": 210.66, "detector_distance": 553.74, "bin_size": 0.8}
CYLINDER_LENGTHS = {"source_distance": 308.7, "detector_distance": 457.7, "bin_size": 0.7405}
CYLINDER_AIR = 25  # bins at each side of the detector, whose median over the scan is the air; the flux is steady
CYLINDER_CORNERS = 20  # bins along the axis, where the collimator hides that air
CYLINDER_ENDS = 5  # bins along the axis that are not scored

SCALES = ((64, 90), (128, 180), (256, 360))  # the side of the volume, and the views
SCALE_DISTANCE = 4  # sides, from the source to the axis
SCALE_NOISE = 0.005  # of the thickest ray


class Split(NamedTuple):
    """A measured scan has no truth, so a volume is judged by views that it was not given."""

    y: np.ndarray
    angles: np.ndarray
    lengths: dict[str, Any]
    given: slice  # views
    judged: slice
    scored_rows: slice = slice(None)

    def restore(self, **options: Any) -> Result:
        return pnp.ct(self.y[self.given], self.angles[self.given], beam="cone", **self.lengths, **options)

    def operator(self, views: slice, settings: dict[str, Any]) -> ConeBeam:
        """For the views with their axis upright."""
        _, rows, columns = self.y.shape
        shape = (rows, settings["size"], settings["size"])
        angles = settings["direction"] * self.angles[views]
        distance = self.lengths["source_distance"] / settings["voxel_size"]
        return ConeBeam(
            shape, angles, (rows, columns), settings["center"], source_distance=distance, detector_distance=distance
        )

    def error(self, volume: np.ndarray, settings: dict[str, Any]) -> float:
        """The projections are turned to lean as the axis does, so the data are compared as they were measured."""
        A = self.operator(self.judged, settings)
        upright = ConeScan(A.geometry, A(torch.from_numpy(volume)))
        return self.error_of_views(upright.straightened(-settings["tilt"]).y.numpy())

    def error_of_views(self, predicted: np.ndarray) -> float:
        truth = self.y[self.judged, self.scored_rows]
        return float(np.linalg.norm(predicted[:, self.scored_rows] - truth) / np.linalg.norm(truth))


def walnut_split(data: Data) -> Split:
    y = np.load(data.path("ct/walnut.npz"))["projections"].astype(np.float32)
    return Split(y, 1.5 * np.arange(len(y)), WALNUT_LENGTHS, given=np.s_[0::4], judged=np.s_[2::4])


def cylinder_split(data: Data) -> Split:
    angles = np.arange(0, 360, 4)
    counts = np.stack([io.read_image(data.path(f"ct/cylinder/Projection{angle}.png")).pixels.T for angle in angles])
    clear = counts[:, CYLINDER_CORNERS:-CYLINDER_CORNERS]
    air = np.median(np.dstack([clear[..., :CYLINDER_AIR], clear[..., -CYLINDER_AIR:]]))
    y = np.ascontiguousarray(-np.log(counts / air), np.float32)
    return Split(y, angles, CYLINDER_LENGTHS, np.s_[0::2], np.s_[1::2], np.s_[CYLINDER_ENDS:-CYLINDER_ENDS])


def quality(data: Data, load: Callable[[Data], Split]) -> Rows:
    split = load(data)
    ours = split.restore(device=data.device)
    found = ours.settings
    axis = {name: found[name] for name in ("center", "tilt", "direction")}

    def error_row(method: str, volume: np.ndarray) -> Row:
        return mean_row(method, split.error(volume, found | {"size": volume.shape[1]}), "error at unused views")

    yield error_row("ours", ours.image)
    yield mean_row("ours", found["center"], "axis")
    yield mean_row("ours", found["tilt"], "tilt")
    yield error_row("our FDK", split.restore(solver="fbp", device=data.device, **axis).image)
    yield error_row("ours with TV", split.restore(prior="tv", device=data.device, **axis).image)

    A = split.operator(split.given, found | {"size": split.y.shape[2]})
    upright = ConeScan(A.geometry, torch.from_numpy(split.y[split.given])).straightened(found["tilt"]).y.numpy()
    rtk = Rtk(A)
    yield error_row("RTK FDK, given our axis", rtk.fdk(upright))
    yield error_row("RTK SART, given our axis", rtk.sart(upright))


def projector_speed(data: Data, row: Callable[..., Row]) -> Rows:
    """One projection and one back-projection, at the size of the walnut."""
    volume = voxels(body(np.random.default_rng(0), 128), (128, 128, 128))
    A = ConeBeam(volume.shape, np.arange(0, 360, 6), (128, 128), source_distance=512, detector_distance=512)
    x = torch.from_numpy(volume).to(data.device)
    ours = measure(lambda: A.adjoint(A(x)), repeats=5)
    yield row("ours", ours)
    if astra_cuda.can_run(data.device):
        yield from astra_cuda.rows(A, x, ours, row)
    rtk = Rtk(A)
    y = A(x).cpu().numpy()
    difference = np.linalg.norm(rtk.project(volume) - y) / np.linalg.norm(y)
    theirs = measure(lambda: rtk.back_project(rtk.project(volume)), repeats=3)
    yield row("RTK Joseph", theirs, ours, f"projections differ by {difference:.1e}")


def walnut_speed(data: Data, row: Callable[..., Row]) -> Rows:
    """Neither side is warmed up: MBIRJAX compiles in each process, and our loops are read from their cache."""
    split = walnut_split(data)
    ours = measure(partial(split.restore, device=data.device), repeats=1, warm=False)
    found = ours.value.settings
    yield row("ours", ours, accuracy=f"{split.error(ours.value.image, found):.2%}")
    A = split.operator(split.given, found)
    theirs = measure(partial(mbirjax_prediction, A, split.y[split.given]), repeats=1, warm=False)
    error = split.error_of_views(theirs.value(split.operator(split.judged, found)))
    yield row("MBIRJAX", theirs, ours, f"{error:.2%}")


def scale(data: Data) -> Rows:
    """Whole commands, with nothing given but the lengths."""
    for side, views in SCALES:
        timing = _command(data, side, views)
        yield {
            "volume": f"{side}³",
            "views": views,
            "seconds": timing.seconds,
            "ns per voxel and view": 1e9 * timing.seconds / (side**3 * views),
            "peak MB": round(timing.megabytes or 0),
        }


def _command(data: Data, side: int, views: int) -> Timing:
    distance = SCALE_DISTANCE * side
    volume = torch.from_numpy(voxels(body(np.random.default_rng(0), side, inclusions=20), (side,) * 3))
    angles = np.arange(views) * 360 / views
    y = ConeBeam(volume.shape, angles, (side, side), source_distance=distance, detector_distance=distance)(volume)
    y = y.numpy() * (2 / side)  # about as thick as a real object
    flags = ["--beam", "cone", "--source-distance", str(distance), "--detector-distance", str(distance)]
    flags += ["--quiet", "--device", str(data.device)]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.npy")
        np.save(source, noisy(y, SCALE_NOISE * y.max(), seed=0))
        return measure_command([*RESTORE, "ct", source, "-o", Path(folder, "out.tif"), *flags], repeats=1, warm=False)
