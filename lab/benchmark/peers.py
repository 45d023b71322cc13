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

SIRT_ITERATIONS = 200  # as the protocols state

# Gets the image after each iteration, and ends the run by returning True.
Watch = Callable[[Any], bool]


def astra_geometries(A: Radon) -> tuple[Any, Any]:
    """Of the scan and of the image."""
    import astra

    scan = A.geometry
    bins = A.out_shape[1]
    if np.isinf(scan.source):
        geometry = astra.create_proj_geom("parallel", scan.pitch, bins, scan.angles)
    else:
        geometry = astra.create_proj_geom("fanflat", scan.pitch, bins, scan.angles, scan.source, 0)
    offset = (bins - 1) / 2 - scan.center
    if offset:
        geometry = astra.geom_postalignment(geometry, offset)
    return geometry, astra.create_vol_geom(*A.shape)


@contextlib.contextmanager
def astra_projector(A: Radon, cuda: bool = False) -> Iterator[Any]:
    """ASTRA's projector for the same scan, as a SciPy operator."""
    import astra

    if cuda:
        kind = "cuda"
    elif np.isinf(A.geometry.source):
        kind = "linear"
    else:
        kind = "line_fanflat"
    projector = astra.create_projector(kind, *astra_geometries(A))
    try:
        yield astra.OpTomo(projector)
    finally:
        astra.projector.delete(projector)


def astra_sirt(A: Radon, sinogram: np.ndarray, cuda: bool = False) -> np.ndarray:
    """Non-negative SIRT."""
    sinogram = sinogram.astype(np.float32)
    with astra_projector(A, cuda) as projector:
        return projector.reconstruct(
            "SIRT_CUDA" if cuda else "SIRT",
            sinogram,
            SIRT_ITERATIONS,
            extraOptions={"MinConstraint": 0},
        )


def sporco_tv(
    y: np.ndarray,
    kernel: np.ndarray,
    weight: float,
    rho: float | None,
    steps: int,
    watch: Watch | None = None,
) -> np.ndarray:
    """TV deblurring by ADMM. SPORCO takes backward differences, so everything is flipped."""
    from sporco.admm.tvl2 import TVL2Deconv

    def image(solver: Any) -> np.ndarray:
        # SPORCO's kernel has its origin in the corner, and ours in the middle.
        centred = np.roll(solver.X, [side // 2 for side in kernel.shape], axis=(0, 1))
        return np.flip(centred).copy()

    settings: dict[str, Any] = {"MaxMainIter": steps, "RelStopTol": 0}
    if watch:
        settings["Callback"] = lambda solver: watch(image(solver))
    if rho:
        settings |= {"rho": rho, "AutoRho": {"Enabled": False}, "FastSolve": True}
    options = TVL2Deconv.Options(settings)
    solver = TVL2Deconv(np.flip(kernel).astype(y.dtype), np.flip(y).copy(), weight, options)
    solver.solve()
    return image(solver)


def _with_weights(module: torch.nn.Module, tensors: list[torch.Tensor]) -> torch.nn.Module:
    """`tensors` holds the weight and then the bias of each convolution in turn."""
    layers = [layer for layer in module.modules() if isinstance(layer, torch.nn.Conv2d)]
    for layer, weight, bias in zip(layers, tensors[::2], tensors[1::2], strict=True):
        layer.weight.data = weight
        layer.bias = torch.nn.Parameter(bias)
    return module.eval().requires_grad_(False)


def deepinv_dncnn(checkpoint: Path) -> torch.nn.Module:
    from deepinv.models import DnCNN

    # deepinv's adds its output to the image, where KAIR's subtracts it.
    *tensors, last_weight, last_bias = read_tensors(checkpoint).values()
    network = DnCNN(1, 1, depth=17, pretrained=None)
    return _with_weights(network, [*tensors, -last_weight, -last_bias])


def deepinv_dpir(
    checkpoint: Path,
    kernel: np.ndarray,
    sigma: float,
    device: torch.device,
) -> Callable:
    """A function that deblurs a grey image, with KAIR's FFDNet as the denoiser."""
    from deepinv.models import FFDNet
    from deepinv.optim import DPIR
    from deepinv.physics import BlurFFT

    # deepinv's has four σ maps where KAIR's has one, so each gets a quarter of that one's weights.
    first_weight, *tensors = read_tensors(checkpoint).values()
    for_image = first_weight[:, :4]
    for_sigma = first_weight[:, 4:].repeat(1, 4, 1, 1) / 4
    first_weight = torch.cat([for_image, for_sigma], dim=1)
    network = _with_weights(FFDNet(pretrained=None), [first_weight, *tensors])
    model = DPIR(sigma, network.to(device), device)

    def restore(y: np.ndarray) -> np.ndarray:
        taps = torch.tensor(kernel, dtype=torch.float32)[None, None].to(device)
        physics = BlurFFT((1, *y.shape), taps, device=device)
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
