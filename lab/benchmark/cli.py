"""Measure quality or speed on the reference data.

docs/quality.md and docs/performance.md describe each row.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from pnp import _heap, _openmp
from pnp.errors import InputError, InputWarning

_SWEEPS = ("images", "blind", "scans")


@_openmp.sleeping_threads()
@_heap.tuned()
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    rows: list[dict[str, Any]] = []
    try:
        for row in _sweep(arguments) if arguments.suite == "sweep" else _measure(arguments):
            if not arguments.json:
                _print_row(row, before=rows[-1:])
            rows.append(row)
        if not rows:
            raise InputError("Nothing could be measured; give the reference data with --data.")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if arguments.json:
        print(json.dumps(rows, indent=2))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("suite", choices=("quality", "sweep", "speed", "scale"))
    add("--only", metavar="NAME,...", help="run just these protocols")
    add("--data", default=os.environ.get("PNP_REFERENCE_DATA"), help="default: $PNP_REFERENCE_DATA")
    add("--device", default="cpu", help="cpu, cuda or cuda:N; on a GPU, deepinv and ASTRA's CUDA rows run there too")
    add("--seed", type=int, default=0, help="of the sweep's problems; tune on 0, and only report 1")
    add("--count", type=int, help="of a sweep's problems; by default, 400 for images, 200 for blind, 100 for scans")
    add("--sheet", type=Path, metavar="FILE", help="draw the worst results of the sweep of images here")
    add("--json", action="store_true", help="print a list of rows, not a Markdown table")
    return parser


def _sweep(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    from lab.benchmark.sweep import blind, run, scans  # late, so that --help does not need torch

    names = _chosen(arguments, _SWEEPS)
    warnings.simplefilter("ignore", InputWarning)
    if "images" in names:
        yield from run.sweep(arguments.seed, arguments.count or run.COUNT, arguments.sheet)
    if "blind" in names:
        yield from blind.sweep(arguments.seed, arguments.count or blind.COUNT)
    if "scans" in names:
        yield from scans.sweep(arguments.seed, arguments.count or scans.COUNT)


def _chosen(arguments: argparse.Namespace, protocols: Collection[str]) -> list[str]:
    names = arguments.only.split(",") if arguments.only else list(protocols)
    for name in names:
        if name not in protocols:
            raise InputError(f"There is no protocol {name!r}; choose from {', '.join(protocols)}.")
    return names


def _measure(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The rows of each protocol, as far as its data and its peers are at hand."""
    import torch  # late, so that --help does not need it

    from lab.benchmark.data import Data

    protocols = import_module(f"lab.benchmark.{arguments.suite}").PROTOCOLS
    names = _chosen(arguments, protocols)
    folder = Path(arguments.data) if arguments.data else None
    data = Data(folder, arguments.device)
    if data.device.type == "cuda":
        torch.cuda.set_device(data.device)  # the one that the clock waits for
    warnings.simplefilter("ignore", InputWarning)
    for name in names:
        try:
            for row in protocols[name](data):
                yield {"protocol": name} | row
        except ModuleNotFoundError as error:
            print(f"{name}: the rest is skipped ({error}); install the bench extra, or bench-cone.", file=sys.stderr)
        except FileNotFoundError as error:
            print(f"{name}: the rest is skipped ({error}); set PNP_REFERENCE_DATA.", file=sys.stderr)


def _print_row(row: dict[str, Any], before: list[dict[str, Any]]) -> None:
    """A row with other columns than the one `before` it begins a new table."""
    if not before or before[0].keys() != row.keys():
        if before:
            print()
        _print_cells(row.keys())
        print("|---" * len(row) + "|")
    _print_cells(map(_cell, row.values()))


def _print_cells(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value)
