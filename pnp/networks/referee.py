"""A small network that says how much of a result's change to its input is worth keeping."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from pnp._bundled import MODELS
from pnp.networks.files import load_own
from pnp.networks.judge import Whitening

CELL_FEATURES = 112
WHOLE_FEATURES = 21

_MEMBERS = 4
_AGREEING = 3
_WIDTH = 96
_DROPOUT = 0.1


class Evidence(NamedTuple):
    cells: Tensor  # (..., cells, features)
    change: Tensor  # (..., cells), the mean square of the result less the plain answer
    whole: Tensor  # (..., features)


class Referee(nn.Module):
    """Its members are trained apart, so they disagree on images that are unlike any in their training."""

    file_format = "pnp-restore-referee"
    file_version = 1

    def __init__(self) -> None:
        super().__init__()
        self.cell_whitening = Whitening(CELL_FEATURES)
        self.whole_whitening = Whitening(WHOLE_FEATURES)
        self.members = nn.ModuleList(Member() for _ in range(_MEMBERS))

    def whitened(self, evidence: Evidence) -> Evidence:
        return evidence._replace(cells=self.cell_whitening(evidence.cells), whole=self.whole_whitening(evidence.whole))

    def forward(self, evidence: Evidence) -> Tensor:
        """The share to keep. A result is given up only as far as most members agree."""
        evidence = self.whitened(evidence)
        return torch.stack([member(evidence)[0] for member in self.members]).kthvalue(_AGREEING, 0).values


class Member(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cells = nn.Sequential(nn.Linear(CELL_FEATURES, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU())
        self.whole = nn.Sequential(nn.Dropout(_DROPOUT), nn.Linear(2 * _WIDTH + WHOLE_FEATURES, _WIDTH))
        self.near = nn.Linear(_WIDTH, _WIDTH)
        self.tail = nn.Sequential(nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, 1))

    def forward(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The share of the whole image, and of each cell. Cells count as far as they have changed."""
        cells = self.cells(evidence.cells)
        weights = F.normalize(evidence.change + 1e-12, p=1, dim=-1)
        context = self.whole(torch.cat([cells.mean(-2), (weights[..., None] * cells).sum(-2), evidence.whole], -1))
        shares = self.tail(self.near(cells) + context[..., None, :])[..., 0].sigmoid()
        return (weights * shares).sum(-1), shares


@cache
def bundled_referee() -> Referee:
    return load_referee(MODELS / "referee.safetensors").eval().requires_grad_(False)


def load_referee(path: Path) -> Referee:
    return load_own(Referee, path, "a referee of results")
