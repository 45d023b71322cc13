"""Measure quality or speed on the reference data. docs/quality.md and docs/performance.md describe each row."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from pnp.errors import InputError, InputWarning


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=("quality", "speed", "scale"))
    parser.add_argument("--only", metavar="NAME,...", help="run just these protocols")
    parser.add_argument("--data", default=os.environ.get("PNP_REFERENCE_DATA"), help="default: $PNP_REFERENCE_DATA")
    parser.add_argument("--device", default="cpu", help="cpu or cuda; ASTRA, SPORCO and SigPy stay on the CPU")
    parser.add_argument("--json", action="store_true", help="print a list of rows, not a Markdown table")
    arguments = parser.parse_args(argv)
    try:
        rows = _run(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if arguments.json:
        print(json.dumps(rows, indent=2))
    return 0


def _run(arguments: argparse.Namespace) -> list[dict]:
    from lab.benchmark.data import Data

    protocols = import_module(f"lab.benchmark.{arguments.suite}").PROTOCOLS
    names = arguments.only.split(",") if arguments.only else list(protocols)
    if unknown := set(names) - set(protocols):
        raise InputError(f"There is no protocol {unknown.pop()!r}; choose from {', '.join(protocols)}.")
    data, rows = Data(Path(arguments.data) if arguments.data else None, arguments.device), list[dict]()
    warnings.simplefilter("ignore", InputWarning)
    for name in names:
        try:
            for row in protocols[name](data):
                rows.append({"protocol": name} | row)
                if not arguments.json:
                    _print_row(rows[-1], header=len(rows) == 1)
        except (ModuleNotFoundError, FileNotFoundError) as error:
            mend = "install the bench extra" if isinstance(error, ImportError) else "set PNP_REFERENCE_DATA"
            print(f"{name}: the rest is skipped ({error}); {mend}.", file=sys.stderr)
    if not rows:
        raise InputError("Nothing could be measured; give the reference data with --data.")
    return rows


def _print_row(row: dict, header: bool) -> None:
    if header:
        print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
    cells = (
        "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value) for value in row.values()
    )
    print(f"| {' | '.join(cells)} |", flush=True)
