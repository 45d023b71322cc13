"""The other libraries, each set up for the same work. Each is imported only when it is asked for."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pnp.networks.files import read_tensors
from pnp.operators import Radon


@contextlib.contextmanager
def astra_projector(A: Radon) -> Iterator[Any]:
    """ASTRA's CPU projector for the same scan, as a SciPy operator."""
    import astra

    scan, bins = A.geometry, A.out_shape[1]
    if np.isinf(scan.source):
        kind, geometry = "linear", astra.create_proj_geom("parallel", scan.pitch, bins, scan.angles)
    else:
        kind, geometry = (
            "line_fanflat",
            astra.create_proj_geom("fanflat", scan.pitch, bins, scan.angles, scan.source, 0),
        )
    if scan.center != (bins - 1) / 2:
        geometry = astra.geom_postalignment(geometry, (bins - 1) / 2 - scan.center)
    projector = astra.create_projector(kind, geometry, astra.create_vol_geom(*A.shape))
    try:
        yield astra.OpTomo(projector)
    finally:
        astra.projector.delete(projector)


def astra_sirt(A: Radon, sinogram: np.ndarray) -> np.ndarray:
    with astra_projector(A) as projector:
        return projector.reconstruct("SIRT", sinogram.astype(np.float32), 200, extraOptions={"MinConstraint": 0})


def sporco_tv(
    y: np.ndarray, kernel: np.ndarray, weight: float, rho: float | None, steps: int, watch: Any = None
) -> Any:
    """`watch(image)` may end the run. SPORCO takes backward differences, so everything is flipped."""
    from sporco.admm.tvl2 import TVL2Deconv

    def image(solver: Any) -> np.ndarray:
        return np.roll(solver.X, [k // 2 for k in kernel.shape], (0, 1))[::-1, ::-1].copy()

    settings: dict[str, Any] = {
        "MaxMainIter": steps,
        "RelStopTol": 0,
        "Callback": watch and (lambda s: watch(image(s))),
    }
    if rho:
        settings |= {"rho": rho, "AutoRho": {"Enabled": False}, "FastSolve": True}
    solver = TVL2Deconv(kernel[::-1, ::-1].astype(y.dtype), y[::-1, ::-1].copy(), weight, TVL2Deconv.Options(settings))
    solver.solve()
    return image(solver)


def _load(module: torch.nn.Module, tensors: list[torch.Tensor]) -> torch.nn.Module:
    layers = [layer for layer in module.modules() if isinstance(layer, torch.nn.Conv2d)]
    for layer, weight, bias in zip(layers, tensors[::2], tensors[1::2], strict=True):
        layer.weight.data, layer.bias = weight, torch.nn.Parameter(bias)
    return module.eval().requires_grad_(False)


def deepinv_dncnn(checkpoint: Path) -> torch.nn.Module:
    from deepinv.models import DnCNN

    *tensors, weight, bias = read_tensors(checkpoint).values()  # it adds its output, where KAIR's subtracts
    return _load(DnCNN(1, 1, depth=17, pretrained=None), [*tensors, -weight, -bias])


def deepinv_dpir(checkpoint: Path, kernel: np.ndarray, sigma: float, device: torch.device) -> Callable:
    from deepinv.models import FFDNet
    from deepinv.optim import DPIR
    from deepinv.physics import BlurFFT

    first, *tensors = read_tensors(checkpoint).values()  # it has four σ maps, where KAIR's has one
    first = torch.cat([first[:, :4], first[:, 4:].repeat(1, 4, 1, 1) / 4], 1)
    model = DPIR(sigma, _load(FFDNet(pretrained=None), [first, *tensors]).to(device), device)

    def restore(y: np.ndarray) -> np.ndarray:
        physics = BlurFFT(
            (1, *y.shape), torch.tensor(kernel, dtype=torch.float32)[None, None].to(device), device=device
        )
        with torch.no_grad():
            return model(torch.from_numpy(y)[None, None].to(device), physics)[0, 0].cpu().numpy()

    return restore


def sigpy_mri(kspace: np.ndarray, weight: float) -> np.ndarray:
    """ESPIRiT and ℓ1-wavelet; `weight` is relative to the peak of the zero-filled image."""
    from sigpy.mri.app import EspiritCalib, L1WaveletRecon

    peak = np.linalg.norm(np.fft.ifft2(kspace, norm="ortho"), axis=0).max()
    with contextlib.redirect_stderr(io.StringIO()):
        maps = EspiritCalib(kspace, show_pbar=False).run()
        return L1WaveletRecon(kspace / peak, maps, weight, show_pbar=False).run() * peak
