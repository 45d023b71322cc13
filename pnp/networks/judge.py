"""A small network that says whether a quick deconvolution of a block is nearer the scene than the photograph is."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pnp._bundled import MODELS
from pnp.networks.files import load_own
from pnp.networks.judge_evidence import NEAR_FEATURES, WHOLE_FEATURES, Evidence

SHARPEST = 0.5  # pixels; it is added to a blur's width, since the scene's own edges hide less

_WIDTH = 128
_DROPOUT = 0.15
_RIDGE = 0.02  # of each feature's variance, so that whitening does not magnify rounding errors


class Opinion(NamedTuple):
    """Of each cell. The axes are (..., rows, columns)."""

    before: Tensor  # the mean square error to expect in the photograph, without its noise
    after: Tensor  # and in the deconvolution
    width: Tensor  # log(`SHARPEST` + the true blur's standard deviation along its longest axis)
    spread: Tensor  # the mean error to expect in that


class JudgeNetwork(nn.Module):
    file_format = "pnp-restore-judge"
    file_version = 1

    def __init__(self) -> None:
        super().__init__()
        self.near = nn.Sequential(Whitening(NEAR_FEATURES), nn.Linear(NEAR_FEATURES, _WIDTH))
        self.whole = nn.Sequential(
            Whitening(WHOLE_FEATURES),
            nn.Linear(WHOLE_FEATURES, 2 * _WIDTH),
            nn.GELU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(2 * _WIDTH, _WIDTH),
        )
        self.tail = nn.Sequential(nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, 4))

    def whiten(self, near: Tensor, whole: Tensor) -> None:
        """Before training, by samples of both kinds of features."""
        for layer, samples in ((self.near[0], near), (self.whole[0], whole)):
            assert isinstance(layer, Whitening)
            layer.fit(samples)

    def forward(self, evidence: Evidence) -> Opinion:
        error, cosine, width, spread = self.tail(self.near(evidence.near) + self.whole(evidence.whole)).unbind(-1)
        contrast = evidence.contrast + 0.05 * evidence.contrast.mean((-2, -1), keepdim=True) + 1e-7
        before = contrast * (2 * error).clamp(-9, 6).exp()
        # The change is known, so only its angle with the photograph's error has to be judged.
        after = before + evidence.change - 2 * cosine.tanh() * (before * evidence.change + 1e-20).sqrt()
        return Opinion(before, after, width, spread.clamp(-3, 1).exp())


class Whitening(nn.Module):
    """What tells most are small differences between features that are nearly equal."""

    mean: Tensor
    matrix: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("matrix", torch.zeros(features, features))

    def fit(self, samples: Tensor) -> None:
        """In half precision, as it will be stored."""
        samples = samples.flatten(0, -2).float()
        spreads = samples.std(0) + 1e-3
        variances, axes = torch.linalg.eigh(torch.cov((samples / spreads).T))
        self.mean = samples.mean(0).half().float()
        self.matrix = (axes / (variances.clamp_min(0) + _RIDGE).sqrt() / spreads[:, None]).half().float()

    def forward(self, features: Tensor) -> Tensor:
        return (features - self.mean) @ self.matrix


@cache
def bundled_judge() -> JudgeNetwork:
    return load_judge(MODELS / "judge.safetensors").eval().requires_grad_(False)


def load_judge(path: Path) -> JudgeNetwork:
    return load_own(JudgeNetwork, path, "a judge of kernels")
