"""What the judge learns from: kernels that are tried on simulated photographs, and what each really gains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn import functional as F

from lab.training.snapshots import Snapshot, candidate_for, random_snapshot
from pnp.networks.judge import SHARPEST
from pnp.networks.judge_evidence import CELL, Evidence, evidence_of
from pnp.operators import Gradient
from pnp.operators.spectral import transfer_function
from pnp.operators.transfer_curves import light_to_srgb
from pnp.tasks.image.blind.judge import BLOCK, least_penalty, wiener_penalty
from pnp.tasks.image.blind.kernels import with_side

_MARGIN = 16  # pixels of a crop, into which its blur wraps around
CROP = BLOCK + 2 * _MARGIN

_CANDIDATES = 3  # for each photograph
_KERNEL_SIDE = 91
_MOST_SHIFT = 8  # pixels


class Trials(NamedTuple):
    """The first axes count photographs and their candidates. The fields are those of `Evidence` and of `Opinion`."""

    near: Tensor
    whole: Tensor
    contrast: Tensor
    change: Tensor
    before: Tensor
    after: Tensor
    width: Tensor

    def chosen(self, photographs: Tensor) -> "Trials":
        return Trials(*(part[photographs].float() for part in self))

    def evidence(self) -> Evidence:
        return Evidence(self.near, self.whole, self.contrast, self.change)


def trials_on(crop: Tensor) -> Trials:
    """Of one photograph, without the axis that would count it."""
    snapshot = random_snapshot(crop)
    kernels = [candidate_for(snapshot) for _ in range(_CANDIDATES)]
    images = []
    errors = []
    for kernel in kernels:
        sharpened, noiseless = _deconvolved(torch.stack([snapshot.photo, snapshot.blurred]), kernel, snapshot)
        (control,) = _deconvolved(snapshot.photo[None], kernel.flip(0, 1), snapshot)
        images.append(_inside(torch.stack([snapshot.photo, sharpened, control])))
        errors.append(_errors(noiseless, snapshot))
    valid = _inside(snapshot.valid).expand(_CANDIDATES, -1, -1)
    evidence = evidence_of(torch.stack(images), valid, torch.stack([with_side(each, _KERNEL_SIDE) for each in kernels]))
    after = torch.stack(errors)
    before = _errors(snapshot.blurred, snapshot).expand_as(after)
    width = F.avg_pool2d((_inside(snapshot.width)[None] + SHARPEST).log(), CELL).expand_as(after)
    return Trials(evidence.near.half(), *evidence[1:], before, after, width)


def _deconvolved(images: Tensor, kernel: Tensor, snapshot: Snapshot) -> Tensor:
    """As the judge does it, but for the frame, which wraps around."""
    shape = images.shape[1:]
    light = snapshot.camera.as_searched(images)
    transfer = transfer_function(kernel, [len(kernel) // 2] * 2, shape, light)
    misfit = snapshot.valid * (light - irfft2(rfft2(light) * transfer, shape))
    penalty = wiener_penalty(Gradient(shape).normal_spectrum(light), least_penalty(light[0]))
    light = light + irfft2(rfft2(misfit) * transfer.conj() / (transfer.abs() ** 2 + penalty), shape)
    return (light_to_srgb(light) if snapshot.camera.is_tagged else light).clamp(0, 1)


def _errors(image: Tensor, snapshot: Snapshot) -> Tensor:
    """Of each cell, at the best shift: a result that is moved is as good."""
    shape = image.shape
    spectrum = rfft2(snapshot.truth)
    lags = torch.arange(-2 * _MOST_SHIFT, 2 * _MOST_SHIFT + 1) / 2
    down = torch.exp(2j * math.pi * lags[:, None] * fftfreq(shape[0]))
    across = torch.exp(2j * math.pi * lags[:, None] * rfftfreq(shape[1]))
    products = rfft2(image - image.mean()) * spectrum.conj()
    products[:, 0] /= 2  # the other columns also stand for the half of the spectrum that is not kept
    row, column = divmod(int((down @ products @ across.T).real.argmax()), len(lags))
    moved = irfft2(spectrum * (down[row, :, None] * across[column]).conj(), shape)
    return F.avg_pool2d(_inside((image - moved).square() * snapshot.valid)[None], CELL)[0]


def _inside(image: Tensor) -> Tensor:
    return image[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
