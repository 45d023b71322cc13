"""Fit the rules' weights and schedules again, and print the numbers to put in each file's `Tuned`.

It starts from the present numbers, and uses only the photographs in FOLDER and scans that it
simulates. Run it after any change to the bundled networks, until it moves nothing.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from lab.fit import cameras, films, photos, real_noise, scans, shakes, stacks, volume_scans
from lab.fit.descent import descend, mean_psnr
from lab.fit.photos import Photos, Problem
from pnp.errors import InputError, InputWarning
from pnp.noise import jpeg
from pnp.tasks.ct import rule as ct
from pnp.tasks.ct.cone import rule as cone
from pnp.tasks.generic import rule as general_rule
from pnp.tasks.image import neighbours, softness, upscale
from pnp.tasks.image.blind import shake
from pnp.tasks.image.rules import blur, coarse, counts, holes
from pnp.tasks.mri import rule as mri


class Family(NamedTuple):
    module: ModuleType  # which holds `TUNED`
    problems: Callable[[Photos, str], Iterator[Problem]]  # for a prior
    names: tuple[str, ...] = ()  # of the numbers that these problems decide; by default, all


_SHAKE = [field.name for field in fields(shake.TUNED)]
_CT = [field.name for field in fields(ct.TUNED)]

FAMILIES = {
    "blur": Family(blur, photos.blurs),
    "shake": Family(shake, photos.unknown_shakes, tuple(name for name in _SHAKE if not name.startswith("long_"))),
    "long-shake": Family(shake, shakes.long_shakes, tuple(name for name in _SHAKE if name.startswith("long_"))),
    "softness": Family(softness, shakes.short_shakes),
    "coarse": Family(coarse, real_noise.blurs),
    "jpeg": Family(jpeg, real_noise.compressions),
    "stacks": Family(counts, stacks.stacks),
    "neighbours": Family(neighbours, films.films),
    "holes": Family(holes, photos.holes),
    "upscale": Family(upscale, photos.reductions),
    "ct": Family(ct, scans.sinograms, tuple(name for name in _CT if not name.startswith("dense_"))),
    "dense-ct": Family(ct, scans.dense_sinograms, tuple(name for name in _CT if name.startswith("dense_"))),
    "cone": Family(cone, volume_scans.scans),
    "mri": Family(mri, scans.all_kspaces),
    "general": Family(general_rule, cameras.exposures),
}


def fit(family: Family, prior: str, folder: Path, seed: int, draws: int) -> None:
    """A number whose name begins with `tv_` is fitted with TV, and any other with the network."""
    tuned = family.module.TUNED
    all_names = family.names or [field.name for field in fields(tuned)]
    names = [name for name in all_names if name.startswith("tv_") == (prior == "tv")]
    if not names:
        return
    source = Photos(folder, seed)
    problems = [problem for _ in range(draws) for problem in family.problems(source, prior)]
    psnr = mean_psnr(problems)
    print(f"{family.module.__name__}, {prior}: {psnr:.2f} dB on {len(problems)} problems", flush=True)
    for move in descend(tuned, names, problems, psnr):
        change = "stays" if move.after == move.before else f"was {move.before:.3g}; now {move.psnr:.2f} dB"
        print(f"    {move.name} = {move.after:.3g}  # {change}", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m lab.fit", description=__doc__)
    parser.add_argument("folder", type=Path, help="clean photographs; never those of a benchmark")
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="which rules to fit")
    parser.add_argument("--priors", nargs="+", choices=("cnn", "tv"), default=["cnn", "tv"], help="whose numbers")
    parser.add_argument("--draws", type=int, choices=range(1, 11), default=1, metavar="N", help="of the problems")
    parser.add_argument("--seed", type=int, default=0, help="for the crops, blurs and noise")
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # poor numbers are tried on purpose
            for name in arguments.only:
                for prior in arguments.priors:
                    fit(FAMILIES[name], prior, arguments.folder, arguments.seed, arguments.draws)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
