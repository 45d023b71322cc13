"""Run the published SALSA, C-SALSA and FISTA comparisons, and print their figures beside ours."""

import argparse
import json
import sys
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import NoReturn

from pnp.errors import InputError, SolverError
from pnp.io import atomic, check_destination

NAMES = ("inpainting", "deblur", "synthesis", "analysis", "tv", "mri", "ct")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see --help.")


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(description=__doc__)
    add = parser.add_argument
    add("table", choices=(*NAMES, "all"))
    add("--image", type=Path, metavar="FILE", help="the photograph; by default scikit-image's camera at 256 × 256")
    add("--runs", type=int, default=1, metavar="N", help="average over this many draws of the noise")
    add("--seed", type=int, default=0, help="of the first draw")
    add("--json", action="store_true", help="print a list of rows instead of Markdown")
    add("-o", "--output", type=Path, metavar="DIR", help="where to write; by default a new folder in results/")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    args = parser.parse_args(argv)
    if args.runs < 1 or args.seed < 0:
        raise InputError(f"--runs must be 1 or more and --seed 0 or more, not {args.runs} and {args.seed}.")
    args.names = NAMES if args.table == "all" else (args.table,)
    args.output = args.output or next(p for n in count(1) if not (p := Path(f"results/{args.table}-{n}")).exists())
    paths = [args.output / f"{args.table}.{suffix}" for suffix in ("md", "csv")]
    for folder in (args.output / name for name in args.names):
        paths += [folder / "convergence.png", *folder.glob("*.png")]
    for path in paths:
        check_destination(path, overwrite=args.overwrite)
    return args


def _notes(args: argparse.Namespace, shape: Sequence[int], has_spgl1: bool) -> list[str]:
    source = args.image.name if args.image else "scikit-image's `camera`"
    draws = f"seed {args.seed}" if args.runs == 1 else f"the mean of {args.runs} runs from seed {args.seed}"
    notes = [f"Photograph: {source}, {shape[1]} × {shape[0]}; {draws}."]
    if args.image:
        notes.append("The published figures are for the 256 × 256 cameraman.tif.")
    else:
        notes.append("The published figures are for another photograph, cameraman.tif, which is not openly licensed.")
    if "synthesis" in args.names and not has_spgl1:
        notes.append("The SPGL1 rows are skipped; add them with: pip install '.[spgl1]'.")
    return notes


def _reproduce(args: argparse.Namespace) -> None:
    import torch  # late, so that --help and a refusal are quick

    from lab.reproduce import pictures, report, scenes, tables

    image = scenes.photograph(args.image)
    notes, found = _notes(args, image.shape, tables.has_spgl1()), []
    if args.json:
        print(*notes, file=sys.stderr)
    trials = [tables.Trial(image, args.seed + run) for run in range(args.runs)]
    with torch.no_grad():
        tables.warm_up()
        for name in args.names:
            table, runs = tables.TABLES[name], list[list[tables.Experiment]]()
            for trial in trials:
                runs.append([])
                for experiment in table.run(trial):
                    print(f"{name}: finished {experiment.name}, seed {trial.seed}", file=sys.stderr)
                    runs[-1].append(experiment)
            found += report.records(name, runs)
            pictures.write_pictures(args.output / name, table.title, runs[0], args.overwrite)
    text = report.markdown(found, notes)
    for suffix, content in (("md", text), ("csv", report.comma_separated(found))):
        with atomic(args.output / f"{args.table}.{suffix}", overwrite=args.overwrite) as temporary:
            temporary.write_text(content, encoding="utf-8")
    print(json.dumps([{key: row[key] for key in report.JSON_KEYS} for row in found], indent=1) if args.json else text)
    print(f"Wrote the tables, plots and images to {args.output}.", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        _reproduce(_arguments(argv))
    except (InputError, SolverError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0
