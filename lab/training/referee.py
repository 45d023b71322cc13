"""Train the referee of the results of denoise, deblur and upscale. Run the same command again to resume the simulation.

Simulating takes far longer than learning, so the trials are made once, and are kept in a folder. They are results
of the bundled networks, so the referee has to be trained again when those have changed much.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from lab.training.crops import Crops
from lab.training.dice import seeded
from lab.training.folders import read_clean
from lab.training.referee_problems import CROP, Problem, random_problem
from pnp import io
from pnp.diagnostics import silenced
from pnp.errors import InputError
from pnp.networks.files import to_bytes
from pnp.networks.referee import Evidence, Referee
from pnp.tasks.image.attempts import harmless, plain_attempt
from pnp.tasks.image.metadata import NO_METADATA
from pnp.tasks.image.referee_evidence import cell_means
from pnp.tasks.image.restraint import evidence_for, rounded, some_of

_IN_A_FILE = 200  # problems
_CELLS = 144  # of each problem; a small image repeats its own
_CELLS_AT_ONCE = 54
_HELD_OUT_SHARE = 0.1
_BATCH = 64
_RATE = 3e-3
_WEIGHT_DECAY = 0.2
_INVISIBLE = 1 / 255  # is added to every error
_HARM_WEIGHT = 3  # of a dB that is lost against the input, beside one that is not gained
_CELL_WEIGHT = 0.3


class Trials(NamedTuple):
    """The first axis counts problems. The first three fields are those of `Evidence`, and the rest are of each cell."""

    cells: Tensor
    change: Tensor
    whole: Tensor
    before: Tensor  # the plain answer's mean square error
    mended: Tensor  # the mean product of the change with what the plain answer lacks
    invisible: Tensor

    def chosen(self, problems: Tensor) -> "Trials":
        return Trials(*(part[problems].float() for part in self))

    def of_cells(self, cells: Tensor) -> "Trials":
        return Trials(*(part if part is self.whole else part[:, cells] for part in self))

    def evidence(self) -> Evidence:
        return Evidence(self.cells, self.change, self.whole)

    def errors(self, shares: Tensor) -> Tensor:
        """Of each cell, if these shares of its change are kept."""
        return (self.before - 2 * shares * self.mended + shares**2 * self.change).clamp_min(0) + self.invisible

    def gains(self, shares: Tensor) -> Tensor:
        """In dB, with one share for each problem."""
        return 10 * ((self.before + self.invisible).mean(1) / self.errors(shares[:, None]).mean(1)).log10()


@torch.no_grad()
def trial_of(problem: Problem) -> Trials | None:
    """Without the axis that would count it. None if the referee would not be asked."""
    task, x, truth = problem
    with silenced():
        first = plain_attempt(task, task.defects(x), x, NO_METADATA, None)
        task, defects, estimates, result = harmless(first, x, NO_METADATA)
    squares = task.squares(x, estimates)
    if estimates.is_blank or not squares.exist:
        return None
    evidence = evidence_for(result.image, defects.mended, task, estimates)
    images = (task.as_answer(defects.mended), result.image, truth)
    plain, restored, true = (torch.from_numpy(some_of(squares.of(image))) for image in images)
    before = cell_means((true - plain).square()).flatten()
    mended = cell_means((true - plain) * (restored - plain)).flatten()
    invisible = torch.full_like(before, (_INVISIBLE / estimates.units.scale) ** 2)
    cells = torch.randperm(len(before)).repeat(_CELLS)[:_CELLS]
    return Trials(
        evidence.cells[cells].half(),
        evidence.change[cells],
        evidence.whole,
        before[cells],
        mended[cells],
        invisible[cells],
    )


def simulated(images: Path, store: Path, problems: int) -> Trials:
    """With all others that are in the `store` already."""
    crops = Crops(read_clean(images, CROP), 3, CROP, synthetic=0.1)
    parts = [Trials(*torch.load(path, weights_only=True)) for path in sorted(store.glob("*.pt"))]
    while (missing := problems - sum(len(part.whole) for part in parts)) > 0:
        trials: list[Trials] = []
        with seeded(len(parts)):
            while len(trials) < min(missing, _IN_A_FILE):
                trials += filter(None, [trial_of(random_problem(crops))])
        parts.append(Trials(*map(torch.stack, zip(*trials, strict=True))))
        with io.atomic(store / f"{len(parts):04}.pt") as temporary:
            torch.save(list(parts[-1]), temporary)
    return Trials(*map(torch.cat, zip(*parts, strict=True)))


def trained(trials: Trials, used: Tensor, steps: int) -> Referee:
    referee = Referee()
    referee.cell_whitening.fit(trials.cells[used, :8])
    referee.whole_whitening.fit(trials.whole[used])
    for member in referee.members:
        optimiser = torch.optim.AdamW(member.parameters(), _RATE, weight_decay=_WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps)
        for _ in tqdm(range(steps), disable=None, leave=False):
            batch = trials.chosen(used[torch.randint(len(used), (_BATCH,))])
            seen = batch.of_cells(torch.randint(_CELLS, (_CELLS_AT_ONCE,)))
            share, cell_shares = member(referee.whitened(seen.evidence()))
            optimiser.zero_grad()
            (_loss(share, batch) + _CELL_WEIGHT * _cell_loss(cell_shares, seen)).backward()
            torch.nn.utils.clip_grad_norm_(member.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return referee.eval()


def _loss(shares: Tensor, batch: Trials) -> Tensor:
    """Harm costs more than a gain that is missed."""
    gains = batch.gains(shares)
    return (_HARM_WEIGHT * F.softplus(-0.1 - gains, beta=8) - _squeezed(gains)).mean()


def _cell_loss(shares: Tensor, batch: Trials) -> Tensor:
    """Each cell is a lesson of its own, and there are far more of those."""
    gains = 10 * ((batch.before + batch.invisible) / batch.errors(shares)).log10()
    weights = batch.change / (batch.change.mean(1, keepdim=True) + 1e-20)
    return -(weights.sqrt() * _squeezed(gains)).mean()


def _squeezed(gains: Tensor) -> Tensor:
    return 4 * (gains / 4).asinh()


@torch.no_grad()
def score(referee: Referee, trials: Trials) -> str:
    shares = rounded(referee(trials.evidence()))
    alone, refereed = (trials.gains(each) for each in (torch.ones_like(shares), shares))
    worse = [float((gains < -0.5).float().mean()) for gains in (alone, refereed)]
    return (
        f"results that are 0.5 dB worse than their input go from {worse[0]:.1%} to {worse[1]:.1%}, "
        f"and the mean gain from {alone.mean():.2f} to {refereed.mean():.2f} dB"
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m lab.training.referee", description=__doc__)
    parser.add_argument("folder", type=Path, help="clean photographs; never those of a benchmark")
    parser.add_argument("-o", "--output", type=Path, required=True, help="it can replace models/referee.safetensors")
    parser.add_argument("--store", type=Path, required=True, help="a folder for the trials; 35 kB a problem")
    parser.add_argument("--problems", type=int, default=8400, help="to simulate")
    parser.add_argument("--steps", type=int, default=4000, help="for each member")
    arguments = parser.parse_args(argv)
    try:
        io.check_destination(arguments.output)
        trials = simulated(arguments.folder, arguments.store, max(arguments.problems, 4))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    with seeded(0):
        order = torch.randperm(len(trials.whole))
        held_out, used = order.tensor_split([max(round(_HELD_OUT_SHARE * len(order)), 1)])
        referee = trained(trials, used, arguments.steps)
    with io.atomic(arguments.output) as temporary:
        temporary.write_bytes(to_bytes(referee, {"problems": str(len(used))}))
    print(f"Wrote {arguments.output}: on other problems, {score(referee, trials.chosen(held_out))}.", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
