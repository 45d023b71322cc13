"""Train the judge of the kernels that deblur finds. Run the same command again to resume the simulation.

Simulating takes far longer than learning, so the trials are made once, and are kept in a folder.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from lab.training.crops import Crops
from lab.training.dice import seeded
from lab.training.folders import read_clean
from lab.training.judge_trials import CROP, Trials, trials_on
from pnp import io
from pnp.errors import InputError
from pnp.networks.files import to_bytes
from pnp.networks.judge import JudgeNetwork, Opinion
from pnp.tasks.image.blind.judge import INVISIBLE

_IN_A_FILE = 500  # photographs
_HELD_OUT_SHARE = 0.05
_WHITENED_ON = 500  # photographs
_BATCH = 32
_RATE = 3e-3
_WEIGHT_DECAY = 0.3


def simulated(images: Path, store: Path, photographs: int) -> Trials:
    """With all others that are in the `store` already."""
    crops = Crops(read_clean(images, CROP), 1, CROP, synthetic=0.03, least_zoom=0.45)
    parts = [Trials(*torch.load(path, weights_only=True)) for path in sorted(store.glob("*.pt"))]
    while (missing := photographs - sum(len(part.near) for part in parts)) > 0:
        with seeded(len(parts)):
            trials = [trials_on(crops.draw()) for _ in tqdm(range(min(missing, _IN_A_FILE)), disable=None, leave=False)]
        parts.append(Trials(*map(torch.stack, zip(*trials, strict=True))))
        with io.atomic(store / f"{len(parts):04}.pt") as temporary:
            torch.save(list(parts[-1]), temporary)
    return Trials(*map(torch.cat, zip(*parts, strict=True)))


def trained(trials: Trials, used: Tensor, steps: int) -> JudgeNetwork:
    judge = JudgeNetwork()
    judge.whiten(trials.near[used[:_WHITENED_ON]], trials.whole[used])
    optimiser = torch.optim.AdamW(judge.parameters(), _RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps)
    for _ in tqdm(range(steps), disable=None, leave=False):
        batch = trials.chosen(used[torch.randint(len(used), (_BATCH,))])
        optimiser.zero_grad()
        _loss(judge(batch.evidence()), batch).backward()
        torch.nn.utils.clip_grad_norm_(judge.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return judge.eval()


def _gains(errors: Opinion | Trials, cells: int) -> Tensor:
    """In dB, of squares of so many cells a side."""
    before, after = (F.avg_pool2d(each, cells) + INVISIBLE**2 for each in (errors.before, errors.after))
    return 10 * (before / after).log10()


def _loss(opinion: Opinion, batch: Trials) -> Tensor:
    """Large losses are squeezed, since it matters little how bad a bad kernel is."""
    loss = ((opinion.width - batch.width).abs() / opinion.spread + opinion.spread.log()).mean()
    for expected, true in ((opinion.before, batch.before), (opinion.after, batch.after)):
        loss = loss + 0.3 * ((expected + INVISIBLE**2) / (true + INVISIBLE**2)).log().abs().mean()
    for cells in (2, batch.before.shape[-1]):
        misses = (_gains(opinion, cells) / 2).asinh() - (_gains(batch, cells) / 2).asinh()
        loss = loss + 1.5 * F.smooth_l1_loss(misses, torch.zeros_like(misses), beta=0.3)
    # Between a photograph's own candidates, what is common to both cancels.
    return loss + F.smooth_l1_loss(misses, misses.roll(1, 1), beta=0.3)


@torch.no_grad()
def score(judge: JudgeNetwork, trials: Trials) -> str:
    opinion = judge(trials.evidence())
    expected, true = (_gains(each, trials.before.shape[-1]) for each in (opinion, trials))
    kept = (true * (expected > 0)).sum() / true.clamp_min(0).sum()
    error = (opinion.width - trials.width).abs().mean()
    return f"its choices keep {kept:.1%} of the gain that could be had, and log width errs by {error:.2f}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m lab.training.judge", description=__doc__)
    parser.add_argument("folder", type=Path, help="clean photographs; never those of a benchmark")
    parser.add_argument("-o", "--output", type=Path, required=True, help="it can replace models/judge.safetensors")
    parser.add_argument("--store", type=Path, required=True, help="a folder for the trials; 60 kB a photograph")
    parser.add_argument("--photographs", type=int, default=16000, help="to simulate")
    parser.add_argument("--steps", type=int, default=5000)
    arguments = parser.parse_args(argv)
    try:
        io.check_destination(arguments.output)
        trials = simulated(arguments.folder, arguments.store, max(arguments.photographs, 4))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    count = len(trials.near)
    held_out, used = torch.arange(count).tensor_split([max(round(_HELD_OUT_SHARE * count), 1)])
    with seeded(0):
        judge = trained(trials, used, arguments.steps)
    with io.atomic(arguments.output) as temporary:
        temporary.write_bytes(to_bytes(judge, {"photographs": str(len(used))}))
    print(f"Wrote {arguments.output}: on one block, {score(judge, trials.chosen(held_out))}.", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
