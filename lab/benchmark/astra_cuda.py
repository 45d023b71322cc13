"""ASTRA's CUDA projectors as the peer on a GPU. They work on torch's own tensors, so neither side pays for a copy."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lab.benchmark import peers
from lab.benchmark.scoring import Row, Rows
from lab.benchmark.timing import Timing, measure, wait_for_gpu
from pnp.operators import ConeBeam, Radon


def can_run(device: torch.device) -> bool:
    """Whether ASTRA can work on `device`, which it is then told to do."""
    if device.type != "cuda":
        return False
    import astra

    if not astra.use_cuda():
        print("ASTRA finds no GPU, or was built without CUDA; its CUDA rows are skipped.", file=sys.stderr)
        return False
    astra.set_gpu_index(device.index or 0)
    return True


def rows(A: Radon | ConeBeam, x: Tensor, ours: Timing, row: Callable[..., Row]) -> Rows:
    """One projection and one back-projection of `x`. `can_run` must have said yes."""
    import astra

    y = A(x)
    if isinstance(A, ConeBeam):
        interface = astra.projector3d
        projector = astra.create_projector("cuda3d", *_cone_geometries(A))
        # In three dimensions ASTRA's rows run upwards, and its projections are (rows, views, columns).
        x = x.flip(1)
        y = y.transpose(0, 1)
    else:
        interface = astra.projector
        projector = astra.create_projector("cuda", *peers.astra_geometries(A))
    theirs = y.new_zeros(y.shape)
    back = torch.zeros_like(x)

    def work() -> None:
        interface.direct_FP(projector, x, out=theirs)
        interface.direct_BP(projector, theirs, out=back)

    wait_for_gpu()  # ASTRA has streams of its own, which do not wait for torch's
    try:
        timing = measure(work, repeats=15)
    finally:
        interface.delete(projector)
    difference = float((theirs - y).norm() / y.norm())
    yield row("ASTRA CUDA", timing, ours, f"projections differ by {difference:.1e}")


def _cone_geometries(A: ConeBeam) -> tuple[Any, Any]:
    """Of the scan and of the volume, for an axis and a source in the middle."""
    import astra

    fan = A.geometry.fan
    scan = astra.create_proj_geom("cone", fan.pitch, fan.pitch, A.geometry.rows, fan.bins, fan.angles, fan.source, 0)
    return scan, astra.create_vol_geom(*fan.shape, A.geometry.slices)
